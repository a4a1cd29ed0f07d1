"""Choosing a few of many points, so that each of the others is near the straight line between two that are kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Indices, Matrix, Vector

_TINY = 1e-3  # beside a table's largest size among the points: where it is smaller, its error counts against that


class Thinned(NamedTuple):
    """Point i is near ``(1 - shares[i]) * pairs[i, 0] + shares[i] * pairs[i, 1]``, where ``pairs`` names points."""

    pairs: Indices
    shares: Vector


def thin(tables: Sequence[Matrix], tolerance: float) -> Thinned:
    """Keep few points, so that no table's relative error exceeds the tolerance. Each table has a row for each point."""
    errors, shares = _segments(tables)
    kept, points = np.array(_cover(errors / tolerance**2)), np.arange(len(errors))
    best = errors[np.ix_(points, kept, kept)].reshape(len(points), -1).argmin(axis=1)
    pairs = kept[np.column_stack(np.divmod(best, len(kept)))]
    pairs[kept] = kept[:, None]
    return Thinned(pairs, shares[points, pairs[:, 0], pairs[:, 1]])


def _segments(tables: Sequence[Matrix]) -> tuple[np.ndarray, np.ndarray]:
    """Return at [i, a, b] the worst table's squared error if a mean of a and b stands for i, and b's share in it.

    The share is that of least squares over all the tables, each relative to its size at i.
    """
    apart = np.array([[np.sum((table - row) ** 2, axis=1) for row in table] for table in tables])
    sizes = np.array([np.sum(table**2, axis=1) for table in tables])
    weights = 1 / np.maximum(sizes, _TINY**2 * sizes.max(axis=1, keepdims=True) + np.finfo(np.float32).tiny)
    lengths, to_ends = np.tensordot(weights.T, apart, 1), np.einsum("ti,tia->ia", weights, apart)
    along = to_ends[:, :, None] - to_ends[:, None, :] + lengths
    shares = np.divide(along, 2 * lengths, np.zeros_like(along), where=lengths > 0).clip(0, 1)
    worst = np.zeros_like(shares)
    for weight, one in zip(weights, apart, strict=True):
        error = (1 - shares) * (one[:, :, None] - shares * one) + shares * one[:, None, :]
        worst = np.maximum(worst, weight[:, None, None] * error)
    return worst, shares


def _cover(errors: np.ndarray) -> list[int]:
    """Return few points whose segments bring every error within 1. Each new point lets the others choose again."""
    misses = np.log(np.maximum(errors, 1))
    kept: list[int] = []
    while not kept or misses[:, kept][:, :, kept].min(axis=(1, 2)).any():
        kept.append(_most_useful(misses, kept))
        for _ in range(2 * len(kept) * (len(kept) < 20)):
            kept = [*kept[1:], _most_useful(misses, kept[1:])]
    for point in kept.copy():
        others = [other for other in kept if other != point]
        if others and not misses[:, others][:, :, others].min(axis=(1, 2)).any():
            kept = others
    return sorted(kept)


def _most_useful(misses: np.ndarray, kept: list[int]) -> int:
    """Return the point that leaves the least to be missed, if it is added to those kept."""
    reached = misses[:, kept]
    with_each = np.minimum(reached.min(axis=1, initial=np.inf), np.einsum("iaa->ia", misses))
    left = np.minimum(with_each, reached[:, :, kept].min(axis=(1, 2), initial=np.inf)[:, None]).sum(axis=0)
    left[kept] = np.inf
    return int(np.argmin(left.round(6)))
