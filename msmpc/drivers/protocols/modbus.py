"""Modbus TCP and RTU, through pymodbus."""

import re
import socket
import struct
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import isnan
from time import monotonic, sleep
from typing import Any

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from controller.wording import quoted
from msmpc.drivers.driver import Driver, Failed, Location, Results, SlotPath, drop_unsent_on_close, host_and_port
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.ports import PORT_KEYS, close_port, open_port, port_name
from protocol.errors import InputError

MODBUS_PORT, RTU_BAUD, DEFAULT_UNIT = 502, 19_200, 1
LONGEST_BLOCK = 120  # registers or bits; a request may read 125 registers, and write 123
QUIET_CHARACTERS = 3.5  # between two frames on a serial line
SHORTEST_QUIET = 0.00175  # seconds; what the standard fixes above 19,200 baud
PLAUSIBLE = (1e-4, 1e7)  # sizes of a float32 that a sensor is likely to give

_ADDRESS = re.compile(r"(holding|input|coil|discrete):([0-9]{1,5})")
_BITS = ("coil", "discrete")
_READ = {
    "coil": (1, "read_coils"),
    "discrete": (2, "read_discrete_inputs"),
    "holding": (3, "read_holding_registers"),
    "input": (4, "read_input_registers"),
}
_FORMATS = {"bool": ">H", "uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address; addresses count from 0",
    3: "illegal value",
    4: "device failure",
    6: "busy",
    10: "the gateway has no path; check `unit`",
    11: "no reply behind the gateway; check `unit`",
}
_ILLEGAL = (1, 2, 3)  # exception codes: the request is at fault, so another form of it may succeed


@dataclass
class _Block:
    """Points at neighbouring addresses, which one request can read or write."""

    table: str
    start: int
    end: int
    points: list[Point]


class _Modbus(Driver):
    _client: Any = None

    @property
    def _unit(self) -> int:
        return DEFAULT_UNIT if self.spec.unit is None else self.spec.unit

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        if not _ADDRESS.fullmatch(point.address) or (block := _block(point)).end > 2**16:
            raise InputError(
                f"{quoted(point.address)} is not a Modbus address. Give holding, input, coil or discrete, and a "
                'number from 0 to 65535: register 40011 is "holding:10".'
            )
        if written and block.table not in ("holding", "coil"):
            raise InputError(f"{quoted(point.address)} can only be read. Give a holding register or a coil.")
        if block.table in _BITS and point.type:
            raise InputError(f"{quoted(point.address)} is one bit. Remove `type`, or give a register.")
        return [(block.table, number) for number in range(block.start, block.end)]

    def kind(self, point: Point) -> str:
        return _kind(point)

    def remark(self, point: Point, raw: float) -> str:
        if len(words := _encode(point, raw)) != 2:
            return ""
        order, other = "big" if point.word_order == "little" else "little", _decode(point, words[::-1])
        if isnan(raw):
            return f'if the device shows a number, try word_order = "{order}"'
        if point.type == "float32":
            likely = not PLAUSIBLE[0] <= abs(raw) <= PLAUSIBLE[1] and PLAUSIBLE[0] <= abs(other) <= PLAUSIBLE[1]
        else:  # the high word of a count is usually the small one
            likely = abs(raw) >= 2**16 and (abs(other) < 2**16 or abs(raw) > 100 * abs(other))
        return f'the word order looks wrong: word_order = "{order}" gives {point.value(other):.7g}' if likely else ""

    def open(self, timeout: float) -> None:
        self._blocks = _blocks(self.to_read)
        self._connect(timeout)

    @abstractmethod
    def _connect(self, timeout: float) -> None:
        """Make the client. Open its socket or port here, since pymodbus does not report why it cannot."""

    def read(self) -> Results:
        results: Results = {}
        for block in list(self._blocks):
            code = self._read(block, results)
            if code in _ILLEGAL and len(block.points) > 1:  # one bad address must not cost its neighbours
                readable = [point for point in block.points if not self._read(_block(point), results)]
                if readable:
                    rest = [point for point in block.points if point not in readable]
                    self._blocks.remove(block)
                    self._blocks += (
                        _blocks(readable) + [_block(point) for point in rest] if rest else map(_block, readable)
                    )
        return results

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        refused = {}
        for block in _blocks(raws):
            code = self._write(block, raws)
            one_by_one = code in _ILLEGAL and len(block.points) > 1
            for point in block.points:
                if point_code := self._write(_block(point), raws) if one_by_one else code:
                    refused[point] = _failed(point_code)
        return refused

    def _read(self, block: _Block, results: Results) -> int:
        """Read a block into ``results``, and return the Modbus exception code, or 0."""
        function, method = _READ[block.table]
        count = block.end - block.start
        reply = self._ask(function, method, block.start, count=count)
        if reply.isError():
            results.update(dict.fromkeys(block.points, _failed(reply.exception_code)))
            return reply.exception_code
        words = reply.bits if block.table in _BITS else reply.registers
        if len(words) != (count + -count % 8 if block.table in _BITS else count):
            raise ConnectionError("a reply has the wrong length")
        for point in block.points:
            single = _block(point)
            results[point] = _decode(point, words[single.start - block.start : single.end - block.start])
        return 0

    def _write(self, block: _Block, raws: Mapping[Point, float]) -> int:
        words: list[Any] = [word for point in block.points for word in _encode(point, raws[point])]
        one, many, method = (5, 15, "write_coil") if block.table == "coil" else (6, 16, "write_register")
        words = list(map(bool, words)) if block.table == "coil" else words
        reply = self._ask(one, method, block.start, words[0]) if len(words) == 1 else None
        if reply is None or (reply.isError() and reply.exception_code == 1):  # some devices lack the single write
            reply = self._ask(many, f"{method}s", block.start, words)
        if reply.isError():
            return reply.exception_code
        if reply.address != block.start:
            raise ConnectionError("a reply is for another address")
        return 0

    def _ask(self, function: int, method: str, *arguments: Any, **options: Any) -> Any:
        try:
            reply = getattr(self._client, method)(*arguments, device_id=self._unit, **options)
        except ConnectionException:
            raise ConnectionError("the connection was closed") from None
        except ModbusException:
            raise ConnectionError(f"no valid reply from unit {self._unit} within {self.timeout:g} s") from None
        if reply.function_code & 0x7F != function or (reply.isError() and not reply.exception_code):
            raise ConnectionError("a reply does not fit its request")
        return reply


class ModbusTcp(_Modbus):
    keys = ("unit", "type", "word_order")

    def configure(self) -> Location:
        self._host, self._port = host_and_port(self.spec.url, MODBUS_PORT)
        return Location(self._host, self._port, self._unit)

    def _connect(self, timeout: float) -> None:
        self._client = ModbusTcpClient(self._host, port=self._port, timeout=self.timeout, retries=0)
        self._client.socket = connection = socket.create_connection((self._host, self._port), timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        drop_unsent_on_close(connection)

    def close(self) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close()
        self._client = None


class ModbusRtu(_Modbus):
    keys = (*PORT_KEYS, *ModbusTcp.keys)

    def configure(self) -> Location:
        self._name, self._baud = port_name(self.spec.url), self.spec.baud or RTU_BAUD
        if not 1 <= self._unit <= 247:
            raise InputError("unit: on a serial line 0 addresses every device, and 248 up are reserved. Give 1 to 247.")
        self._quiet = max(QUIET_CHARACTERS * 11 / self._baud, SHORTEST_QUIET)
        return Location(None, self._name, self._unit)

    def _connect(self, timeout: float) -> None:
        """Open the port, ask once, and let late replies to older requests pass: a reply does not name its request."""
        self._client = ModbusSerialClient(self._name, baudrate=self._baud, timeout=self.timeout, retries=0)
        self._client.socket = port = open_port(self.spec, self._baud)
        self._read(self._blocks[0], {})
        deadline = monotonic() + timeout
        while monotonic() < deadline:
            sleep(max(self._quiet, self.timeout / 8))
            if not port.in_waiting:
                return
            port.reset_input_buffer()
        raise ConnectionError("the line is never quiet")

    def _ask(self, function: int, method: str, *arguments: Any, **options: Any) -> Any:
        sleep(self._quiet)
        return super()._ask(function, method, *arguments, **options)

    def close(self) -> None:
        if self._client is not None and self._client.socket is not None:
            close_port(self._client.socket)
        self._client = None


def _kind(point: Point) -> str:
    return "bool" if point.address.startswith(_BITS) else point.type or "uint16"


def _block(point: Point) -> _Block:
    table, _, start = point.address.partition(":")
    return _Block(table, int(start), int(start) + struct.calcsize(_FORMATS[_kind(point)]) // 2, [point])


def _blocks(points: Iterable[Point]) -> list[_Block]:
    """Group points into blocks. None spans a gap: a device may refuse to read it, and a write would change it."""
    blocks: list[_Block] = []
    for single in sorted(map(_block, points), key=lambda block: (block.table, block.start)):
        last = blocks[-1] if blocks else None
        if (
            last
            and last.table == single.table
            and single.start <= last.end
            and single.end - last.start <= LONGEST_BLOCK
        ):
            last.end = max(last.end, single.end)
            last.points += single.points
        else:
            blocks.append(single)
    return blocks


def _decode(point: Point, words: Sequence[int]) -> float:
    ordered = words[::-1] if point.word_order == "little" else words
    return struct.unpack(_FORMATS[_kind(point)], struct.pack(f">{len(words)}H", *ordered))[0]


def _encode(point: Point, raw: float) -> Sequence[int]:
    packed = struct.pack(_FORMATS[_kind(point)], raw)
    words = struct.unpack(f">{len(packed) // 2}H", packed)
    return words[::-1] if point.word_order == "little" else words


def _failed(code: int) -> Failed:
    return Failed(f"Modbus exception {code} ({_EXCEPTIONS.get(code, 'see the manual of the device')})")
