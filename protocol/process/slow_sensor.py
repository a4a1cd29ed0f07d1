"""Simulated sensors that report seldom or late. Plant files and a design's own checks use the same ones."""

from collections import deque
from collections.abc import Mapping
from copy import copy
from math import isnan, nan
from typing import NamedTuple, Self

_ROUNDING = 1e-6  # periods


class Timing(NamedTuple):
    """When a sensor reports, in periods."""

    interval: float = 1.0
    age: int = 0
    hold: bool = False  # whether it repeats its last reading until the next, in place of giving none

    @staticmethod
    def of(period: float, interval: float | None, age: float | None, hold: bool = False) -> "Timing":
        """Return the timing for an interval and an age in seconds, either of which may be None."""
        return Timing(max((interval or period) / period, 1.0), round((age or 0.0) / period), hold)


class SlowSensors:
    """Turns each step's true values into what the sensors report. The plant is taken to have rested before step 0.

    Attributes:
        ages: The age, in periods, of each slow or late reading that was new at the last step.
        latest: The last reading of each such sensor, however long ago it came.
    """

    def __init__(self, timings: Mapping[str, Timing]) -> None:
        self._timings = {name: timing for name, timing in timings.items() if timing.interval > 1 or timing.age}
        self._past = {name: deque[float](maxlen=timing.age + 1) for name, timing in self._timings.items()}
        self._k = -1
        self.ages: dict[str, int] = {}
        self.latest = dict.fromkeys(self._timings, nan)

    def read(self, values: dict[str, float]) -> dict[str, float]:
        """Go on by one step, and return its readings. ``values`` is not changed."""
        if not self._timings:
            return values
        self._k, self.ages, readings = self._k + 1, {}, dict(values)
        for name, (interval, age, hold) in self._timings.items():
            past = self._past[name]
            past.append(values[name])
            if (self._k + _ROUNDING) % interval < 1 and not isnan(past[0]):
                readings[name] = self.latest[name] = past[0]
                self.ages[name] = age
            else:
                readings[name] = self.latest[name] if hold else nan
        return readings

    def branch(self) -> Self:
        """Return a copy that goes on by itself."""
        other = copy(self)
        other._past, other.latest = {name: past.copy() for name, past in self._past.items()}, dict(self.latest)
        return other
