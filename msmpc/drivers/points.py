"""A device's points: their addresses, and the conversion between raw numbers and the user's units."""

import struct
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, floor, inf

from controller.wording import toml_key
from msmpc.drivers.spec import SIGNAL_GROUPS, AddressTable, DeviceSpec, InputTable, SignalTable

MAX_AGE_PERIODS = 2.0  # a sensor that sends once a period may be a whole period late
ROUNDING = 1e-9  # of one count: 0.3 / 0.1 is 3
TEXT_DIGITS = 9  # all that a float32 holds, and short enough for a small board's line buffer

_FLOAT32_MAX = 3.4028234663852886e38
INTEGERS = {
    "bool": (0, 1),
    **{f"uint{bits}": (0, 2**bits - 1) for bits in (8, 16, 32, 64)},
    **{f"int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
}
RANGES: dict[str, tuple[float, float]] = {
    **INTEGERS,
    "float32": (-_FLOAT32_MAX, _FLOAT32_MAX),
    "float64": (-sys.float_info.max, sys.float_info.max),
    "text": (-sys.float_info.max, sys.float_info.max),
}


@dataclass(frozen=True, eq=False)
class Point:
    """One number in the device."""

    key: str  # the name of its table in the device file
    address: str
    type: str | None = None
    word_order: str | None = None
    byte_order: str | None = None
    bit: int | None = None
    unit: int | None = None
    field: str | None = None
    words: tuple[str | int, str | int] | None = None  # what stands for 0 and for 1
    scale: float = 1.0
    offset: float = 0.0
    low: float = -inf
    high: float = inf
    max_age: float = inf  # seconds for which a message is current
    has_max_age: bool = False  # the device file gives it
    state: bool = False  # a message holds until the next, and a retained one counts
    optional: bool = False  # the device need not offer it for reading

    def value(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def raw(self, value: float, kind: str) -> float | None:
        """Return the raw number of this kind that is nearest to ``value`` within the limits, or None if none fits."""
        low, high = sorted((limit - self.offset) / self.scale for limit in (self.low, self.high))
        low, high = max(low, RANGES[kind][0]), min(high, RANGES[kind][1])
        if low > high + ROUNDING:
            return None
        raw = min(max((value - self.offset) / self.scale, low), high)
        if kind in INTEGERS:
            low, high, raw = _whole_limit(low, ceil), _whole_limit(high, floor), round(raw)
        elif kind == "float32":
            low, high, raw = _float32(low, +1), _float32(high, -1), _float32(raw)
        elif kind == "text":
            raw = float(f"{raw:.{TEXT_DIGITS}g}")
        return min(max(raw, low), high) if low <= high else None


class Points:
    """The points of one device file, by signal name. ``read`` and ``written`` list those that each step uses."""

    def __init__(self, spec: DeviceSpec) -> None:
        self.inputs, outputs, disturbances = (
            {name: _point(spec, table, group, name) for name, table in getattr(spec, group).items()}
            for group in SIGNAL_GROUPS
        )
        self.measured = outputs | disturbances
        self.readbacks: dict[str, Point] = {}
        for name, table in spec.inputs.items():
            if table.readback is True:
                self.readbacks[name] = self.inputs[name]
            elif table.readback is not False:
                point, own = _point(spec, table.readback, "inputs", name, "readback"), self.inputs[name]
                unit = own.unit if point.unit is None else point.unit
                self.readbacks[name] = replace(point, unit=unit, words=point.words or own.words)
        self.heartbeat = None if spec.heartbeat is None else _point(spec, spec.heartbeat, "heartbeat")
        self.mode = None if spec.mode is None else _point(spec, spec.mode, "mode")
        self.read = [*self.measured.values(), *self.readbacks.values(), *filter(None, [self.mode])]
        self.written = [*self.inputs.values(), *filter(None, [self.heartbeat])]


def _point(spec: DeviceSpec, table: AddressTable, *key: str) -> Point:
    words = None if table.off is None or table.on is None else (table.off, table.on)
    form = table.type, table.word_order, table.byte_order, table.bit, table.unit, table.field, words
    point = Point(toml_key(*key), table.address, *form)
    if not isinstance(table, SignalTable):
        return replace(point, state=True, optional=key == ("heartbeat",))
    max_age, has_max_age = table.max_age or MAX_AGE_PERIODS * spec.period, table.max_age is not None
    point = replace(point, scale=table.scale, offset=table.offset, max_age=max_age, has_max_age=has_max_age)
    point = replace(point, state=key[0] == "inputs" and not has_max_age)
    if isinstance(table, InputTable):
        return replace(point, low=table.limits[0], high=table.limits[1], optional=True)
    return point


def _whole_limit(limit: float, inward: Callable[[float], int]) -> int:
    return round(limit) if abs(limit - round(limit)) <= ROUNDING else inward(limit)


def _float32(number: float, direction: int = 0) -> float:
    """Return the nearest float32; with a direction, the nearest above (+1) or below (-1)."""
    (nearest,) = struct.unpack("f", struct.pack("f", number))
    if (nearest - number) * direction >= 0:
        return nearest
    (bits,) = struct.unpack("I", struct.pack("f", nearest))
    return struct.unpack("f", struct.pack("I", bits + (1 if abs(nearest) < abs(number) else -1)))[0]
