"""Choosing a few of many points, so that each of the others is near a weighted mean of those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Indices, Matrix, Vector

_TINY = 1e-3  # beside a table's largest size among the points: where it is smaller, its error counts against that
_RIDGE = 1e-13  # keeps the weights bounded where the kept points are nearly dependent


@dataclass(frozen=True)
class Accuracy:
    """How far a weighted mean may be from the point that it stands for."""

    error: Matrix | float  # relative, in each table; it may differ by table and point
    convex: bool = True  # no weight is negative, so a linear inequality that all the points meet holds for the mean
    ample: int = 1  # while fewer points are kept, the error must shrink with the square of their number


class Thinned(NamedTuple):
    """The points are near ``weights @ points[kept]``."""

    kept: Indices
    weights: Matrix


def thin(tables: Sequence[Matrix], tolerance: Accuracy) -> Thinned:
    """Keep few points, so that every other is within the tolerance. Each table has a row for each point.

    A point's weights add up to 1, so a linear equation that all the points meet holds for their mean.
    """
    products = np.array([table @ table.T for table in tables])
    squares = np.einsum("tii->ti", products)
    floor = _TINY**2 * squares.max(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    importance = 1 / (np.maximum(squares, floor) * np.square(tolerance.error))

    def misses(kept: list[int]) -> Vector:
        return _fit(products, importance, kept, tolerance.convex)[1] * max(tolerance.ample / len(kept), 1) ** 4

    apart = importance[..., None] * (squares[..., None] + squares[:, None] - 2 * products)
    kept = [_first_largest(-apart.max(axis=(0, 1)))]
    while (missed := misses(kept)).max() > 1:
        kept.append(_first_largest(missed))
    for point in kept[:-1]:  # an early choice may have become needless
        if misses(others := [other for other in kept if other != point]).max() <= 1:
            kept = others
    return Thinned(np.sort(kept), _fit(products, importance, sorted(kept), tolerance.convex)[0])


def _first_largest(values: Vector) -> int:
    """Return the first place whose value is the largest but for rounding, so that every machine chooses alike."""
    return int(np.argmax(values >= values.max() - 1e-6 * abs(values.max())))


def _fit(products: np.ndarray, importance: Matrix, kept: list[int], convex: bool) -> tuple[Matrix, Vector]:
    """Return each point's weights by least squares, and the square of its worst table's error over the tolerance."""
    among, across, squares = products[:, kept][:, :, kept], products[:, :, kept], np.einsum("tii->ti", products)
    left, right = np.einsum("ti,tab->iab", importance, among), np.einsum("ti,tia->ia", importance, across)
    unit, used = np.eye(len(kept)), np.ones(right.shape, bool)
    left += _RIDGE * (left + np.sum(importance * squares, axis=0)[:, None, None] + _RIDGE) * unit
    while True:
        given = np.stack([right, np.ones_like(right)], axis=2) * used[..., None]
        free, by_sum = np.linalg.solve(np.where(used[:, None] & used[..., None], left, unit), given).T
        weights = (free + by_sum * (1 - free.sum(axis=0)) / by_sum.sum(axis=0)).T
        weights /= weights.sum(axis=1, keepdims=True)
        weights[kept] = unit
        if not convex or weights.min() >= 0:
            break
        pulls = weights * np.sqrt(np.einsum("iaa->ia", left))
        used &= (weights >= 0) | (pulls > pulls.min(axis=1, keepdims=True))  # each point drops its most negative
    errors = squares + np.sum((weights @ among - 2 * across) * weights, axis=2)
    errors[:, kept] = 0.0
    return weights, np.max(importance * errors, axis=0)
