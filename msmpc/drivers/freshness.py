"""Telling an output's new readings from those that the controller has already been given."""

from collections.abc import Mapping
from time import monotonic
from typing import NamedTuple

from controller.decision import Patience
from msmpc.drivers.actuator import Reading
from msmpc.drivers.driver import Driver


class SortedReadings(NamedTuple):
    """The arguments of ``PlantLink.exchange`` that hold readings."""

    measured: dict[str, float | None]
    age: dict[str, float]
    last: dict[str, float]


class Freshness:
    """Hands each reading of an output on once. A disturbance holds for as long as its reading is valid."""

    def __init__(self, driver: Driver) -> None:
        self._points, self._outputs, self._period = driver.points.measured, driver.spec.outputs, driver.spec.period
        self._handed_on: dict[str, float] = {}  # the time of each output's last reading

    def sort(self, readings: Mapping[str, Reading]) -> SortedReadings:
        result = SortedReadings(dict.fromkeys(self._points), {}, {})
        for name, (value, at) in readings.items():
            if name not in self._outputs:
                result.measured[name] = value
            elif at != self._handed_on.get(name):
                result.measured[name], self._handed_on[name] = value, at
                # A wait of under a period is in every log too, and must not replace the age that the design knows.
                if (age := monotonic() - at) >= self._period:
                    result.age[name] = age
            elif self._points[name].max_age > Patience().blind * self._period:
                result.last[name] = value  # a gap this long would blind a design that expects a reading at each step
        return result
