"""The adapter with tclab's real class, against a mock of the board's serial port that has a clock of its own."""

import math
import signal
import sys

import pytest
import tclab.tclab

import msmpc
from examples.tclab import adapter
from scripts.studies.lab.processes import repeating
from tests.peers import BareController

ON, OFF = {"Q1": 70, "Q2": 70}, {"Q1": 0, "Q2": 0}


class MockBoard:
    """The firmware behind pyserial's interface. Time passes only while the adapter sleeps or waits for a reply.

    ``spoil(line, reply)`` gives the bytes to send back, after ``delay`` seconds. The command is obeyed in any case.
    """

    def __init__(self):
        self.heaters, self.spoil, self.delay = dict(OFF), lambda line, reply: reply, 0.0
        self.timeout, self._now, self._arrived, self._on_the_way = 2.0, 0.0, b"", []

    def monotonic(self):
        return self._now

    def sleep(self, seconds):
        self._now += seconds
        while self._on_the_way and self._on_the_way[0][0] <= self._now:
            self._arrived += self._on_the_way.pop(0)[1]

    def write(self, data):
        word, *value = data.decode().split()
        if word == "X":
            self.heaters = dict(OFF)
        elif word in self.heaters:
            self.heaters[word] = float(*value)
        reply = {"T1": 31.5, "T2": 42.5, **self.heaters}.get(word, "ok")
        spoiled = self.spoil(data.decode().strip(), f"{reply}\r\n".encode())
        self._on_the_way.append((self._now + self.delay, spoiled))
        self.delay = 0.0
        self.sleep(0.0)

    @property
    def in_waiting(self):
        return len(self._arrived)

    def read(self, count):
        data, self._arrived = self._arrived[:count], self._arrived[count:]
        return data

    def readline(self):
        if b"\n" not in self._arrived:
            self.sleep(self.timeout + 1e-3)
        return self.read(self._arrived.find(b"\n") + 1 or self.in_waiting)

    flush = close = isOpen = lambda self: True


@pytest.fixture
def board(monkeypatch):
    board = MockBoard()
    monkeypatch.setattr(tclab.tclab, "find_arduino", lambda port: (port, "mock"))
    monkeypatch.setattr(tclab.tclab, "_connected", False)
    monkeypatch.setattr(tclab.tclab.serial, "Serial", lambda **_: board)
    for module in (tclab.tclab, adapter):
        monkeypatch.setattr(module, "time", board)
    return board


@pytest.fixture
def run_adapter(board, wire, monkeypatch):
    """Run the adapter in lockstep, with a controller that asks for 70 % and first does ``script[k]`` at step k.

    It gives each step's readings, with the heaters' power at that time.
    """

    def run(script, steps):
        def answer():
            if (message := controller.receive(0.01)) is not None:
                if message["k"] == len(rows):
                    rows.append((message["measured"], dict(board.heaters)))
                    board.spoil = script.get(message["k"], board.spoil)
                controller.answer(message, 0, inputs=ON, plan={name: [70] * 3 for name in ON})

        rows = []
        monkeypatch.setattr(sys, "argv", ["adapter.py", "--period", "1", "--steps", str(steps), *wire.flags])
        with BareController(wire) as controller, repeating(answer):
            adapter.main()
        return rows

    link = msmpc.PlantLink
    monkeypatch.setattr(msmpc, "PlantLink", lambda *given, **options: link(*given, **options | {"lockstep": True}))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)}
    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


def sound(line, reply):
    return reply


@pytest.mark.parametrize(
    ("spoiled", "delay"),
    [(b"", 0), (b"3", 0), (b"\xff\r\n", 0), (b"31.5\r\n", 0.12)],
    ids=["lost", "cut short", "garbled", "late"],
)
def test_a_spoiled_reply_is_no_reading_and_never_a_wrong_one(board, run_adapter, spoiled, delay):
    def spoil(line, reply):
        board.delay = delay * (line == "T1")
        return spoiled if line == "T1" else reply

    rows = run_adapter({1: spoil, 2: sound}, 5)
    assert [measured["T1"] for measured, _ in rows] == pytest.approx([31.5, 31.5, math.nan, 31.5, 31.5], nan_ok=True)
    assert {measured["T2"] for measured, _ in rows} == {42.5}
    assert rows[-1][1] == ON and board.heaters == OFF


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals_within_a_reply_leave_both_heaters_off(board, run_adapter, number):
    def interrupt(line, reply):
        if line.startswith("Q"):
            signal.raise_signal(number)
        return reply

    assert [heaters for _, heaters in run_adapter({2: interrupt}, 10)] == [OFF, ON, ON]
    assert board.heaters == OFF


def test_the_heaters_are_off_while_a_sensor_gives_no_reading(run_adapter):
    rows = run_adapter({0: lambda line, reply: b"" if line == "T2" else reply, 8: sound}, 11)
    assert [heaters for _, heaters in rows] == [OFF, *[ON] * (adapter.BLIND_STEPS + 1), OFF, OFF, OFF, ON]


def test_a_board_that_no_longer_replies_is_switched_off_at_the_end(board, run_adapter):
    with pytest.raises(SystemExit, match="did not confirm that its heaters are off"):
        run_adapter({2: lambda line, reply: b""}, 4)
    assert board.heaters == OFF
