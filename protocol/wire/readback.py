"""What a device's actuators did, from what was written to them and what the device reads back."""

from collections.abc import Mapping
from math import isfinite, isnan, nan

from protocol.wire.actuators import Actuators


class Readback:
    """Gives a sample's ``applied`` and ``held``, and keeps ``actuators`` told of where they stand."""

    def __init__(self, actuators: Actuators) -> None:
        self._actuators = actuators
        self._before, self._share, self._driven_elsewhere = actuators.held, 0.0, False

    def wrote(self, before: dict[str, float], share: float, driven_elsewhere: bool) -> None:
        """The inputs were ``before`` for that share of the period. In track the device may ignore the new ones."""
        self._before, self._share, self._driven_elsewhere = before, share, driven_elsewhere

    def skipped(self) -> None:
        """A whole period has passed since then."""
        self._share = 0.0

    def locate(
        self, applied: Mapping[str, float], held: Mapping[str, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The mean inputs of the last period, and the position of each actuator that has ended it elsewhere.

        One stands as last written, unless the device says otherwise, or reports a mean that is not between the last two
        values written: then something else has put it there.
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
