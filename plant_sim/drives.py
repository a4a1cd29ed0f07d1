"""Turning inputs and disturbances, in the user's units, into the drives that move the state."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from math import exp, sqrt

import numpy as np

from plant_sim.motion import Pieces
from plant_sim.spec import CHAIN_INPUT, Fault, ForceFault, Gain, PlantDisturbance, PlantInput, PlantSpec, scheduled

DriveChange = tuple[float, float, float]  # within a period: the value before, the share that it lasts, the value after


class DisturbanceSignals:
    """The measured disturbances: a schedule plus filtered noise."""

    def __init__(self, signals: dict[str, PlantDisturbance], period: float, seed: np.random.SeedSequence) -> None:
        self._signals, self._period = signals, period
        self._random = np.random.default_rng(seed)
        self._wander = {name: self._random.standard_normal() for name in signals}

    def at(self, k: int) -> dict[str, float]:
        values = {}
        for name, signal in self._signals.items():
            memory = exp(-self._period / signal.time_constant) if signal.time_constant else 0.0
            self._wander[name] = memory * self._wander[name] + sqrt(1 - memory**2) * self._random.standard_normal()
            level = scheduled(signal.value, k, self._period)
            values[name] = (signal.offset if level is None else level) + signal.spread * self._wander[name]
        return values


class Drives:
    """The path from the signals to the plant. It subtracts offsets, and adds dead times and the unmeasured faults."""

    def __init__(self, spec: PlantSpec) -> None:
        signals: dict[str, PlantInput | PlantDisturbance] = {**spec.all_inputs, **spec.disturbances}
        self._inputs = tuple(spec.all_inputs)
        self._offsets = {name: signal.offset for name, signal in signals.items()}
        self._delayed: dict[str, deque[DriveChange]] = {}
        for name, signal in signals.items():
            before = spec.initial[name] - signal.offset if spec.simulator else 0.0
            self._delayed[name] = deque([(before, 0.0, before)] * round(signal.dead_time / spec.period))
        # A chain has one drive for each mass, and its input shares the last.
        self._columns = {name: place for place, name in enumerate(spec.all_outputs if spec.is_chain else signals)}
        self._width = len(self._columns)
        if spec.is_chain:
            self._columns[CHAIN_INPUT] = self._width - 1

    def pieces(self, changes: dict[str, DriveChange], faults: Sequence[Fault]) -> Pieces:
        """Return the drives through the coming period, given what each input and disturbance does in it."""
        before, shares, after = [0.0] * self._width, [0.0] * self._width, [0.0] * self._width
        for name, (old, share, new) in changes.items():
            delayed, offset, column = self._delayed[name], self._offsets[name], self._columns[name]
            delayed.append((old - offset, share, new - offset))
            before[column], shares[column], after[column] = delayed.popleft()
        if faults:
            self._disturb(before, faults)
            self._disturb(after, faults)
        if not any(shares):
            return [(1.0, np.array(after))]
        edges = sorted({0.0, *shares, 1.0})
        return [(end - start, np.where(np.greater(shares, start), before, after)) for start, end in pairwise(edges)]

    def _disturb(self, drives: list[float], faults: Sequence[Fault]) -> None:
        for fault in faults:
            if isinstance(fault, Gain):
                for name in self._inputs if fault.signal is None else (fault.signal,):
                    drives[self._columns[name]] *= fault.factor
        for fault in faults:
            if isinstance(fault, ForceFault):
                drives[self._columns[fault.signal or self._inputs[0]]] += fault.size
