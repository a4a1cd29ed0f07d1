"""A quick test of whether a linear model leaves anything that a nonlinear one could explain.

It is a Lagrange-multiplier test: for each signal, the innovations are regressed on its powers, products and
direction, and their squares on the signal itself. A linear plant passes in a few milliseconds, and never loads the
nonlinear fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from controller.arrays import Matrix, Vector
from controller.identify.surrogate.fitting import Fitted
from controller.identify.surrogate.kalman import first_order_lag
from controller.identify.surrogate.likelihood import sweeps

_ROWS = 4000
_FALSE_ALARM = 2e-3  # over all the tests of one log
_LEAST_SHARE = 0.005  # of the innovations' variance; in a long log less is significant, but is of no use
_MEMORY = 0.9  # a lag of this pole gathers a weak effect over some rows
_ROWS_PER_TERM = 5


@dataclass(frozen=True)
class Curvature:
    """For each signal, drives first, the largest significant share of the innovations that it explains, or 0."""

    mean: Vector
    variance: Vector

    def __bool__(self) -> bool:
        return bool(self.mean.any() or self.variance.any())


def find_curvature(fitted: Fitted) -> Curvature:
    signals, past, errors = _regressors(fitted)
    rows, count = signals.shape
    linear = np.column_stack([np.ones(rows), signals, past, first_order_lag(signals, _MEMORY)])
    mean, variance = np.zeros((2, count))
    if rows < _ROWS_PER_TERM * (linear.shape[1] + count + 8):
        return Curvature(mean, variance)
    basis, sizes = _orthonormal(linear), np.abs(errors)
    for j, column in enumerate(signals.T):
        direction = np.sign(column - past[:, j]) * (j >= count - errors.shape[1])  # in which an output moves
        powers = np.column_stack([column**2, column**3, np.abs(column), direction])
        terms = np.column_stack(
            [powers, first_order_lag(powers, _MEMORY), column[:, None] * signals, column * past[:, j]]
        )
        mean[j] = _explained(errors, basis, terms, count)
        variance[j] = _explained(sizes, np.full((rows, 1), rows**-0.5), np.column_stack([column, column**2]), count)
    return Curvature(mean, variance)


def _regressors(fitted: Fitted) -> tuple[Matrix, Matrix, Matrix]:
    """Return the signals that lead to each row, those of the row before, and the row's whitened innovations."""
    core, drives = fitted.core, [drive for drive, _ in fitted.taps]
    first_taps = [drives.index(drive) for drive in sorted(set(drives))]
    parts = []
    for stretch, done in sweeps(core, fitted.record.excerpt(_ROWS).stretches(fitted.taps)):
        signals = np.hstack([stretch.drives[:, first_taps], done.states[:-1] @ core.C.T])
        usable = np.isfinite(stretch.outputs[3:]).any(axis=1)
        parts.append((signals[2:-1][usable], signals[1:-2][usable], done.whitened[3:][usable]))
    signals, past, errors = (np.vstack(part) for part in zip(*parts, strict=True))
    return signals, past, errors


def _orthonormal(columns: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-9 * len(columns)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _explained(targets: Matrix, basis: Matrix, terms: Matrix, signals: int) -> float:
    """Return the largest share of a target that the terms explain beyond the basis, or 0 if an F test rejects it."""
    targets, terms = targets - basis @ (basis.T @ targets), _orthonormal(terms - basis @ (basis.T @ terms))
    if not (added := terms.shape[1]):
        return 0.0
    shares = np.sum((terms.T @ targets) ** 2, axis=0) / np.maximum(np.sum(targets**2, axis=0), 1e-300)
    share, left = min(float(shares.max()), 1 - 1e-12), len(targets) - basis.shape[1] - added
    chance = fdtrc(added, left, share / (1 - share) * left / added)
    return share if share > _LEAST_SHARE and chance < _FALSE_ALARM / (2 * signals * targets.shape[1]) else 0.0
