"""Lines of ``name:value,name:value`` on a serial port, both ways."""

import threading
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic, sleep

import serial

from controller.wording import quoted
from msmpc.drivers.driver import Driver, Failed, Location, Place, Results, Silent
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.messages import Newest, parse_number, plain_number
from msmpc.drivers.protocols.ports import PORT_KEYS, close_port, open_port, port_name
from msmpc.drivers.spec import DeviceSpec
from protocol.errors import InputError

USUAL_BAUD = 115_200
LONGEST_LINE = 16_384  # bytes
MID_LINE_SECONDS = 0.05  # a line that was under way when the port opened goes on within this time


class SerialLine(Driver):
    keys = (*PORT_KEYS, "type", "max_age")
    polled = False

    def __init__(self, spec: DeviceSpec, points: Sequence[Point], written: Sequence[Point], folder: Path) -> None:
        super().__init__(spec, points, written, folder)
        self.location = Location(None, port_name(spec.url))
        self._longest_silence = max(point.max_age for point in points if point.max_age < inf)
        self._listener: _Listener | None = None

    def places(self, point: Point, written: bool) -> Collection[Place]:
        name = point.address
        if not name or name != name.strip() or not name.isprintable() or {",", ":"} & set(name):
            raise InputError(f'{quoted(name)} is not a field\'s name. Give the text before the colon, such as "T".')
        return [(name,)]

    def open(self, timeout: float) -> None:
        self._listener = _Listener(open_port(self.spec, USUAL_BAUD), self.points)
        self._listener.start()

    def read(self) -> Results:
        assert self._listener is not None
        if not self._listener.is_alive():
            raise ConnectionError("the port has gone")
        if monotonic() - self._listener.heard > self._longest_silence:  # to open the port again would reset a board
            raise Silent(f"no line of name:value arrives at {self._listener.port.baudrate} baud")
        return self._listener.newest.results(self.points)

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        assert self._listener is not None
        self._listener.newest.forget(raws)
        line = ",".join(f"{point.address}:{plain_number(raw)}" for point, raw in raws.items())
        self._listener.port.write(f"{line}\n".encode())
        return {}

    def close(self) -> None:
        if (listener := self._listener) is not None:
            self._listener, listener.wanted = None, False
            with suppress(OSError):
                listener.port.cancel_read()
            listener.join(self.timeout)
            deadline = monotonic() + self.timeout
            with suppress(OSError):  # the last line may be the safe input
                while listener.port.out_waiting and monotonic() < deadline:
                    sleep(0.002)
            close_port(listener.port)


class _Listener(threading.Thread):
    """Reads all the time, so that a line's age is known."""

    def __init__(self, port: serial.Serial, points: Sequence[Point]) -> None:
        super().__init__(name="serial", daemon=True)
        self.port, self.newest, self.wanted = port, Newest(), True
        self.heard = -inf  # when the last well-formed line came
        self._points = points

    def run(self) -> None:
        rest, whole, opened = b"", None, monotonic()
        with suppress(OSError, TypeError):
            while self.wanted:
                data = self.port.read(self.port.in_waiting or 1)
                if whole is None:  # the port may have opened in the middle of a line
                    whole = monotonic() - opened > MID_LINE_SECONDS
                *lines, rest = (rest + data).replace(b"\r", b"\n").split(b"\n")
                for line in lines:
                    if whole:
                        self._take(line)
                    whole = True
                if len(rest) > LONGEST_LINE:
                    rest, whole = b"", False

    def _take(self, line: bytes) -> None:
        if fields := parse_line(line):
            for point in self._points:
                if point.address in fields:
                    self.newest.put(point, fields[point.address])
            self.heard = monotonic()


def parse_line(line: bytes) -> dict[str, float | Failed]:
    """Nothing of a line that shows any damage, since the rest of it may be damaged too."""
    text = line.decode(errors="replace").replace("\t", " ").strip().removesuffix(",")
    pairs = [part.split(":") for part in text.split(",")]
    if not text.isprintable() or "\ufffd" in text or any(len(pair) != 2 for pair in pairs):
        return {}
    return {name.strip(): parse_number(value) for name, value in pairs}
