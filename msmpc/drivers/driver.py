"""What a protocol's driver must do, and which driver serves which URL."""

import importlib
import logging
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from controller.wording import listed
from msmpc.drivers.points import Point
from msmpc.drivers.spec import DeviceSpec
from protocol.errors import InputError

# The URL's scheme: the module of ``protocols``, and its class.
DRIVERS = {
    "modbus": ("modbus", "ModbusTcp"),
    "modbus-rtu": ("modbus", "ModbusRtu"),
    "opc.tcp": ("opcua", "OpcUa"),
    "mqtt": ("mqtt", "Mqtt"),
    "mqtts": ("mqtt", "Mqtt"),
    "serial": ("serial_line", "SerialLine"),
}
_LIBRARY_LOGS = ("pymodbus", "pymodbus_internal", "asyncua", "asyncio")


@dataclass(frozen=True)
class Failed:
    """In place of one point's number, on a connection that is sound."""

    cause: str


Results = dict[Point, float | Failed]  # raw numbers
Place = tuple[str | int, ...]  # a path: a place holds those whose paths begin with it


class Location(NamedTuple):
    """Where a device is, with the protocol's defaults filled in."""

    host: str | None  # None on a serial line
    port: int | str  # a TCP port's number, or a serial port's name
    unit: int | None = None


class Refused(InputError):
    """One side does not accept the other's password or certificate, so trying again at once is of no use."""


class Silent(Exception):
    """The device sends nothing, and to open the connection again would not help."""


class Driver(ABC):
    """One connection to a device. One thread calls it, and each call ends within a few time-outs.

    The constructor does no I/O with the device, and raises ``InputError`` for what the file gets wrong. Any exception
    from ``open``, ``read`` or ``write`` but ``Silent`` means that the connection is lost, and ``close`` follows. A
    driver keeps no value for later: what cannot be written now is never written.
    """

    keys: Collection[str] = ()  # those that it takes, of the keys that only some drivers take
    polled = True  # false if the device sends when it likes
    location: Location  # the constructor sets it

    def __init__(self, spec: DeviceSpec, points: Sequence[Point], written: Sequence[Point], folder: Path) -> None:
        """``points`` are those to read. The file's paths start from ``folder``."""
        self.spec, self.points, self.written, self.timeout = spec, points, written, spec.reply_timeout

    @abstractmethod
    def places(self, point: Point, written: bool) -> Collection[Place]:
        """What the point occupies in the device. Raises ``InputError`` if it cannot be read, or written."""

    def kind(self, point: Point) -> str | None:
        """The point's kind of number, a key of ``RANGES``. None until the device has told it."""
        return point.type or "text"

    @abstractmethod
    def open(self, timeout: float) -> None:
        """Connect, waiting this long for each reply."""

    @abstractmethod
    def read(self) -> Results:
        """A result for each of ``points``."""

    @abstractmethod
    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        """Write numbers that fit their ``kind``. Returns those that the device refused."""

    @abstractmethod
    def close(self) -> None:
        """Drop the connection, if there is one, with all that is still to be sent."""


def driver_class(url: str) -> type[Driver]:
    scheme, separator, rest = url.partition("://")
    if "@" in rest and not rest.startswith("/"):  # the URL is not repeated: it may hold a secret
        raise InputError("url: it holds a user or a password. Give `user` and `password_env` under [security].")
    if not separator or scheme.lower() not in DRIVERS:
        raise InputError(f"url: no driver takes this. Start it with {listed([f'{s}://' for s in DRIVERS], 'or')}.")
    module, name = DRIVERS[scheme.lower()]
    try:
        found = getattr(importlib.import_module(f"msmpc.drivers.protocols.{module}"), name)
    except ImportError as error:
        raise InputError(
            f'url: {scheme}:// needs the library {error.name}. Install it with `pip install ".[devices]"`.'
        ) from None
    for library in map(logging.getLogger, _LIBRARY_LOGS):  # they print tracebacks of what the bridge reports itself
        library.setLevel(logging.CRITICAL + 1)
    return found


def host_and_port(url: str, usual_port: int) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port != 0 and url.isprintable():
            return parts.hostname, parts.port or usual_port
    except ValueError:
        pass
    raise InputError(f"url: this is not a host and a port. Write it as {url.partition(':')[0]}://HOST:{usual_port}.")


def drop_unsent_on_close(connection: Any) -> None:
    """Otherwise the system keeps a closed socket's last command, and delivers it when the network is back."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
