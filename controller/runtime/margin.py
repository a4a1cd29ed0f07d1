"""The adaptive margin: a limit that is broken more often than promised is tightened until it no longer is.

``margin <- clip(margin + gain * (violated - (1 - p)), 0, cap)``. While the margin stays below its cap, the violations
of a run exceed their share by at most ``cap / gain``, however long it is and whatever the plant does.
"""

from collections.abc import Mapping, Sequence
from math import isfinite, sqrt
from operator import mul

from controller.design import TightenedLimit
from controller.limits import ChanceLimit, width

GAIN = 0.1  # deviations of the one-step prediction
CAP = 6.0  # deviations of the least certain prediction


def is_violated(limit: ChanceLimit, measured: Mapping[str, float]) -> bool | None:
    """None where a reading is missing."""
    total = 0.0
    for name, coefficient in limit.coefficients.items():
        total += coefficient * measured[name]
    return not limit.low <= total <= limit.high if isfinite(total) else None


class Margins:
    """``scaled`` has one margin a limit, in the units of its normal; ``physical`` names them in the user's."""

    def __init__(self, limits: Sequence[TightenedLimit], horizon: int) -> None:
        plain = tuple(item.limit for item in limits)
        gains = [GAIN * sqrt(item.rows[0].noise) for item in limits]
        caps = [
            min(CAP * sqrt(max(row.noise for row in item.rows)), width(item.limit, plain) / item.unit / 2)
            for item in limits
        ]
        self._rules = [
            (gain * limit.probability, gain * (1 - limit.probability), cap)
            for limit, gain, cap in zip(plain, gains, caps, strict=True)
        ]
        self._units = {item.limit.name: item.unit for item in limits}
        self._horizon = horizon
        self.reset()

    def reset(self) -> None:
        self.scaled, self.physical = [0.0] * len(self._rules), dict.fromkeys(self._units, 0.0)
        self._streaks = [self._horizon] * len(self._rules)  # violations in a row; the time before the start counts

    def adapt(self, violated: Sequence[bool | None], struggling: bool) -> bool:
        """Whether a margin changed. ``struggling``: the last plan could not keep the limits, so more would wind up."""
        scaled = self.scaled.copy()
        for place, (up, down, cap) in enumerate(self._rules):
            if violated[place]:
                self._streaks[place] += 1
                if not (struggling and self._streaks[place] > self._horizon):
                    scaled[place] = min(scaled[place] + up, cap)
            elif violated[place] is not None:
                self._streaks[place] = 0
                scaled[place] = scaled[place] - down if scaled[place] > down else 0.0
        if scaled == self.scaled:
            return False
        self.scaled = scaled
        self.physical = dict(zip(self._units, map(mul, self._units.values(), scaled), strict=True))
        return True
