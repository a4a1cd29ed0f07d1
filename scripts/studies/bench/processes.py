"""A controller or an echo as a real process, and a plant that times its answers."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter, sleep
from typing import IO

import msgpack
import zmq

from scripts.studies.bench.cases import plant
from scripts.studies.lab.processes import ROOT

ISOLATED_MSMPC = [sys.executable, "-P", "-m", "msmpc"]
PREVIEW_STEPS = 21  # the whole horizon


def endpoints() -> tuple[str, str]:
    """Return two free endpoints on loopback, for samples and commands."""
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{first.getsockname()[1]}", f"tcp://127.0.0.1:{second.getsockname()[1]}"


def flags(wire: tuple[str, str]) -> list[str]:
    return ["--samples", wire[0], "--commands", wire[1]]


def controller(design: Path, wire: tuple[str, str], log: Path, *more: str) -> list[str]:
    """Return the command that starts the daemon."""
    return [*ISOLATED_MSMPC, "run", str(design), "--log", str(log), *flags(wire), *more]


def echo(wire: tuple[str, str], kind: str = "plain") -> list[str]:
    """Return the command that starts an echo."""
    return [sys.executable, "-P", str(Path(__file__).with_name("echo.py")), kind, *wire]


@contextmanager
def started(command: list[str], errors: IO[bytes] | None = None) -> Iterator["subprocess.Popen[bytes]"]:
    """Start a process on this checkout's code, and yield it once it is ready."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=environment) as process:
        try:
            assert process.stdout is not None
            if not process.stdout.readline().startswith(b"ready"):
                raise RuntimeError(f"{command} did not start")
            yield process
        finally:
            process.terminate()
            process.wait()


class TimingPlant:
    """The chain on bare sockets, so that the plant's side adds as little as can be to either round trip.

    ``news`` is what each sample has anew, for the controller to check and apply: "set-point", "preview" or nothing.
    """

    def __init__(self, wire: tuple[str, str], news: str = "") -> None:
        self._news = news
        context, self._chain = zmq.Context.instance(), plant(1)
        self._samples, self._commands = context.socket(zmq.PUB), context.socket(zmq.SUB)
        self._commands.subscribe(b"")
        self._commands.rcvtimeo, self._samples.linger = 10_000, 0
        self._samples.bind(wire[0])
        self._commands.bind(wire[1])

    def meet(self) -> None:
        """Repeat the first sample until it is answered."""
        while not self._commands.poll(100):
            self._samples.send(msgpack.packb(self._sample()))
        while self._commands.poll(200):
            inputs = msgpack.unpackb(self._commands.recv())["inputs"]
        self._chain.advance(inputs)

    def round_trips(self, steps: int, period: float = 0.0) -> list[float]:
        """Time each step from before its sample is encoded until its command is decoded.

        With no period, run back to back.
        """
        seconds, due = [], perf_counter()
        for _ in range(steps):
            due += period
            if period:
                sleep(max(due - perf_counter(), 0.0))
            sample = self._sample()
            began = perf_counter()
            self._samples.send(msgpack.packb(sample))
            command = msgpack.unpackb(self._commands.recv())
            seconds.append(perf_counter() - began)
            self._chain.advance(command["inputs"])
        return seconds

    def close(self) -> None:
        self._samples.close()
        self._commands.close()

    def _sample(self) -> dict[str, object]:
        chain = self._chain
        head = {"v": 1, "type": "sample", "run": "0123456789ab", "k": chain.k, "t": chain.k / 2, "period": 0.5}
        if self._news == "set-point":
            head["setpoints"] = {"x3": -1e-6 * (chain.k % 2)}
        elif self._news == "preview":
            head["parameters"] = {"x3.setpoint": [-1e-6 * ((chain.k + i * i) % 7) for i in range(PREVIEW_STEPS)]}
        return head | {"measured": chain.measured, "applied": chain.applied}
