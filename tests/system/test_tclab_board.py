"""The adapter with tclab's real class, against a mock of the board's firmware on a pseudo-terminal."""

import math
import os
import select
import signal
import sys
import time
import tty
from contextlib import contextmanager

import pytest

from scripts.studies.lab.processes import ROOT, Process, wait_until
from tests.peers import BareController, repeating

# tclab looks only at USB ports, and waits two seconds for the Arduino to boot.
_LAUNCH = """
import runpy, sys, time, types, tclab.tclab
tclab.tclab.find_arduino = lambda port: (port, "mock")
tclab.tclab.time = types.SimpleNamespace(sleep=lambda _: None)
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


class Board:
    """``spoil(line, reply)`` gives the bytes to send back. The command is obeyed in any case."""

    def __init__(self):
        self.heaters, self.spoil, self._received = {"Q1": 0.0, "Q2": 0.0}, lambda line, reply: reply, b""
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        self._greeting = b"TCLab\r\n"

    def serve(self):
        if select.select([self.master], [], [], 0.01)[0]:
            *lines, self._received = (self._received + os.read(self.master, 999)).split(b"\r\n")
            for line in map(bytes.decode, lines):
                os.write(self.master, self.spoil(line, f"{self._obey(*line.split())}\r\n".encode()) + self._greeting)
                self._greeting = b""

    def _obey(self, word, value=None):
        if word == "X":
            self.heaters = dict.fromkeys(self.heaters, 0.0)
        elif word in self.heaters:
            self.heaters[word] = float(value)
        return {"T1": 31.5, "T2": 42.5, **self.heaters}.get(word, "ok")


@contextmanager
def heating(wire):
    """Gives the board with both heaters at 70 %, the adapter, and the samples that it has sent."""
    board, samples = Board(), []
    program = (sys.executable, "-c", _LAUNCH, ROOT / "examples/tclab/adapter.py")
    with (
        repeating(board.serve),
        Process("--port", os.ttyname(board.slave), "--period", 0.05, *wire.flags, program=program).ready() as adapter,
        BareController(wire) as controller,
    ):

        def answer():
            if (message := controller.receive(0.01)) is not None:
                samples.append(message)
                controller.answer(message, 0, inputs={"Q1": 70, "Q2": 70}, plan={"Q1": [70] * 3, "Q2": [70] * 3})

        with repeating(answer):
            wait_until(lambda: board.heaters == {"Q1": 70, "Q2": 70})
            yield board, adapter, samples
    os.close(board.master)
    os.close(board.slave)


def once(board, start, spoiled):
    def spoil(line, reply):
        if not line.startswith(start):
            return reply
        board.spoil = lambda line, reply: reply
        return spoiled(reply)

    board.spoil = spoil


def test_a_spoiled_reply_is_no_reading_and_never_a_wrong_one(wire):
    def missing():
        return sum(math.isnan(message["measured"]["T1"]) for message in samples)

    ways = [lambda reply: b"", lambda reply: reply[:1], lambda reply: b"\xff\r\n", lambda r: time.sleep(0.12) or r]
    with heating(wire) as (board, adapter, samples):
        for spoiled in ways:
            before = missing()
            once(board, "T1", spoiled)
            wait_until(lambda before=before: missing() > before and samples[-1]["measured"]["T1"] == 31.5)
        assert adapter.stop() == 0 and "Traceback" not in adapter.stderr
    for name, true in {"T1": 31.5, "T2": 42.5}.items():
        assert {y for message in samples if not math.isnan(y := message["measured"][name])} == {true}
    assert board.heaters == {"Q1": 0, "Q2": 0}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals_within_a_reply_leave_both_heaters_off(wire, number):
    with heating(wire) as (board, adapter, _):

        def interrupted(line, reply):
            os.write(board.master, reply[:2])
            if line.startswith("Q"):
                adapter.send(number)
            time.sleep(0.01)
            return reply[2:]

        board.spoil = interrupted
        assert adapter.wait() == 0
    assert board.heaters == {"Q1": 0, "Q2": 0}


def test_a_board_that_no_longer_replies_is_switched_off_while_blind_and_at_the_end(wire):
    with heating(wire) as (board, adapter, _):
        board.spoil = lambda line, reply: b"" if line == "T2" else reply
        wait_until(lambda: board.heaters == {"Q1": 0, "Q2": 0})
        board.spoil = lambda line, reply: reply
        wait_until(lambda: board.heaters == {"Q1": 70, "Q2": 70})
        board.spoil = lambda line, reply: b""
        assert adapter.stop() == 1 and "did not confirm that its heaters are off" in adapter.stderr
    assert board.heaters == {"Q1": 0, "Q2": 0}
