"""Foreseeing when the plant's next sample will come."""

from collections import deque
from math import inf

# Near that time the loop wakes often, since a wait that ends late is the only sign that the process was paused.
SHORTEST_WAIT = 1e-3
_LEAD = 2e-3  # before the sample, at which the last long wait ends. That leaves time for housekeeping
_REMEMBERED = 9  # intervals, whose median a late sample or a pause of the plant does not move


class Cadence:
    """Follows the samples' times by ``perf_counter``. They need not keep the period, since a plant may be sped up."""

    def __init__(self) -> None:
        self.interval = 0.0  # seconds from one step to the next, lately
        self.due = inf  # when the next sample should come
        self._last = -inf
        self._intervals: deque[float] = deque(maxlen=_REMEMBERED)

    def note(self, received: float, steps: int) -> float:
        """Take note of a sample ``steps`` after the last, or 0 of a new run. Return how long the first was overdue."""
        overdue = max(received - self.due, 0.0) if steps and self.interval else 0.0
        if steps:
            self._intervals.append((received - self._last) / steps)
            self.interval = sorted(self._intervals)[len(self._intervals) // 2]
        self._last, self.due = received, received + self.interval
        return overdue

    def timeout(self, now: float, longest: float) -> float:
        """Return how long to wait for the next sample before looking up, at most ``longest``."""
        left = self.due - now
        if left > _LEAD + SHORTEST_WAIT:
            return min(left - _LEAD, longest)
        return min(max(left, 0.0) + max(SHORTEST_WAIT, -left / 2), longest)
