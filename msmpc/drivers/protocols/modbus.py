"""Modbus TCP and RTU, through pymodbus."""

import socket
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from math import inf
from time import monotonic, sleep
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU, bit_message, register_message

from msmpc.drivers.driver import (
    Driver,
    Failed,
    Location,
    Results,
    Silent,
    SlotPath,
    drop_unsent_on_close,
    host_and_port,
)
from msmpc.drivers.points import Point
from msmpc.drivers.protocols import registers
from msmpc.drivers.protocols.ports import PORT_KEYS, close_port, open_port, port_name
from msmpc.drivers.protocols.registers import BIT_TABLES, RegisterBlock, block_of, blocks_of
from msmpc.drivers.protocols.rtu_line import RtuLine
from protocol.errors import InputError

MODBUS_PORT, RTU_BAUD, DEFAULT_UNIT = 502, 19_200, 1
BOOT_SECONDS = 2.0  # for a board that resets when its port is opened
# A reply is overdue after this many times the slowest recent one, but not before this share of the period.
OVERDUE_FACTOR, OVERDUE_SHARE = 4.0, 0.125
SLOWEST_DECAY = 0.9  # at each reply, so that one stall is forgotten

_READ: dict[str, Any] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_WRITE = {  # for one word, and for several
    "coil": (bit_message.WriteSingleCoilRequest, bit_message.WriteMultipleCoilsRequest),
    "holding": (register_message.WriteSingleRegisterRequest, register_message.WriteMultipleRegistersRequest),
}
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
_UNSUPPORTED = (*_ILLEGAL, 4)  # what devices answer to a function that they lack


class _Modbus(Driver):
    """What both transports share. A unit that falls silent does not cost the readings of the others."""

    keys: tuple[str, ...] = ("unit", "type", "word_order", "byte_order", "bit")
    _silence: type[Exception]  # what is raised when nothing replies

    def _configure_units(self) -> int:
        """Set up what is learnt about the units, and return the default one."""
        self._unit = DEFAULT_UNIT if self.spec.unit is None else self.spec.unit
        self._silent: set[int] = set()  # units that did not answer the last read
        self._slowest: dict[tuple[int, int], float] = {}  # seconds of a recent reply, by unit and function
        self._failures: dict[tuple[int, int], float] = defaultdict(float)  # of a write function; -inf once it worked
        self._unanswered: dict[Point, float] = defaultdict(lambda: -inf)  # when a write last got no reply
        return self._unit

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        registers.check_address(point, written)
        block = block_of(point, self._unit)
        bit = () if point.bit is None else (point.bit ^ 8 * (point.byte_order == "little"),)
        return [(block.table, number, *bit) for number in range(block.start, block.end)]

    def kind(self, point: Point) -> str:
        return registers.kind_of(point)

    def remark(self, point: Point, raw: float) -> str:
        return registers.order_hint(point, raw)

    def open(self, timeout: float) -> None:
        self._blocks = blocks_of(self.to_read, self._unit)
        self._connect(timeout)

    @abstractmethod
    def _connect(self, timeout: float) -> None:
        """Open the socket or port. That is done here, since pymodbus does not report why it cannot."""

    @abstractmethod
    def _exchange(self, request: ModbusPDU, timeout: float, overdue: float) -> tuple[Any, float]:
        """Return the reply to a request and when that was sent, or raise ``Silent`` after ``timeout`` seconds."""

    def read(self) -> Results:
        results: Results = {}
        silent: dict[int, Failed] = {}
        for block in list(self._blocks):
            if block.unit not in silent:
                try:
                    self._read_points(block, results)
                except Silent as error:
                    silent[block.unit] = Failed(str(error))
            if block.unit in silent:
                results.update(dict.fromkeys(block.points, silent[block.unit]))
        self._silent = set(silent)
        if not self._answering():
            raise self._silence(next(iter(silent.values())).cause)
        return results

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        refused = {}
        # A write that gets no reply ends the call, so it goes last the next time.
        for block in sorted(blocks_of(raws, self._unit), key=lambda b: max(self._unanswered[p] for p in b.points)):
            if block.unit in self._silent:  # it may act on its backlog when it wakes
                refused.update(dict.fromkeys(block.points, Failed(f"unit {block.unit} does not answer")))
                continue
            try:
                code = self._write(block, raws)
                parts = block.split() if code in _ILLEGAL else [block]
                for part in parts:
                    if part_code := self._write(part, raws) if len(parts) > 1 else code:
                        refused.update(dict.fromkeys(part.points, _failed(part_code)))
            except (Silent, OSError) as error:
                self._unanswered.update(dict.fromkeys(block.points, monotonic()))
                raise self._silence(str(error)) if isinstance(error, Silent) else error from None
        return refused

    def _answering(self) -> set[int]:
        return {block.unit for block in self._blocks} - self._silent

    def _read_points(self, block: RegisterBlock, results: Results) -> None:
        """Read a block. If it is refused, read its points singly, so that a bad address costs only itself."""
        if self._read(block, results) in _ILLEGAL and len(parts := block.split()) > 1:
            refused = [part for part in parts if self._read(part, results)]
            if readable := [point for part in parts if part not in refused for point in part.points]:
                self._blocks.remove(block)
                self._blocks += blocks_of(readable, self._unit) + refused if refused else parts

    def _read(self, block: RegisterBlock, results: Results) -> int:
        """Read a block into ``results``, and return the Modbus exception code, or 0."""
        code, words = self._read_words(block)
        for point in block.points:
            results[point] = _failed(code) if code else registers.decode(point, words[block.words_of(point)])
        return code

    def _read_words(self, block: RegisterBlock) -> tuple[int, list[int]]:
        count, is_bits = block.end - block.start, block.table in BIT_TABLES
        reply = self._ask(_READ[block.table](dev_id=block.unit, address=block.start, count=count))
        if reply.isError():
            return reply.exception_code, []
        words = reply.bits if is_bits else reply.registers
        if len(words) != (count + -count % 8 if is_bits else count):
            raise ConnectionError("a reply has the wrong length")
        return 0, words

    def _write(self, block: RegisterBlock, raws: Mapping[Point, float]) -> int:
        """Write a block, and return the Modbus exception code, or 0.

        Many devices lack one of the two write functions, and show it by any exception, by silence or by hanging up.
        So the one that has failed less is tried first.
        """
        has_bits = any(point.bit is not None for point in block.points)
        code, words = self._read_words(block) if has_bits else (0, [0] * (block.end - block.start))
        if code:
            return code
        for point in block.points:
            place = block.words_of(point)
            words[place] = registers.encode(point, raws[point], words[place])
        single, multiple = _WRITE[block.table]
        forms: list[Any] = [single, multiple] if len(words) == 1 else [multiple, single]
        if any(part.end - part.start > 1 for part in block.split()):  # half a number must never be in force
            forms = [multiple]
        codes = []
        for form in sorted(forms, key=lambda form: max(self._failures[block.unit, form.function_code], 0)):
            self._failures[block.unit, form.function_code] += 1
            if not (code := self._write_words(form, block, words, one_by_one=form is single)):
                self._failures[block.unit, form.function_code] = -inf
                return 0
            codes.append(code)
            if code not in _UNSUPPORTED:
                break
        return max(codes)  # "illegal function" says the least

    def _write_words(self, form: Any, block: RegisterBlock, words: Sequence[int], one_by_one: bool) -> int:
        for offset, part in enumerate([[word] for word in words] if one_by_one else [list(words)]):
            values = {"bits": list(map(bool, part))} if block.table == "coil" else {"registers": part}
            reply = self._ask(form(dev_id=block.unit, address=block.start + offset, count=len(part), **values))
            if reply.isError():
                return reply.exception_code
            if reply.address != block.start + offset:
                raise ConnectionError("a reply is for another address")
        return 0

    def _ask(self, request: ModbusPDU) -> Any:
        unit, function = key = request.dev_id, request.function_code
        timeout, slowest = self.timeout, self._slowest.get(key)
        overdue = max(OVERDUE_FACTOR * (slowest or 0.0), OVERDUE_SHARE * self.spec.period)
        if unit in self._silent and self._answering():  # leave the others their share of the period
            timeout = min(timeout, 2 * overdue)
        try:
            reply, sent_at = self._exchange(
                request, timeout, inf if slowest is None or unit in self._silent else overdue
            )
        except Silent:
            raise Silent(f"no valid reply from unit {unit} to function {function} within {timeout:g} s") from None
        if reply.function_code & 0x7F != function or (reply.isError() and not reply.exception_code):
            raise ConnectionError("a reply does not fit its request")
        self._slowest[key] = max(monotonic() - sent_at, SLOWEST_DECAY * (slowest or 0.0))
        return reply


class ModbusTcp(_Modbus):
    _silence = ConnectionError
    _client: Any = None

    def configure(self) -> Location:
        self._host, self._port = host_and_port(self.spec.url, MODBUS_PORT)
        return Location(self._host, self._port, self._configure_units())

    def _connect(self, timeout: float) -> None:
        self._client = ModbusTcpClient(self._host, port=self._port, timeout=self.timeout, retries=0)
        self._client.socket = connection = socket.create_connection((self._host, self._port), timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        drop_unsent_on_close(connection)

    def _exchange(self, request: ModbusPDU, timeout: float, overdue: float) -> tuple[Any, float]:
        self._client.comm_params.timeout_connect = self._client.transaction.comm_params.timeout_connect = timeout
        sent_at = monotonic()
        try:
            return self._client.execute(False, request), sent_at
        except ConnectionException:
            raise ConnectionError("the connection was closed") from None
        except ModbusException:
            raise Silent from None

    def close(self) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close()
        self._client = None


class ModbusRtu(_Modbus):
    keys = (*PORT_KEYS, *_Modbus.keys)
    _silence = Silent  # the port stays open, since opening it again would reset a board
    _line: RtuLine | None = None

    def configure(self) -> Location:
        units = {"unit": self._configure_units()}
        units |= {f"{p.key}.unit": p.unit for p in (*self.points.written, *self.to_read) if p.unit is not None}
        for key in (key for key, unit in units.items() if not 1 <= unit <= 247):
            raise InputError(
                f"{key}: on a serial line 0 addresses every device, and 248 up are reserved. Give 1 to 247."
            )
        return Location(None, port_name(self.spec.url), self._unit)

    def _connect(self, timeout: float) -> None:
        self._line, booted = RtuLine(open_port(self.spec, RTU_BAUD)), monotonic() + BOOT_SECONDS
        try:
            self._read_words(self._blocks[0])
        except Silent:  # further requests could keep a board in its boot loader
            sleep(max(booted - monotonic(), 0.0))

    def read(self) -> Results:
        try:
            return super().read()
        except Silent as error:
            if self._slowest:
                raise
            form = f"{self.spec.baud or RTU_BAUD} baud and parity {self.spec.parity or 'none'}"
            raise Silent(f"{error}, at {form}; many devices come set to even parity") from None

    def _exchange(self, request: ModbusPDU, timeout: float, overdue: float) -> tuple[Any, float]:
        assert self._line is not None
        return self._line.ask(request, timeout, overdue), self._line.sent_at

    def close(self) -> None:
        if self._line is not None:
            close_port(self._line.port)
        self._line = None


def _failed(code: int) -> Failed:
    return Failed(f"Modbus exception {code} ({_EXCEPTIONS.get(code, 'see the manual of the device')})")
