"""Stopping an experiment when an output passes its ``trip`` or ``shutdown``, or loses its reading."""

from collections import Counter
from collections.abc import Mapping
from math import inf, isnan, nan
from typing import NamedTuple

from controller.problem.tables import Output
from controller.wording import quoted

MAX_BLIND_STEPS = 5
_SILENT_INTERVALS = 2  # of a slow sensor, on top of those steps, so that one reading may be lost

_NARROWER = "Lower --amplitude, or move --centre"


class Stop(NamedTuple):
    """Why an experiment ends."""

    cause: str
    shutdown: bool = False  # the plant must stay on its safe input
    alarm: bool = True  # the plant is not as it should be, so no input goes back to where it started


class Trips:
    """Watches each output that has a ``trip`` or a ``shutdown``. One may go ``blind`` steps without a reading."""

    def __init__(
        self,
        outputs: Mapping[str, Output],
        period: float = 1.0,
        blind: float = MAX_BLIND_STEPS,
        remedy: str = _NARROWER,
    ) -> None:
        self._period, self._most_blind, self._remedy = period, blind, remedy
        self._outputs = {name: y for name, y in outputs.items() if y.trip is not None or y.shutdown is not None}
        self._ranges: dict[str, tuple[float, float]] = {}
        self._blind: Counter[str] = Counter()

    def check(self, measured: Mapping[str, float]) -> Stop | None:
        """Return why to stop at this sample, if at all. A shutdown comes before any trip."""
        for name, output in self._outputs.items():
            if output.shutdown is not None:
                low, high = output.shutdown if isinstance(output.shutdown, tuple) else (-inf, output.shutdown)
                if (value := measured[name]) < low or value > high:
                    limit = f"its shutdown at {low if value < low else high:g}"
                    return Stop(f"{quoted(name)} = {value:g} is beyond {limit}. {self._remedy}", shutdown=True)
        causes = (self._trip(name, output, measured[name]) for name, output in self._outputs.items())
        return next((Stop(cause) for cause in causes if cause), None)

    def _trip(self, name: str, output: Output, value: float) -> str | None:
        if output.valid is not None and not output.valid[0] <= value <= output.valid[1]:
            low, high = self._ranges.get(name, (-inf, inf))
            value = nan if low < value < high else value  # beyond the trip, even a doubtful reading stops it
        self._blind[name] = self._blind[name] + 1 if isnan(value) else 0
        if self._blind[name] > self._most_blind + _SILENT_INTERVALS * (output.interval or 0.0) / self._period:
            guard = "shutdown" if output.trip is None else "trip"
            remedy = "Check its sensor" + ", or give it an `interval` if it reports seldom" * (output.interval is None)
            return f"{quoted(name)} has a {guard} but no reading for {self._blind[name]} steps. {remedy}"
        if isnan(value) or output.trip is None:
            return None
        first = name not in self._ranges
        low, high = self._ranges.setdefault(name, trip_range(output, value))
        if low < value < high:
            return None
        remedy = "Bring it back, or give trip = [low, high]" if first else self._remedy
        return f"{quoted(name)} = {value:g} is beyond its trip at {low if value <= low else high:g}. {remedy}"


def trip_range(output: Output, first_reading: float) -> tuple[float, float]:
    """Return the range inside a trip. One value is a ceiling unless plainly a floor: a hot rig must not be heated."""
    trip = output.trip
    assert trip is not None
    if isinstance(trip, tuple):
        return trip
    if output.max is not None and trip >= output.max:
        return -inf, trip
    if (output.min is not None and trip <= output.min) or trip < min(first_reading, 0.0):
        return trip, inf
    return -inf, trip
