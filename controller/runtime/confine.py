"""The last check before a plan leaves: finite, and within the inputs' bounds, polytope and ``max_move``.

A solver keeps these only to its tolerance, and a fallback plan was made for another starting point.
Plans here are (inputs, steps) in the user's units.
"""

from math import inf

import numpy as np

from controller.arrays import Matrix, Vector
from controller.problem.input_set import input_bounds, input_polytope, nearest_allowed
from controller.problem.tables import Problem

_EPSILON = float(np.finfo(float).eps)
_INSET = 1e-11  # of a row's terms; more than the rounding that `nearest_allowed` puts up with
_HUGE = 1e300


class Confinement:
    def __init__(self, problem: Problem, horizon: int) -> None:
        self._low, self._high = input_bounds(problem)
        self._lows, self._highs = self._low.tolist(), self._high.tolist()
        self._floor, self._ceiling = (np.repeat(bound[:, None], horizon, axis=1) for bound in (self._low, self._high))
        self._clipped = np.zeros_like(self._floor)
        self.safe: list[float] = [float(signal.safe or 0.0) for signal in problem.inputs.values()]
        size = np.maximum(np.abs(self._low), np.abs(self._high))
        # A little less than max_move, so that the difference of two rounded inputs does not exceed it.
        self.reach = np.maximum([signal.max_move or inf for signal in problem.inputs.values()] - 4 * _EPSILON * size, 0)
        self._slow = [(place, reach) for place, reach in enumerate(self.reach.tolist()) if reach < inf]
        self._normals, self._offsets = input_polytope(problem)
        self._has_polytope = bool(len(self._offsets))
        terms = np.abs(self._normals) @ size
        self._outer, self._inner = (self._offsets + 16 * _EPSILON * terms)[:, None], self._offsets - _INSET * terms
        if self._has_polytope:  # the first projection loads a library, which must not happen within a step
            nearest_allowed(np.ones(1), np.zeros(1), np.ones(1), np.ones((1, 1)), np.zeros(1))

    def project(self, inputs: list[float]) -> list[float]:
        """The allowed input that is nearest these finite ones."""
        clipped = list(map(min, map(max, inputs, self._lows), self._highs))
        if not self._has_polytope or self._within_polytope(np.array(clipped)[:, None]):
            return clipped
        found = self._nearest(np.array(inputs), self._low, self._high)
        return self.safe if found is None else found.tolist()

    def confine(self, plan: Matrix, previous: list[float]) -> list[list[float]] | None:
        """The plan, moved as little as it takes to be allowed after ``previous``. None if it is no use."""
        if not np.vdot(plan, plan) < _HUGE:
            return None
        clipped = np.minimum(np.maximum(plan, self._floor, out=self._clipped), self._ceiling, out=self._clipped)
        rows: list[list[float]] = clipped.tolist()
        for place, reach in self._slow:
            _limit_moves(rows[place], previous[place], reach)
        if self._has_polytope and not self._within_polytope(np.array(rows)):
            return self._repair(np.array(rows), np.array(previous))
        return rows

    def _within_polytope(self, plan: Matrix) -> bool:
        return bool((self._normals @ plan <= self._outer).all())

    def _repair(self, plan: Matrix, last: Vector) -> list[list[float]] | None:
        for column in plan.T:
            low, high = np.maximum(self._low, last - self.reach), np.minimum(self._high, last + self.reach)
            found: Vector | None = np.clip(column, low, high)
            if found is not None and not self._within_polytope(found[:, None]):
                found = self._nearest(column, low, high)
            if found is None:
                return None
            last = column[:] = found
        return plan.tolist()

    def _nearest(self, point: Vector, low: Vector, high: Vector) -> Vector | None:
        """Strictly inside if there is room for that, so that no order of summation makes it look outside."""
        for offsets in (self._inner, self._offsets):
            found = nearest_allowed(point, low, high, self._normals, offsets)
            if found is not None:
                return found
        return None


def _limit_moves(values: list[float], last: float, reach: float) -> None:
    for step, value in enumerate(values):
        if value > last + reach:
            value = values[step] = last + reach
        elif value < last - reach:
            value = values[step] = last - reach
        last = value
