"""One time axis for a plant whose count of steps may begin anew."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices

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

    def advance(self, runs: Sequence[str], ks: Sequence[int]) -> Indices:
        """Return the ticks of further steps, of which there must be one or more."""
        if self.run is None:
            self.run, self.k, self.tick = runs[0], ks[0] - 1, (ks[0] if ks[0] < _LARGEST_JUMP else 0) - 1
        jumps = np.diff(np.array([self.k, *ks], np.int64))
        restarts = (jumps < 1) | (jumps > _LARGEST_JUMP)
        if runs.count(self.run) < len(runs):
            restarts |= np.array([run != before for run, before in zip(runs, [self.run, *runs], strict=False)])
        ticks = self.tick + np.cumsum(np.where(restarts, 1, jumps))
        self.run, self.k, self.tick = runs[-1], ks[-1], int(ticks[-1])
        return ticks
