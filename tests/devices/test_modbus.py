"""Modbus devices as they really behave, and what the bridge writes to them."""

import random
import struct
import time
from contextlib import ExitStack
from itertools import count, product

import pytest

from msmpc.drivers.check import check_device
from msmpc.formats.devicefile import load_device
from protocol.errors import MsmpcError
from scripts.studies.lab.devices import is_blind, require_libraries
from scripts.studies.lab.processes import PATIENCE, wait_until
from tests.devices.modbus_mock import HANG_UP, Units, with_crc
from tests.devices.stepping import stepped

HEAT = {"heat": 40}
BEAT = '[heartbeat]\naddress = "holding:20"\n'
POSITION = 'readback = { address = "input:2" }\n'
BRIEF = 0.4  # seconds; the time-out where a test must wait one out


@pytest.fixture
def units():
    require_libraries("pymodbus", "serial")
    return Units()


@pytest.fixture
def describe(units, tmp_path):
    """A function that serves the units and writes their device file. ``more`` goes on from the table of `heat`."""
    with ExitStack() as stack:

        def write(more="", line=False, timeout=60, period=1.0):
            url = stack.enter_context(units.on_line() if line else units.on_tcp())
            (tmp_path / "device.toml").write_text(
                f'period = {period}\nurl = "{url}"\ntimeout = {timeout}\n[outputs.T]\naddress = "input:0"\n'
                f'[inputs.heat]\naddress = "holding:10"\nmin = 0\nmax = 100\nsafe = 0\n{more}'
            )
            return tmp_path / "device.toml"

        yield write


@pytest.fixture
def clock(monkeypatch):
    """The time of the rules for writing, which only the test moves on."""
    now = [0.0]
    for module in ("actuator", "device"):
        monkeypatch.setattr(f"msmpc.drivers.{module}.monotonic", lambda: now[0])
    return now


def values(units, address=10):
    return [word for _, at, word in units.writes if at == address]


def test_an_input_is_written_only_when_it_changes_or_its_read_back_differs(units, describe, wire):
    with stepped(describe(BEAT), wire) as bridge:
        bridge.command(HEAT, 20)
        bridge.command({"heat": 40.3}, 5)  # the same count
        units.registers[1, 10] = 39
        bridge.command(HEAT, 20)
        bridge.command({"heat": 41}, 5)
        bridge.leave()
    assert values(units) == [40, 40, 41, 0] and values(units, 20) == list(range(1, 51))


@pytest.mark.parametrize("readback", ["readback = false", "", POSITION])
def test_no_write_is_left_out_without_a_read_back_that_agrees(units, describe, wire, readback):
    with stepped(describe(readback), wire) as bridge:
        bridge.command(HEAT, 2)
        units.fault, before = lambda _, function, __: 2 if function == 3 else None, len(units.writes)
        bridge.command(HEAT, 5)
    assert len(units.writes) == before + 5


def test_a_position_that_already_agrees_does_not_replace_the_first_write(units, describe, wire):
    units.registers[1, 2] = 41
    with stepped(describe(POSITION), wire) as bridge:
        bridge.command(HEAT, 5)
    assert values(units) == [40]


def test_a_device_that_was_lost_is_written_once_although_it_has_kept_the_value(units, describe, wire):
    with stepped(describe(), wire) as bridge:
        bridge.command(HEAT, 3)
        faults = [HANG_UP]  # it has restarted between two steps
        units.fault = lambda *_: faults.pop() if faults else None
        bridge.command(HEAT, 5)
    assert values(units) == [40, 40]


@pytest.mark.parametrize(("refresh", "drops"), [("", 2), ("refresh = 4", 0)])
def test_a_device_that_needs_writes_gets_them(units, describe, wire, clock, refresh, drops):
    dropped, written_at = 0, 0
    with stepped(describe(refresh), wire) as bridge:
        for clock[0] in range(60):
            if clock[0] - written_at >= 6:  # the device's watchdog
                units.registers[1, 10], dropped = 0, dropped + 1
            before = len(units.writes)
            bridge.command(HEAT)
            written_at = clock[0] if len(units.writes) > before else written_at
    assert dropped == drops and len(units.writes) <= 20


@pytest.mark.parametrize("line", [False, True])
def test_a_write_that_times_out_is_reported_stops_the_heartbeat_and_spares_other_inputs(
    units, describe, wire, caplog, line, short_exit
):
    units.fault = lambda _, function, address: b"" if function > 4 and address == 10 else None
    file = describe(f'[inputs.fan]\naddress = "holding:30"\nsafe = 9\n{BEAT}', line, BRIEF)
    with stepped(file, wire) as bridge:
        wait_until(lambda: bridge.command(HEAT | {"fan": 5}) and values(units, 30))
        assert "inputs.heat cannot be written: no valid reply" in caplog.text and not values(units, 20)
        with pytest.raises(MsmpcError, match="was not written"):
            bridge.leave()


@pytest.mark.parametrize(("line", "fault"), [(False, b""), (False, HANG_UP), (False, 2), (False, 4), (True, b"")])
@pytest.mark.parametrize("lacks", [6, 16])
def test_a_device_with_one_write_function_is_written(units, describe, wire, line, fault, lacks, patient_exit):
    units.fault = lambda _, function, __: fault if function == lacks else None
    file = describe('[heartbeat]\naddress = "holding:11"' * (lacks == 16), line, BRIEF)
    with stepped(file, wire) as bridge:
        wait_until(lambda: bridge.command(HEAT) and values(units))
        bridge.leave()
    assert set(values(units)) == {40, 0} and units.registers[1, 10] == 0


def test_a_board_that_resets_when_its_port_opens_is_opened_once(units, describe, wire, monkeypatch):
    import serial

    opened, really_open = [], serial.Serial.open
    monkeypatch.setattr(serial.Serial, "open", lambda port: opened.append(time.monotonic()) or really_open(port))
    units.fault = lambda *_: b"" if time.monotonic() < opened[-1] + 1 else None
    with stepped(describe(line=True, timeout=BRIEF), wire) as bridge:
        wait_until(lambda: bridge.command(HEAT) and values(units))
        units.fault = lambda *_: b""
        assert is_blind(bridge.command(HEAT))
        units.fault = lambda *_: None
        wait_until(lambda: not is_blind(bridge.command(HEAT)))
    assert len(opened) == 1


DAMAGE = {
    "crc": lambda frame: frame[:-1] + bytes([frame[-1] ^ 1]),
    "unit": lambda frame: b"\x55" + frame[1:],
    "length": lambda frame: frame[:2] + b"\x7f" + frame[3:],
    "cut": lambda frame: frame[:3],
    "lost": lambda frame: b"",
    "noise": lambda frame: b"\0" + frame,
}


@pytest.mark.parametrize("echoes", [False, True])
def test_one_damaged_reply_costs_no_reading_and_no_heartbeat(units, describe, wire, caplog, echoes):
    units.echoes = echoes
    with stepped(describe(BEAT, line=True, timeout=4, period=0.2), wire) as bridge:
        bridge.command(HEAT, 2)
        for heat, (damage, request) in enumerate(product(DAMAGE.values(), (0, 2))):  # a read, and a write
            units.registers[1, 0], units.damage = heat, [damage] + [bytes] * request
            assert bridge.command({"heat": heat})["measured"]["T"] == heat
            assert (units.registers[1, 10], units.registers[1, 20], units.damage) == (heat, heat + 3, [])
    assert not caplog.text


def test_a_late_reply_to_another_write_is_passed_over(units, describe, wire, caplog):
    with stepped(describe(line=True, timeout=4), wire) as bridge:
        bridge.command(HEAT)
        units.damage = [lambda frame: with_crc(bytes([1, 6, 0, 20, 0, 1])) + frame] * 9
        bridge.command({"heat": 41})
    assert units.registers[1, 10] == 41 and not caplog.text


def test_an_echo_is_not_taken_for_the_reply_to_a_write(units, describe, wire, caplog):
    units.echoes, units.fault = True, lambda _, function, __: 3 if function > 4 else None
    with stepped(describe(line=True, timeout=2), wire) as bridge:
        bridge.command(HEAT)
    assert "cannot be written: Modbus exception 3" in caplog.text


@pytest.mark.parametrize("line", [False, True])
def test_several_units_form_a_loop_and_one_that_dies_costs_only_itself(units, describe, wire, line, patient_exit):
    units.registers |= {(1, 0): 11, (2, 10): 0, (3, 0): 33}
    more = 'unit = 2\nreadback = { address = "input:10" }\n[outputs.y]\naddress = "input:0"\nunit = 3\n'
    with stepped(describe(more, line, timeout=2, period=0.4), wire) as bridge:
        sample = bridge.command(HEAT, 2)
        assert (sample["measured"], sample["applied"]) == ({"T": 11, "y": 33}, HEAT)
        units.fault = lambda unit, *_: b"" if unit == 1 else None
        sample = bridge.command({"heat": 50}, 3)
        assert is_blind(sample) and sample["measured"]["y"] == 33
        units.fault = lambda *_: None
        wait_until(lambda: not is_blind(bridge.command({"heat": 50})))
        bridge.leave()
    assert list(dict.fromkeys(units.writes)) == [(2, 10, 40), (2, 10, 50), (2, 10, 0)]


def test_every_type_in_every_order_of_words_and_bytes(units, describe, wire):
    draw, more, wanted, addresses = random.Random(0), "", {}, count(100, 4)
    forms = {"int16": ">h", "uint32": ">I", "int64": ">q", "float32": ">f", "float64": ">d"}
    for kind, words, order in product(forms, ("big", "little"), ("big", "little")):
        name, at = f"{kind}_{words}_{order}", next(addresses)
        value = draw.randrange(2**15) * (-1 if kind.startswith("int") else 1 / 8 if "float" in kind else 999)
        more += f'[inputs.{name}]\naddress = "holding:{at}"\nsafe = 0\ntype = "{kind}"\n'
        more += f'word_order = "{words}"\nbyte_order = "{order}"\n'
        packed = struct.pack(forms[kind], value)
        pairs = [int.from_bytes(packed[i : i + 2], order) for i in range(0, len(packed), 2)]
        wanted[name] = value, at, pairs if words == "big" else pairs[::-1]
    inputs = HEAT | {name: value for name, (value, _, _) in wanted.items()}
    with stepped(describe(more), wire) as bridge:
        assert bridge.command(inputs, 2)["applied"] == inputs
    for _, at, pairs in wanted.values():
        assert [units.registers[1, at + i] for i in range(len(pairs))] == pairs


def test_check_points_out_swapped_bytes(units, describe):
    units.registers |= {(1, 4): 0xAC41, (1, 5): 0}
    table, _ = check_device(load_device(describe('[outputs.y]\naddress = "input:4"\ntype = "float32"')))
    assert 'byte_order = "little" gives 21.5' in table


def test_a_bit_of_a_register_leaves_the_others_alone(units, describe, wire):
    more = "".join(f'[inputs.{name}]\naddress = "holding:5"\nbit = {bit}\nsafe = 0\n' for bit, name in enumerate("ab"))
    units.registers |= {(1, 5): 0xF0F2, (1, 6): 0x8000}
    with stepped(describe(f'{more}[mode]\naddress = "input:6"\nbit = 15'), wire) as bridge:
        bridge.command(HEAT | {"a": 1, "b": 0}, 2)
        units.registers[1, 5] |= 0x0100
        bridge.command(HEAT | {"a": 1, "b": 1}, 2)
        units.registers[1, 6] = 0x7FFF
        assert bridge.command(HEAT | {"a": 0, "b": 0})["mode"] == "track"
    assert values(units, 5) == [0xF0F1, 0xF1F3]


def test_the_exit_waits_for_a_valve_on_its_way(units, describe, wire, monkeypatch):
    now = [0.0]
    for module in ("leaving", "device"):
        monkeypatch.setattr(f"msmpc.drivers.{module}.monotonic", lambda: now[0])

    def travel(_, function, address):  # each look at the valve takes a second, in which it closes by 2 %
        if address == 2:
            now[0] += 1
            units.registers[1, 2] = max(units.registers[1, 2] - 2, units.registers[1, 10])

    units.fault = travel
    with stepped(describe(POSITION), wire) as bridge:
        bridge.command(HEAT, 2)
        bridge.leave()
    assert units.registers[1, 2] <= 2 and now[0] > 20


def test_a_valve_that_sticks_is_reported_and_fails_the_exit(units, describe, wire, caplog, short_exit):
    units.registers[1, 2] = 80
    with stepped(describe(POSITION, period=0.01), wire) as bridge:
        wait_until(lambda: bridge.command(HEAT) and "40 is written, but it reads back 80" in caplog.text)
        with pytest.raises(MsmpcError, match=r"has not taken effect \(inputs.heat reads back 80"):
            bridge.leave()


def test_a_valve_that_sticks_is_reported_while_the_command_keeps_moving(units, describe, wire, clock, caplog):
    with stepped(describe(POSITION), wire) as bridge:
        for clock[0] in range(20):
            units.registers[1, 2] = units.registers[1, 10] // 2  # far behind, but on its way
            bridge.command({"heat": 5 * clock[0]})
        assert not caplog.text
        for clock[0] in range(20, 30):
            bridge.command({"heat": clock[0]})
    assert "inputs.heat does not follow" in caplog.text


def test_the_exit_fails_if_the_device_puts_its_own_value_back(units, describe, wire, monkeypatch):
    now = [0.0]
    for module in ("leaving", "device"):
        monkeypatch.setattr(f"msmpc.drivers.{module}.monotonic", lambda: now[0])
    monkeypatch.setattr("msmpc.drivers.leaving.POLL_SECONDS", 0.0)
    reads = count()

    def scan(_, function, __):  # the first look after a write comes before the PLC's next scan
        nonlocal reads
        now[0] += 0.02
        if function == 6:
            reads = count()
        elif function == 3 and next(reads):
            units.registers[1, 10] = 60

    units.fault = scan
    with stepped(describe(), wire) as bridge:
        bridge.command(HEAT)
        with pytest.raises(MsmpcError, match="reads back 60"):
            bridge.leave()


@pytest.mark.parametrize(
    ("positions", "last"), [((40, 41, 39, 40), 0), ((10, 20, 30, 40), 0), ((40, 42, 44), 40), ((10, 30, 20), 40)]
)
def test_in_track_noise_and_travel_are_not_taken_for_another_controller(
    units, describe, wire, patient_exit, positions, last
):
    with stepped(describe(POSITION), wire) as bridge:
        units.registers[1, 2] = positions[0]
        bridge.command(HEAT)
        for units.registers[1, 2] in positions:
            bridge.command(HEAT, mode="track")
        units.registers[1, 2] = 0
        bridge.leave()
    assert units.registers[1, 10] == last


def test_a_valve_that_does_not_quite_close_may_be_given_a_tolerance(units, describe, wire, patient_exit):
    units.registers[1, 2] = 4
    with stepped(describe(f"{POSITION}tolerance = 5"), wire) as bridge:
        bridge.command(HEAT)
        bridge.leave()
    assert values(units) == [40, 0]


def test_a_line_on_which_nothing_has_ever_answered_names_its_settings(units, describe, monkeypatch):
    monkeypatch.setattr("msmpc.drivers.protocols.modbus.BOOT_SECONDS", 0.0)
    monkeypatch.setattr("msmpc.drivers.connection.PATIENT_SECONDS", 0.0)
    monkeypatch.setattr("msmpc.drivers.check.WAKE_SECONDS", 0.0)
    units.fault = lambda *_: b""
    with pytest.raises(MsmpcError, match="19200 baud and parity none"):
        check_device(load_device(describe(line=True, timeout=0.05)))


def test_check_waits_for_a_board_that_is_slow_to_start(units, describe, monkeypatch):
    monkeypatch.setattr("msmpc.drivers.protocols.modbus.BOOT_SECONDS", 0.0)
    monkeypatch.setattr("msmpc.drivers.connection.PATIENT_SECONDS", 0.0)
    monkeypatch.setattr("msmpc.drivers.check.WAKE_SECONDS", PATIENCE)
    units.fault = lambda *_: b"" if len(units.requests) <= 3 else None
    assert check_device(load_device(describe(line=True, timeout=BRIEF)))[1] == []


def test_an_exit_fails_if_the_last_bridge_died_and_the_device_never_answers(units, describe, wire, short_exit):
    file = describe()
    with stepped(file, wire) as bridge:
        bridge.command(HEAT)
    del bridge  # which frees its locks, and leaves its record as a kill would
    units.fault = lambda *_: HANG_UP
    with stepped(file, wire) as bridge, pytest.raises(MsmpcError, match="was not written"):
        bridge.leave()
