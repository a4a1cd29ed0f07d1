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

__all__ = ["RULES", "ChanceRow", "Promise", "chance_rows", "exact_margins", "margins"]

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


def margins(rows: Sequence[ChanceRow], variances: Vector) -> tuple[Vector, Vector]:
    """Return ``(v, m)``: each row's variance ``d + f``, put under the cone's root or beside it as its rule says."""
    factors = [row.factors for row in rows]
    return variances * [one.pooled for one in factors], np.sqrt(variances) * [one.noise for one in factors]


def exact_margins(rows: Sequence[ChanceRow], state_covariance: Matrix) -> tuple[Vector, Vector]:
    """Return ``(v, m)`` with each rule's own ``f``, which takes a root search for each row."""
    root = square_root(state_covariance)
    return margins(rows, np.array([row.noise + _state_variance(row, root) for row in rows]))


def _state_variance(row: ChanceRow, root: Matrix) -> float:
    state = slice(1, 1 + len(root))
    variance = SquaredNorm.of(row.slope[state] @ root, root.T @ row.covariance[state, state] @ root)
    return row.promise.state_variance(row.factors, variance)
