"""Working out what a device's actuators did, from what was written to them and what the device reads back."""

from collections.abc import Mapping
from math import isfinite, isnan, nan

from protocol.wire.actuators import Actuators


class Readback:
    """Works out a sample's ``applied`` and ``held``, and tells ``actuators`` where they stand."""

    def __init__(self, actuators: Actuators) -> None:
        self._actuators = actuators
        self._before, self._share, self._driven_elsewhere = actuators.held, 0.0, False

    def wrote(self, before: dict[str, float], share: float, driven_elsewhere: bool) -> None:
        """Record a write, ``share`` of a period after the sample. In track, the device may ignore what is written."""
        self._before, self._share, self._driven_elsewhere = before, share, driven_elsewhere

    def skipped(self) -> None:
        """Record that the last write has been in force for a whole period."""
        self._share = 0.0

    def locate(
        self, applied: Mapping[str, float], held: Mapping[str, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """Return the mean inputs of the last period, and the position of each actuator that ended it elsewhere.

        An actuator stands where it was last written, unless the device says otherwise. If the device reports a mean
        that is not between the last two values written, something else has moved the actuator there.
        """
        means, positions = dict(applied), {}
        for name in self._actuators.names:
            written = self._actuators.held.get(name, nan)
            before, mean, position = self._before.get(name, written), applied.get(name, nan), held.get(name, nan)
            if not isfinite(position):
                explained = not self._driven_elsewhere and (mean - before) * (mean - written) <= 0.0
                position = written if explained or not isfinite(mean) else mean
            if not isfinite(mean):
                unknown = self._driven_elsewhere or isnan(before)
                means[name] = position if unknown else position + self._share * (before - position)
            positions[name] = position
        self._actuators.observe(positions)
        return means, {name: value for name, value in self._actuators.held.items() if value != means[name]}
