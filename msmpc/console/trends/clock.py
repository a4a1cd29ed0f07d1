"""One time axis for a plant whose count of steps may begin anew."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.arrays import Indices, Mask

_LARGEST_JUMP = 2**31  # of k; a larger one is a restart


@dataclass
class PlantClock:
    """Counts the plant's periods as ticks. They are its own ``k`` at first, and run on through its restarts."""

    run: str | None = None
    k: int = 0
    tick: int = 0

    @property
    def offset(self) -> int:
        """The tick at which the present run of the plant had ``k = 0``."""
        return self.tick - self.k

    def advance(self, ks: Indices, restarted: Mask, first_run: str, last_run: str) -> Indices:
        """Return the ticks of one or more further steps. ``restarted`` flags those whose run is not the last one's."""
        if self.run is None:
            k = int(ks[0])
            self.run, self.k, self.tick = first_run, k - 1, (k if k < _LARGEST_JUMP else 0) - 1
        jumps = np.diff(ks, prepend=self.k)
        anew = restarted | (jumps < 1) | (jumps > _LARGEST_JUMP)
        anew[0] |= first_run != self.run
        ticks = self.tick + np.cumsum(np.where(anew, 1, jumps))
        self.run, self.k, self.tick = last_run, int(ks[-1]), int(ticks[-1])
        return ticks


def restarts(runs: Sequence[str]) -> Mask:
    """Flag each of some steps whose run of the plant is another than that of the step before it."""
    if runs.count(runs[0]) == len(runs):
        return np.zeros(len(runs), bool)
    return np.array([False, *(run != before for before, run in pairwise(runs))])
