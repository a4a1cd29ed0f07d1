"""Where Modbus points lie in a device's tables, and how their numbers are packed into registers."""

import re
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import isnan

from controller.wording import quoted
from msmpc.drivers.points import Point
from protocol.errors import InputError

BIT_TABLES = ("coil", "discrete")
LONGEST_BLOCK = 120  # registers or bits; a request may read 125 registers, and write 123
PLAUSIBLE = (1e-4, 1e7)  # sizes of a floating-point number that a sensor is likely to give

_ADDRESS = re.compile(r"(holding|input|coil|discrete):([0-9]{1,5})")
_FORMATS = {
    "bool": ">H",
    "uint16": ">H",
    "int16": ">h",
    "uint32": ">I",
    "int32": ">i",
    "uint64": ">Q",
    "int64": ">q",
    "float32": ">f",
    "float64": ">d",
}
_OTHER_ORDER = {None: "little", "big": "little", "little": "big"}


@dataclass
class RegisterBlock:
    """Points at neighbouring addresses of one unit, which one request can read or write."""

    unit: int
    table: str
    start: int
    end: int
    points: list[Point]

    def words_of(self, point: Point) -> slice:
        """Return which of the block's words a point takes."""
        own = block_of(point, self.unit)
        return slice(own.start - self.start, own.end - self.start)

    def split(self) -> list["RegisterBlock"]:
        """Return a block for each point. The bits of one register stay together."""
        parts: dict[tuple[int, int], RegisterBlock] = {}
        for point in self.points:
            own = block_of(point, self.unit)
            parts.setdefault((own.start, own.end), replace(own, points=[])).points.append(point)
        return list(parts.values())


def check_address(point: Point, written: bool) -> None:
    if not _ADDRESS.fullmatch(point.address) or (block := block_of(point, 0)).end > 2**16:
        raise InputError(
            f"{quoted(point.address)} is not a Modbus address. Give holding, input, coil or discrete, and a "
            'number from 0 to 65535: register 40011 is "holding:10".'
        )
    if written and block.table not in ("holding", "coil"):
        raise InputError(f"{quoted(point.address)} can only be read. Give a holding register or a coil.")
    for key in ("type", "bit", "byte_order"):
        if block.table in BIT_TABLES and getattr(point, key) is not None:
            raise InputError(f"{quoted(point.address)} is one bit. Remove `{key}`, or give a register.")
    if point.bit is not None and point.type:
        raise InputError(f"`bit` takes one bit of the register {quoted(point.address)}. Remove `type`.")


def kind_of(point: Point) -> str:
    return "bool" if point.address.startswith(BIT_TABLES) or point.bit is not None else point.type or "uint16"


def block_of(point: Point, default_unit: int) -> RegisterBlock:
    table, _, start = point.address.partition(":")
    end = int(start) + struct.calcsize(_FORMATS[kind_of(point)]) // 2
    return RegisterBlock(default_unit if point.unit is None else point.unit, table, int(start), end, [point])


def blocks_of(points: Iterable[Point], default_unit: int) -> list[RegisterBlock]:
    """Group points into blocks. None spans a gap: a device may refuse to read it, and a write would change it."""
    blocks: list[RegisterBlock] = []
    for single in sorted((block_of(p, default_unit) for p in points), key=lambda b: (b.unit, b.table, b.start)):
        last = blocks[-1] if blocks else None
        if (
            last
            and (last.unit, last.table) == (single.unit, single.table)
            and single.start <= last.end
            and single.end - last.start <= LONGEST_BLOCK
        ):
            last.end = max(last.end, single.end)
            last.points += single.points
        else:
            blocks.append(single)
    return blocks


def decode(point: Point, words: Sequence[int]) -> float:
    ordered = _reordered(point, words)
    number = struct.unpack(_FORMATS[kind_of(point)], struct.pack(f">{len(words)}H", *ordered))[0]
    return number if point.bit is None else number >> point.bit & 1


def encode(point: Point, raw: float, before: Sequence[int] = (0,)) -> list[int]:
    """Return the words of a raw number. One bit of a register leaves the others as they were ``before``."""
    if point.bit is not None:
        raw = _reordered(point, before)[0] & ~(1 << point.bit) | int(raw) << point.bit
    packed = struct.pack(_FORMATS[kind_of(point)], raw)
    return _reordered(point, struct.unpack(f">{len(packed) // 2}H", packed))


def order_hint(point: Point, raw: float) -> str:
    """Return a hint if a number of several registers looks more likely in another order of words or bytes."""
    if len(words := encode(point, raw)) == 1:
        return ""
    word, byte = ({key: _OTHER_ORDER[getattr(point, key)]} for key in ("word_order", "byte_order"))
    if isnan(raw):
        return f'if the device shows a number, try word_order = "{word["word_order"]}"'
    hints = []
    for change in (first | second for second, first in product(({}, byte), ({}, word))):
        other = decode(replace(point, **change), words)  # type: ignore[arg-type]
        if kind_of(point).startswith("float"):
            likely = not PLAUSIBLE[0] <= abs(raw) <= PLAUSIBLE[1] and PLAUSIBLE[0] <= abs(other) <= PLAUSIBLE[1]
        else:  # the high word of a count is usually the small one; swapped bytes cannot be told
            is_smaller = abs(other) < 2**16 or abs(raw) > 100 * abs(other)
            likely = change == word and abs(raw) >= 2**16 and is_smaller
        if likely:
            keys = " with ".join(f'{key} = "{order}"' for key, order in change.items())
            hints.append(f"{keys} gives {point.value(other):.7g}")
    return f"the byte or word order looks wrong: {'; '.join(hints)}" if hints else ""


def _reordered(point: Point, words: Sequence[int]) -> list[int]:
    """Turn words in the device's order into big-endian ones, or back."""
    swapped = [word >> 8 | (word & 0xFF) << 8 if point.byte_order == "little" else word for word in words]
    return swapped[::-1] if point.word_order == "little" else swapped
