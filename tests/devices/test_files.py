"""The device file, the forms of numbers, and `--check`."""

import math
import random
import struct
import sys
from fractions import Fraction

import pytest

from msmpc.drivers.check import check_device
from msmpc.drivers.connection import Connection
from msmpc.drivers.driver import Failed
from msmpc.drivers.points import RANGES, Point
from msmpc.formats.devicefile import load_device
from protocol.errors import InputError
from scripts.studies.lab.devices import Lab, require_libraries
from scripts.studies.lab.processes import PATIENCE, ROOT, wait_until
from tests.devices.stepping import PATIENT

STORED = ROOT / "tests/formats/device-v1.toml"
FILE = """
period = 1.0
url = "modbus://127.0.0.1:5020"
[inputs.heat]
address = "holding:10"
min = 0
max = 100
safe = 0
[outputs.T]
address = "input:0"
"""


@pytest.fixture(autouse=True)
def _libraries():
    require_libraries("pymodbus", "asyncua", "paho", "serial")


@pytest.mark.parametrize("kind", RANGES)
def test_what_is_written_is_the_nearest_number_that_fits_the_type_and_the_limits(kind):
    draw = random.Random(kind)
    for _ in range(1000):
        scale, offset = draw.choice([-1, 1]) * 10 ** draw.uniform(-3, 2), draw.choice([0, draw.uniform(-50, 50)])
        low, high = sorted(draw.uniform(-1, 1) * 10 ** draw.uniform(0, 6) for _ in range(2))
        wanted = draw.choice([low, high, draw.uniform(low, high), 1e300, -1e300])
        raw = Point("", "", scale=scale, offset=offset, low=low, high=high).raw(wanted, kind)
        ends = sorted((Fraction(limit) - Fraction(offset)) / Fraction(scale) for limit in (low, high))
        first, last = max(ends[0], RANGES[kind][0]), min(ends[1], RANGES[kind][1])
        whole = kind not in ("float32", "float64", "text")
        first, last = (math.ceil(first), math.floor(last)) if whole else (first, last)
        if first > last:
            assert raw is None
            continue
        nearest = min(max((Fraction(wanted) - Fraction(offset)) / Fraction(scale), first), last)
        assert first - 1e-15 * abs(first) <= raw <= last + 1e-15 * abs(last)
        assert abs(raw - nearest) <= (0.500001 if whole else 2e-7 * abs(nearest))
        assert type(raw) is (int if whole else float)
        assert kind != "float32" or struct.unpack("f", struct.pack("f", raw)) == (raw,)


def test_a_limit_that_is_a_whole_number_of_counts_is_reached():
    assert Point("", "", scale=0.1, low=0, high=0.3).raw(0.3, "uint16") == 3


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("modbus://", "profinet://", "url: no driver"),
        (":5020", ":99999", "url: this is not a host"),
        ("holding:10", "40011", 'inputs.heat.address: .*"holding:10"'),
        ("holding:10", "input:10", "can only be read"),
        ('"input:0"', '"input:65535"\ntype = "int32"', "not a Modbus address"),
        ('"input:0"', '"coil:0"\ntype = "int16"', "one bit"),
        ('"input:0"', '"input:0"\nfield = "a"', "outputs.T.field: modbus:// has no use"),
        ('"input:0"', '"input:0"\nscale = 0', "outputs.T.scale"),
        ('"input:0"', '"input:0"\noffset = nan', "not a finite number"),
        ("safe = 0", "", "inputs.heat.safe: this is missing"),
        ("safe = 0", "safe = 101", "outside min and max"),
        ("safe = 0", "safe = 0\noffset = 4", "safe: 0 cannot be written"),
        ("safe = 0", "safe = 0\noffset = 400", "nothing between min and max"),
        ('"input:0"', '"input:0"\nbit = 16', "outputs.T.bit"),
        ('"input:0"', '"input:0"\nbit = 1\ntype = "int16"', "Remove `type`"),
        ('"input:0"', '"coil:0"\nbit = 1', "Remove `bit`"),
        ("safe = 0", 'safe = 0\n[heartbeat]\naddress = "holding:10"\nbit = 3\nunit = 1', "overlaps inputs.heat"),
        ("min = 0", "min = 200", "Swap them"),
        ("safe = 0", 'safe = 0\ntype = "int32"\n[heartbeat]\naddress = "holding:11"', "overlaps inputs.heat"),
        ("safe = 0", 'safe = 0\n[mode]\naddress = "holding:10"', "overlaps inputs.heat"),
        ("outputs.T", "outputs.heat", "has this name too"),
        ("modbus://127.0.0.1:5020", "serial:///dev/null", "not a field's name"),
        ("modbus://", "opc.tcp://", "not a node id"),
        ('modbus://127.0.0.1:5020"', 'modbus-rtu:///dev/null"\nunit = 0', "addresses every device"),
    ],
)
def test_a_faulty_file_is_refused_with_its_key(tmp_path, old, new, cause):
    (tmp_path / "device.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=f"device.toml: .*{cause}"):
        load_device(tmp_path / "device.toml")


@pytest.mark.parametrize(
    ("host", "line", "cause"),
    [
        ("me:hunter2@127.0.0.1", "", "url: it holds a user"),
        ("127.0.0.1", 'password = "hunter2"', "does not belong"),
        ("127.0.0.1", "password = hunter2", "does not belong"),
        ("127.0.0.1", 'password_env = "hunter2"', "no such variable"),
        ("127.0.0.1", 'password_file = "hunter2"', "cannot be read"),
        ("broker.invalid", 'password_file = "password"', "unencrypted"),  # loading connects to nothing
        ("127.0.0.1", 'server_certificate = "password"', "no certificate"),
    ],
)
def test_no_message_repeats_a_secret(tmp_path, host, line, cause):
    (tmp_path / "password").write_text("hunter2")
    text = FILE.replace("modbus://127.0.0.1", f"mqtt://{host}") + f'[security]\nuser = "me"\n{line}\n'
    (tmp_path / "device.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as refused:
        load_device(tmp_path / "device.toml")
    assert "hunter2" not in str(refused.value)


def test_a_missing_library_is_named_with_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymodbus.client", None)
    monkeypatch.delitem(sys.modules, "msmpc.drivers.protocols.modbus", raising=False)
    (tmp_path / "device.toml").write_text(FILE)
    with pytest.raises(InputError, match=r'pymodbus.*pip install "\.\[devices\]"'):
        load_device(tmp_path / "device.toml")


@pytest.mark.parametrize("path", [*sorted(ROOT.glob("examples/devices/*.toml")), STORED], ids=lambda path: path.stem)
def test_the_examples_and_the_stored_format_load(path):
    assert load_device(path).points.heartbeat is not None


def test_lines_and_payloads():
    from msmpc.drivers.protocols.mqtt import payload_text, text_number
    from msmpc.drivers.protocols.serial_line import parse_line

    def parse_payload(payload, field):
        return None if (text := payload_text(payload, field)) is None else text_number(text)

    assert parse_line(b" T : 21.5, b:-1e3,") == {"T": 21.5, "b": -1000}
    assert parse_line(b"T:21.5,\xff:1") == parse_line(b"T:2T:21.5") == parse_line(b"booting") == {}
    assert [parse_payload(b'{"a": {"b": [1, true, "2.5"]}}', f"a.b.{i}") for i in range(4)] == [1, 1, 2.5, None]
    for payload in (b"", b"nan", b"1_0", b"21,5", b"\xff", b'{"T": 1}', b"9" * 10**6):
        assert isinstance(parse_payload(payload, None), Failed)
    for payload in (b'{"T": null}', b'{"T": NaN}', b'{"T": [1]}', b"[" * 10**5, b"\xff"):
        assert isinstance(parse_payload(payload, "T"), Failed)


def opened(lab):
    driver = load_device(lab.file)
    driver.timeout = PATIENCE
    connection = Connection(driver)
    lab.callback(connection.close)
    return connection, driver.points


def test_neighbours_share_a_request_and_a_bad_address_costs_only_itself(tmp_path):
    more = "".join(f'[outputs.y{at}]\naddress = "input:{at}"\n' for at in (*range(2, 10), 30, 31, 32))
    with Lab("modbus", tmp_path) as lab:
        lab.describe(("[heartbeat]", more + "[heartbeat]"), mode=False)
        connection, _ = opened(lab)
        connection.read()
        before = len(lab.events("request"))
        results = connection.read()
        assert [point.key for point, raw in results.items() if isinstance(raw, Failed)] == ["outputs.y32"]
        assert sorted(lab.values("request")[before:]) == [3, 4, 4, 4]  # heat; 0 to 9; 30 and 31; 32


def test_each_type_and_word_order_is_in_the_registers_as_the_standard_has_it(tmp_path):
    written = {  # the table's keys, a value, and its registers
        "a": ('"holding:0"\ntype = "float32"', 21.5, [0x41AC, 0]),
        "b": ('"holding:2"\ntype = "int32"\nword_order = "little"', -2, [0xFFFE, 0xFFFF]),
        "c": ('"holding:4"\ntype = "int16"', 1e9, [0x7FFF]),
        "d": ('"holding:5"', -5, [0]),
        "e": ('"coil:3"', 0.8, []),
    }
    more = "".join(f"[inputs.{name}]\nsafe = 0\naddress = {keys}\n" for name, (keys, _, _) in written.items())
    more += "".join(f'[outputs.y{at}]\naddress = "holding:{at}"\n' for at in range(6))
    with Lab("modbus", tmp_path) as lab:
        lab.describe(("[heartbeat]", more + "[heartbeat]"))
        connection, points = opened(lab)
        connection.read()
        values = {points.inputs[name]: value for name, (_, value, _) in written.items()}
        assert connection.write({p: p.raw(value, connection.driver.kind(p)) for p, value in values.items()}) == {}
        results = connection.read()
    assert [results[points.measured[f"y{at}"]] for at in range(6)] == [w for *_, ws in written.values() for w in ws]
    assert [results[point] for point in values] == [21.5, -2, 32767, 0, 1]


def test_check_points_out_a_wrong_word_order_or_address_and_writes_nothing(tmp_path):
    with Lab("modbus", tmp_path) as lab:
        lab.panel(heat=21.5)
        lab.describe(PATIENT)
        table, unread = check_device(load_device(lab.file))
        assert "word order" not in table and not unread
        assert ["inputs.heat", "holding:10", "215", "21.5"] in [line.split() for line in table.splitlines()]
        lab.describe(PATIENT, ('"input:0"\ntype = "float32"', '"holding:10"\ntype = "int32"'))
        assert 'word_order = "little" gives 215' in check_device(load_device(lab.file))[0]
        lab.panel(heat=0x41AC / 10)
        lab.describe(PATIENT, ('"input:0"', '"holding:10"\nword_order = "little"'))
        assert 'word_order = "big" gives 21.5' in check_device(load_device(lab.file))[0]
        lab.describe(PATIENT, ("holding:10", "holding:99"))
        assert check_device(load_device(lab.file))[1] == ["inputs.heat"]
        assert set(lab.values("request")) == {3, 4}


def test_a_retained_or_stale_message_is_no_reading_but_a_retained_mode_counts(tmp_path):
    from paho.mqtt.publish import single

    from scripts.studies.lab.oven import PASSWORD, USER

    def publish(topic, payload, retain):
        login = {"username": USER, "password": PASSWORD}
        single(topic, payload, 1, retain, "127.0.0.1", lab.plain_port, auth=login)

    with Lab("mqtt", tmp_path, period=0.25) as lab:
        lab.describe(('"oven/state"\nfield = "air.T"', '"T"'), ('"oven/state"\nfield = "mode"', '"mode"'))
        publish("T", "21.5", retain=True)
        publish("mode", "1", retain=True)
        connection, points = opened(lab)
        reading = points.measured["T"]
        wait_until(lambda: (results := connection.read()) and results[points.mode] == 1)
        assert "retained" in connection.read()[reading].cause
        wait_until(lambda: publish("T", "22", retain=True) or connection.read()[reading] == 22)
        wait_until(lambda: "older than max_age" in getattr(connection.read()[reading], "cause", ""))
        assert connection.read()[points.mode] == 1
