"""When an experiment must stop because of what its outputs read."""

from collections import Counter
from collections.abc import Mapping
from math import inf, isnan, nan

from controller.problem.tables import Output
from controller.wording import quoted

MAX_BLIND_STEPS = 5


class Trips:
    """Watches each output that has a ``trip``."""

    def __init__(self, outputs: Mapping[str, Output]) -> None:
        self._outputs = {name: output for name, output in outputs.items() if output.trip is not None}
        self._ranges: dict[str, tuple[float, float]] = {}
        self._blind: Counter[str] = Counter()

    def cause(self, measured: Mapping[str, float]) -> str | None:
        """Why to stop at this sample, if at all."""
        for name, output in self._outputs.items():
            value = measured[name]
            if output.valid is not None and not output.valid[0] <= value <= output.valid[1]:
                low, high = self._ranges.get(name, (-inf, inf))
                value = nan if low < value < high else value  # beyond the trip, even a doubtful reading stops it
            self._blind[name] = self._blind[name] + 1 if isnan(value) else 0
            if self._blind[name] > MAX_BLIND_STEPS:
                return f"{quoted(name)} has a trip but no reading for {self._blind[name]} steps. Check its sensor"
            if isnan(value):
                continue
            first = name not in self._ranges
            low, high = self._ranges.setdefault(name, _allowed_range(output, value))
            if not low < value < high:
                remedy = "Bring it back, or give trip = [low, high]" if first else "Lower --amplitude, or move --centre"
                return f"{quoted(name)} = {value:g} is beyond its trip at {low if value <= low else high:g}. {remedy}"
        return None


def _allowed_range(output: Output, first_reading: float) -> tuple[float, float]:
    """A single value is a ceiling unless it is plainly a floor: a rig that starts too hot must not be heated."""
    trip = output.trip
    assert trip is not None
    if isinstance(trip, tuple):
        return trip
    if output.max is not None and trip >= output.max:
        return -inf, trip
    if (output.min is not None and trip <= output.min) or trip < min(first_reading, 0.0):
        return trip, inf
    return -inf, trip
