"""Ticks on an absolute schedule."""

from collections.abc import Callable
from time import perf_counter, sleep

LATE_FRACTION = 0.5  # of the interval
STOP_CHECK_SECONDS = 0.1


class Clock:
    """Ticks every ``interval`` seconds from its first tick, so that errors do not add up.

    A tick that is late by less than an interval, or than ``catch_up`` seconds, leaves the schedule as it is. After a
    longer stall the ticks that were missed are skipped, not made up for in a burst.
    """

    def __init__(self, interval: float, *, catch_up: float = 0.0, busy_poll: bool = False) -> None:
        self.interval = interval
        self.late_ticks = 0
        self.lateness = 0.0  # of the last tick, in seconds
        self.due = 0.0  # perf_counter() of the next tick
        self._catch_up = max(catch_up, interval)
        self._busy_poll = busy_poll

    def tick(self, stopped: Callable[[], bool] = lambda: False) -> int:
        """Wait for the next tick, or until ``stopped()``. Return how many ticks were skipped."""
        now = perf_counter()
        if not self.due:
            self.due = now
        while now < self.due:
            if stopped():
                return 0
            # Even a busy loop must release the GIL, or the log's thread takes it at a bad moment.
            sleep(0.0 if self._busy_poll else min(self.due - now, STOP_CHECK_SECONDS))
            now = perf_counter()
        self.lateness = now - self.due
        self.late_ticks += self.lateness > LATE_FRACTION * self.interval
        skipped = int(self.lateness / self.interval) if self.lateness >= self._catch_up else 0
        self.due += (skipped + 1) * self.interval
        return skipped
