"""Stretches of a run's periods, on one count that runs on through gaps and restarts."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Indices
from msmpc.reports.run.data import Flags, RunData


class Episodes(NamedTuple):
    """Stretches of periods, in order and apart from each other."""

    start: Indices  # in the run's ``periods``
    stop: Indices  # the period after the last
    k: Indices  # the plant's own number of the first

    @staticmethod
    def where(flags: Flags, periods: Indices, k: Indices) -> "Episodes":
        """Return the streaks of flagged steps. A streak goes on across periods that have no step."""
        first, beyond = streaks(flags)
        return Episodes(periods[first], periods[beyond - 1] + 1, k[first])

    @staticmethod
    def of_steps(run: RunData, flags: Flags) -> "Episodes":
        return Episodes.where(flags, run.periods, run.k)

    @property
    def lengths(self) -> Indices:
        return self.stop - self.start

    def only(self, chosen: Flags) -> "Episodes":
        return Episodes(self.start[chosen], self.stop[chosen], self.k[chosen])

    def latest(self, first: Indices, last: Indices) -> Indices:
        """Return the place of the latest episode that overlaps each range of periods, or -1 where none does."""
        places = np.searchsorted(self.start, last, side="right") - 1
        return np.where(np.append(self.stop, np.iinfo(np.int64).min)[places] > first, places, -1)

    def covers(self, periods: Indices, after: int = 0) -> Flags:
        """Flag the periods that lie in an episode, or up to so many ``after`` one."""
        return self.latest(periods - after, periods) >= 0


def streaks(flags: Flags) -> tuple[Indices, Indices]:
    """Return the place at which each streak of flags begins, and the place after its end."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def whole_streaks(flags: Flags, marks: Flags) -> Flags:
    """Keep only those streaks of flags in which a step is marked."""
    numbers = np.cumsum(np.diff(flags, prepend=False) & flags) * flags
    return flags & np.isin(numbers, numbers[marks])
