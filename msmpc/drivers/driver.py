"""The interface of a protocol's driver, and the choice of a driver by URL."""

import importlib
import logging
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from controller.wording import listed
from msmpc.drivers.points import Point, Points
from msmpc.drivers.spec import DeviceSpec
from protocol.errors import InputError

# For each URL scheme, the module in ``protocols`` and the driver's class.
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
    """Why one point could not be read or written, although the connection works."""

    cause: str


Results = dict[Point, float | Failed]  # raw numbers
SlotPath = tuple[str | int, ...]  # a path to a number in the device; it contains the slots whose paths begin with it


class Location(NamedTuple):
    """Where a device is, with the protocol's defaults filled in."""

    host: str | None  # None on a serial line
    port: int | str  # a TCP port's number, or a serial port's name
    unit: int | None = None


class Refused(InputError):
    """One side does not accept the other's password or certificate, so trying again at once is of no use."""


class Silent(Exception):
    """The device sends nothing, and opening the connection again would not help."""


class Driver(ABC):
    """One connection to a device. One thread calls it, and each call ends within a few time-outs.

    Any exception from ``open``, ``read`` or ``write`` but ``Silent`` means that the connection is lost, and ``close``
    follows. A driver keeps no value for later: what cannot be written now is never written.

    Attributes:
        times: The ``monotonic`` time that each result of the last ``read`` describes, where that is not the present.
    """

    keys: Collection[str] = ()  # the protocol-specific keys of the device file that it accepts
    polled = True  # false if the device sends without being asked
    refresh = inf  # the default for the longest time between two writes of an input

    def __init__(self, spec: DeviceSpec, folder: Path) -> None:
        self.spec, self.points, self.timeout = spec, Points(spec), spec.reply_timeout
        self.folder = folder  # the device file's, from which its paths start
        self.to_read = self.points.read
        self.times: Mapping[Point, float] = {}
        self.location = self.configure()

    @abstractmethod
    def configure(self) -> Location:
        """Check the protocol's settings, with no I/O to the device, and return where it is. May raise InputError."""

    @abstractmethod
    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        """Return what the point occupies in the device. Raise InputError if its address does not suit its use."""

    def locate(self, point: Point) -> Location:
        """Return the device that has the point. Several may share one line or gateway."""
        return self.location if point.unit is None else self.location._replace(unit=point.unit)

    def message_of(self, point: Point) -> Hashable:
        """Return a key that is equal for points that must be written together."""
        return point

    def is_echo(self, point: Point) -> bool:
        """Return whether reading this point only shows what was sent, and not what the device made of it."""
        return False

    def doubt(self, point: Point) -> str | None:
        """Return a reason to doubt that the device got the last write of a point, although the write succeeded."""
        return None

    def set_will(self, raws: Mapping[Point, float], timeout: float) -> None:  # noqa: B027
        """Arrange for just these numbers to be written if this process dies, where the protocol can do that."""

    def kind(self, point: Point) -> str | None:
        """Return the point's number type, a key of ``RANGES``, or None until the device has reported it."""
        return point.type or "text"

    def remark(self, point: Point, raw: float) -> str:
        """Return a hint for ``bridge --check`` if a raw number looks wrongly decoded."""
        return ""

    @abstractmethod
    def open(self, timeout: float) -> None:
        """Connect, waiting this long for each reply."""

    @abstractmethod
    def read(self) -> Results:
        """Return a result for each point of ``to_read``."""

    @abstractmethod
    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        """Write raw numbers that fit their ``kind``, and return the points that the device refused."""

    @abstractmethod
    def close(self) -> None:
        """Drop the connection, if there is one, and discard whatever is still to be sent."""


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


def host_and_port(url: str, default_port: int) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port != 0 and url.isprintable():
            return parts.hostname, parts.port or default_port
    except ValueError:
        pass
    raise InputError(f"url: this is not a host and a port. Write it as {url.partition(':')[0]}://HOST:{default_port}.")


def drop_unsent_on_close(connection: Any) -> None:
    """Keep the system from delivering a closed socket's last command once the network is back."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
