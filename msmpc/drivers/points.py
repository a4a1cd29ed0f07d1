"""A device's points: their addresses, and the conversion between raw numbers and the user's units."""

import struct
import sys
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, floor, inf

from controller.wording import toml_key
from msmpc.drivers.spec import SIGNAL_GROUPS, AddressTable, DeviceSpec, InputTable, SignalTable

MAX_AGE_PERIODS = 2.0  # a sensor that sends once a period may be a whole period late
ROUNDING = 1e-9  # of one count: 0.3 / 0.1 is 3
TEXT_DIGITS = 9  # all that a float32 holds, and short enough for a small board's line buffer

_FLOAT32_MAX = 3.4028234663852886e38
_INTEGERS = {
    "bool": (0, 1),
    **{f"uint{bits}": (0, 2**bits - 1) for bits in (8, 16, 32, 64)},
    **{f"int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
}
RANGES: dict[str, tuple[float, float]] = {
    **_INTEGERS,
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
    field: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    low: float = -inf
    high: float = inf
    max_age: float = inf  # seconds for which a message counts; infinite for a state, such as the mode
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
        if kind in _INTEGERS:
            low, high, raw = _whole_limit(low, ceil), _whole_limit(high, floor), round(raw)
        elif kind == "float32":
            low, high, raw = _float32(low, +1), _float32(high, -1), _float32(raw)
        elif kind == "text":
            raw = float(f"{raw:.{TEXT_DIGITS}g}")
        return min(max(raw, low), high) if low <= high else None


class Points:
    """The points of one device file, by signal name. ``read`` and ``written`` list those that each step uses."""

    def __init__(self, spec: DeviceSpec) -> None:
        def point(table: AddressTable, *key: str) -> Point:
            address = (toml_key(*key), table.address, table.type, table.word_order, table.field)
            if not isinstance(table, SignalTable):
                return Point(*address, optional=key == ("heartbeat",))
            max_age = table.max_age or MAX_AGE_PERIODS * spec.period
            if not isinstance(table, InputTable):
                return Point(*address, table.scale, table.offset, max_age=max_age)
            return Point(*address, table.scale, table.offset, *table.limits, max_age, optional=True)

        self.inputs, outputs, disturbances = (
            {name: point(table, group, name) for name, table in getattr(spec, group).items()} for group in SIGNAL_GROUPS
        )
        self.measured = outputs | disturbances
        self.readbacks = {
            name: self.inputs[name] if table.readback is True else point(table.readback, "inputs", name, "readback")
            for name, table in spec.inputs.items()
            if table.readback is not False
        }
        self.heartbeat = None if spec.heartbeat is None else point(spec.heartbeat, "heartbeat")
        self.mode = None if spec.mode is None else point(spec.mode, "mode")
        self.read = [*self.measured.values(), *self.readbacks.values(), *filter(None, [self.mode])]
        self.written = [*self.inputs.values(), *filter(None, [self.heartbeat])]


def _whole_limit(limit: float, inward: Callable[[float], int]) -> int:
    return round(limit) if abs(limit - round(limit)) <= ROUNDING else inward(limit)


def _float32(number: float, direction: int = 0) -> float:
    """Return the nearest float32; with a direction, the nearest above (+1) or below (-1)."""
    (nearest,) = struct.unpack("f", struct.pack("f", number))
    if (nearest - number) * direction >= 0:
        return nearest
    (bits,) = struct.unpack("I", struct.pack("f", nearest))
    return struct.unpack("f", struct.pack("I", bits + (1 if abs(nearest) < abs(number) else -1)))[0]
