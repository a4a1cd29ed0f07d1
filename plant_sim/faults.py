"""Deciding which faults act at each step."""

from collections.abc import Sequence
from math import inf

import numpy as np

from plant_sim.spec import TIME_ROUNDING, Fault


class FaultTimetable:
    """The times of all faults. Call ``active`` once a step. Each has its own random stream, so none shifts another."""

    def __init__(self, faults: Sequence[Fault], period: float, seed: np.random.SeedSequence) -> None:
        self._timers = [_Timer(*pair, period) for pair in zip(faults, seed.spawn(len(faults)), strict=True)]

    def active(self, k: int) -> list[Fault]:
        return [timer.fault for timer in self._timers if timer.acts(k + TIME_ROUNDING)]


class _Timer:
    """The times of one fault, counted in steps."""

    def __init__(self, fault: Fault, seed: np.random.SeedSequence, period: float) -> None:
        self.fault = fault
        self._random = np.random.default_rng(seed)
        self._start = fault.start / period
        self._end = inf if fault.end is None else fault.end / period
        self._length = 1.0 if fault.duration is None else max(fault.duration / period, 1.0)
        self._episode_end = -inf
        if fault.rate is None and fault.duration is not None:
            self._end = min(self._end, self._start + self._length)

    def acts(self, step: float) -> bool:
        if not self._start <= step < self._end:
            return False
        if self.fault.rate is None:
            return True
        if step >= self._episode_end and self._random.random() < self.fault.rate:
            self._episode_end = int(step) + self._length
        return step < self._episode_end
