"""Keeping an experiment's inputs to their bounds, ``[[limits]]``, ``max_move``, ``levels`` and minimum times."""

import math
from collections.abc import Mapping

import numpy as np

from controller.arrays import Vector
from controller.problem.input_set import input_bounds, input_polytope, minimum_steps, nearest_allowed, safe_input
from controller.problem.tables import Problem


class _Dwell:
    """Keeps one input's minimum times, counted from each command and again from its report, as the controller does."""

    def __init__(self, levels: tuple[float, ...], min_on: int, min_off: int) -> None:
        self._levels, self.min_on, self.min_off = np.unique(levels), min_on, min_off
        self._on: bool | None = None  # as last commanded
        self._running = False  # as last reported
        self._left = 0  # steps for which it must stay as it is

    def allowed(self, position: float, low: float, high: float) -> Vector:
        """Return the levels that the next step allows, for an actuator at this position. Bounds outrank the times."""
        running = bool(position > self._levels[:2].mean())
        self._left -= 1
        if self._on is None:
            self.command(self._levels[int(running)])
        elif self._running and not running and self.min_off > 1:
            self._on, self._left = False, self.min_off - 1
        elif running and not self._running and self._on:
            self._left = self.min_on - 1
        self._running = running
        within = self._levels[(self._levels >= low) & (self._levels <= high)]
        kept = within[(within > self._levels[0]) == self._on]
        return kept if self._left > 0 and len(kept) else within

    def command(self, level: float) -> None:
        if (on := bool(level > self._levels[0])) != self._on:
            self._on, self._left = on, self.min_on if on else self.min_off


class Actuation:
    """Turns the inputs that an experiment wants into ones that the problem allows. Call ``nearest`` once a step."""

    def __init__(self, problem: Problem) -> None:
        self._names, signals = list(problem.inputs), list(problem.inputs.values())
        self._dwells = {
            j: _Dwell(signal.levels, *(int(least[j]) for least in minimum_steps(problem)))
            for j, signal in enumerate(signals)
            if signal.levels
        }
        self.keep_to(problem)
        self._polytope = input_polytope(problem)
        self._last = safe_input(problem)
        if len(self._polytope[1]):
            import scipy.optimize  # noqa: F401 - the projection needs it, and no step should wait for that

    def keep_to(self, problem: Problem) -> None:
        """Take this problem's bounds and ``max_move`` from now on."""
        self._low, self._high = input_bounds(problem)
        self._max_move = np.array([signal.max_move or math.inf for signal in problem.inputs.values()])

    def nearest(self, wanted: Vector, applied: Mapping[str, float]) -> dict[str, float]:
        """Return the next inputs. Moves count from ``applied``, or from the last input where that is not known."""
        reported = np.array([applied.get(name, math.nan) for name in self._names])
        start = self._within(np.where(np.isfinite(reported), reported, self._last), self._low, self._high, self._last)
        low, high = np.maximum(self._low, start - self._max_move), np.minimum(self._high, start + self._max_move)
        self._last = self._within(wanted, low, high, start).copy()
        for index, dwell in self._dwells.items():
            allowed = dwell.allowed(start[index], self._low[index], self._high[index])
            reached = allowed[np.abs(allowed - start[index]) <= self._max_move[index] * (1 + 1e-9)]
            allowed = reached if len(reached) else allowed
            self._last[index] = allowed[np.abs(allowed - self._last[index]).argmin()]
            dwell.command(self._last[index])
        return dict(zip(self._names, self._last.tolist(), strict=True))

    def _within(self, point: Vector, low: Vector, high: Vector, otherwise: Vector) -> Vector:
        found = nearest_allowed(point, low, high, *self._polytope)
        return otherwise if found is None else found
