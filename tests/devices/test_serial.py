"""A board on a serial line that reports rarely, stops listening, or dies."""

import os
import tty

import pytest

from protocol.errors import MsmpcError
from scripts.studies.lab.devices import is_blind, require_libraries
from scripts.studies.lab.processes import wait_until
from tests.devices.stepping import stepped

HEAT = {"heat": 40}


@pytest.fixture
def board(tmp_path, monkeypatch):
    """The board's end of the line."""
    require_libraries("serial")
    monkeypatch.setattr("msmpc.drivers.bridge.SETTLE_SECONDS", 0.0)
    master, slave = os.openpty()
    tty.setraw(slave)
    (tmp_path / "device.toml").write_text(
        f'period = 10\nurl = "serial://{os.ttyname(slave)}"\ntimeout = 0.2\n[inputs.heat]\naddress = "heat"\nsafe = 0\n'
        '[outputs.T]\naddress = "T"\nmax_age = 900\n[disturbances.d]\naddress = "d"\nmax_age = 900\n'
    )
    with open(master, "r+b", buffering=0) as line, open(slave):
        yield line


def report(board, bridge, fields):
    board.write(b"\nT:21.5,d:3" + fields + b"\n")
    wait_until(lambda: not is_blind(bridge.command(HEAT)))


def test_a_line_is_one_reading_of_an_output_and_holds_for_a_disturbance(board, tmp_path, wire):
    with stepped(tmp_path / "device.toml", wire) as bridge:
        report(board, bridge, b"")
        sample = bridge.command(HEAT, 3)
        assert is_blind(sample) and sample["last"] == {"T": 21.5} and sample["measured"]["d"] == 3


def test_the_exit_fails_if_the_board_does_not_report_the_safe_input(board, tmp_path, wire, short_exit):
    with stepped(tmp_path / "device.toml", wire) as bridge:
        report(board, bridge, b",heat:40")
        with pytest.raises(MsmpcError, match=r"is not confirmed \(inputs.heat last read back 40"):
            bridge.leave()


def test_the_exit_fails_if_the_board_has_never_spoken(board, tmp_path, wire, short_exit):
    with stepped(tmp_path / "device.toml", wire) as bridge:
        bridge.command(HEAT)
        with pytest.raises(MsmpcError, match="no line of name:value arrives"):
            bridge.leave()


def test_a_write_that_times_out_is_reported(board, tmp_path, wire, caplog):
    name = "h" * 4000  # so that a few lines fill the port's buffer, which the board does not read
    file = tmp_path / "device.toml"
    file.write_text(file.read_text().replace('address = "heat"', f'address = "{name}"'))
    with stepped(file, wire) as bridge:
        report(board, bridge, b"")
        wait_until(lambda: bridge.command(HEAT) and "inputs.heat cannot be written: write timeout" in caplog.text)
