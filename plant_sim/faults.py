"""Deciding when a fault acts."""

from math import inf

import numpy as np

from plant_sim.spec import TIME_ROUNDING, Fault


class FaultTimer:
    """The times of one fault, in steps. Each timer has its own random stream, so that no fault shifts another."""

    def __init__(self, fault: Fault, period: float, seed: np.random.SeedSequence) -> None:
        self.fault = fault
        self._random = np.random.default_rng(seed)
        self._start = fault.start / period
        self._end = inf if fault.end is None else fault.end / period
        self._length = 1.0 if fault.duration is None else max(fault.duration / period, 1.0)
        self._episode_end = -inf
        if fault.rate is None and fault.duration is not None:
            self._end = min(self._end, self._start + self._length)

    def acts(self, k: int) -> bool:
        """Return whether the fault acts at step ``k``. Call it once a step."""
        if not self._start <= (step := k + TIME_ROUNDING) < self._end:
            return False
        if self.fault.rate is None:
            return True
        if step >= self._episode_end and self._random.random() < self.fault.rate:
            self._episode_end = k + self._length
        return step < self._episode_end
