"""A serial port that carries lines of ``name:value,name:value`` in both directions."""

import threading
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from math import inf
from time import monotonic, sleep

import serial

from controller.wording import quoted
from msmpc.drivers.driver import Driver, Failed, Location, Results, Silent, SlotPath
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.messages import LatestMessages, parse_number, plain_number
from msmpc.drivers.protocols.ports import PORT_KEYS, close_port, open_port, port_name
from protocol.errors import InputError

LINE_BAUD = 115_200
MAX_LINE_BYTES = 16_384  # bytes
MID_LINE_SECONDS = 0.05  # a line that was under way when the port opened goes on within this time


class SerialLine(Driver):
    keys = (*PORT_KEYS, "type", "max_age")
    polled = False
    refresh = 0.0  # a board may speak only when it is spoken to, or take a pause for a dead host
    _listener: "_Listener | None" = None

    def configure(self) -> Location:
        self._longest_silence = max(point.max_age for point in self.to_read if point.max_age < inf)
        return Location(None, port_name(self.spec.url))

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        name = point.address
        if not name or name != name.strip() or not name.isprintable() or {",", ":"} & set(name):
            raise InputError(f'{quoted(name)} is not a field\'s name. Give the text before the colon, such as "T".')
        return [(name,)]

    def message_of(self, point: Point) -> Hashable:
        return None  # a board may expect every field in each line

    def open(self, timeout: float) -> None:
        self._listener = _Listener(open_port(self.spec, LINE_BAUD), self.to_read)
        self._listener.start()

    def read(self) -> Results:
        assert self._listener is not None
        if not self._listener.is_alive():
            raise ConnectionError("the port has gone")
        if monotonic() - self._listener.last_line_at > self._longest_silence:  # reopening would reset a board
            raise Silent(f"no line of name:value arrives at {self._listener.port.baudrate} baud")
        results, self.times = self._listener.latest.results(self.to_read)
        return results

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        assert self._listener is not None
        line = ",".join(f"{point.address}:{plain_number(raw)}" for point, raw in raws.items())
        self._listener.port.write(f"{line}\n".encode())
        return {}

    def close(self) -> None:
        if (listener := self._listener) is not None:
            self._listener, listener.running = None, False
            with suppress(OSError):
                listener.port.cancel_read()
            listener.join(self.timeout)
            deadline = monotonic() + self.timeout
            with suppress(OSError):  # the last line may be the safe input
                while listener.port.out_waiting and monotonic() < deadline:
                    sleep(0.002)
            close_port(listener.port)


class _Listener(threading.Thread):
    """A thread that reads the port all the time, so that each line's age is known."""

    def __init__(self, port: serial.Serial, points: Sequence[Point]) -> None:
        super().__init__(name="serial", daemon=True)
        self.port, self.latest, self.running = port, LatestMessages(), True
        self.last_line_at = -inf  # when the last well-formed line came
        self._points = points

    def run(self) -> None:
        rest, at_line_start, opened = b"", None, monotonic()
        with suppress(OSError, TypeError):
            while self.running:
                data = self.port.read(self.port.in_waiting or 1)
                if at_line_start is None:  # the port may have opened in the middle of a line
                    at_line_start = monotonic() - opened > MID_LINE_SECONDS
                *lines, rest = (rest + data).replace(b"\r", b"\n").split(b"\n")
                for line in lines:
                    if at_line_start:
                        self._on_line(line)
                    at_line_start = True
                if len(rest) > MAX_LINE_BYTES:
                    rest, at_line_start = b"", False

    def _on_line(self, line: bytes) -> None:
        if fields := parse_line(line):
            for point in self._points:
                if point.address in fields:
                    self.latest.put(point, fields[point.address])
            self.last_line_at = monotonic()


def parse_line(line: bytes) -> dict[str, float | Failed]:
    """Return a line's fields, or none of them if it shows any damage, since the rest may be damaged too."""
    text = line.decode(errors="replace").replace("\t", " ").strip().removesuffix(",")
    pairs = [part.split(":") for part in text.split(",")]
    if not text.isprintable() or "\ufffd" in text or any(len(pair) != 2 for pair in pairs):
        return {}
    return {name.strip(): parse_number(value) for name, value in pairs}
