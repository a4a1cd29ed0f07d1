"""A chance constraint ``normal @ y <= b`` as one cone row a step: ``g @ z + c * sqrt(z @ V @ z + v) <= b - m``.

``z = [1, x, v[0], ..., v[k-1]]`` is the predictor's regressor. ``g``, ``V`` and ``c`` never change. The margins ``v``
and ``m`` depend on the covariance ``Sigma0`` of ``x``, through the state's parts ``g0`` and ``V0`` of ``g`` and ``V``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Predictor
from controller.problem.tables import RuleName
from controller.tighten.promise import Factors, Promise
from controller.tighten.quadratic import SquaredNorm, square_root

__all__ = ["RULES", "ChanceRow", "Promise", "chance_rows", "exact_margins", "margins", "stack_constants"]

RULES: tuple[RuleName, ...] = ("nominal", "ellipsoid", "halfspace", "predictive")


@dataclass(frozen=True)
class ChanceRow:
    """One limit at one step. Its parts are worked out when they are first used, since a long horizon needs few."""

    predictor: Predictor
    normal: Vector
    promise: Promise

    @cached_property
    def slope(self) -> Vector:
        """``g``, the prediction's gain."""
        return self.normal @ self.predictor.gain

    @cached_property
    def root(self) -> Matrix:
        """``R``, with ``V = R' R``."""
        return self.predictor.root_along(self.normal)

    @property
    def covariance(self) -> Matrix:
        """``V``, the covariance of ``g``."""
        return self.predictor.along(self.normal)[1]

    @cached_property
    def forecast(self) -> float:
        """The variance from holding the measured disturbances."""
        return float(self.normal @ self.predictor.forecast @ self.normal)

    @cached_property
    def noise(self) -> float:
        """``d``: the variance from noise and from holding the measured disturbances."""
        return float(self.normal @ self.predictor.noise @ self.normal) + self.forecast

    @cached_property
    def factors(self) -> Factors:
        return self.promise.factors(self.predictor)

    @property
    def cone(self) -> float:
        """``c``, the factor on the cone's root."""
        return self.factors.cone


def chance_rows(predictors: Sequence[Predictor], normal: Vector, promise: Promise) -> tuple[ChanceRow, ...]:
    """Return one row for each predictor. The other side of a two-sided promise is the same row with ``-slope``."""
    return tuple(ChanceRow(predictor, normal, promise) for predictor in predictors)


def stack_constants(rows: Sequence[ChanceRow]) -> Matrix:
    """Return the factors that ``margins`` needs, as (rows, 3). The rows may have different rules."""
    return np.array([(row.factors.noise, row.factors.reach, row.factors.pooled) for row in rows], float).reshape(-1, 3)


def margins(constants: Matrix, noise: Vector, f_bar: Vector, trace: Vector) -> tuple[Vector, Vector]:
    """Return ``(v, m)`` in closed form from ``d``, ``g0 @ Sigma0 @ g0`` and ``trace(V0 @ Sigma0)``, for use online.

    Never below ``exact_margins``, and equal to them where ``Sigma0`` is zero or the rule is not a robust one.
    """
    f_bar, trace = np.maximum(f_bar, 0.0), np.maximum(trace, 0.0)  # rounding can leave either just below zero
    reach, pooled = constants[:, 1], constants[:, 2]
    return _place(constants, noise + (np.sqrt(f_bar) + reach * np.sqrt(trace)) ** 2 + pooled * trace)


def exact_margins(rows: Sequence[ChanceRow], state_covariance: Matrix) -> tuple[Vector, Vector]:
    """Return ``(v, m)`` with each rule's own ``f``, which takes a root search for each row."""
    root = square_root(state_covariance)
    return _place(stack_constants(rows), np.array([row.noise + _state_variance(row, root) for row in rows]))


def _state_variance(row: ChanceRow, root: Matrix) -> float:
    state = slice(1, 1 + len(root))
    variance = SquaredNorm.of(row.slope[state] @ root, root.T @ row.covariance[state, state] @ root)
    return row.promise.state_variance(row.factors, variance)


def _place(constants: Matrix, variance: Vector) -> tuple[Vector, Vector]:
    """Put each row's variance ``d + f`` under the cone's root or beside it."""
    return constants[:, 2] * variance, constants[:, 0] * np.sqrt(variance)
