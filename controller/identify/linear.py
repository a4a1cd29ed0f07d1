"""Linear algebra of state-space models and covariances. It needs NumPy alone, since `run` loads it."""

import numpy as np

from controller.arrays import Matrix

_ROUNDING = 1e-14  # of the largest eigenvalue; a smaller one counts as zero


def observability(A: Matrix, C: Matrix, steps: int) -> Matrix:
    """Return ``C A^k`` for k below ``steps``, as (steps, outputs, order)."""
    rows, power, wanted = C, A, max(steps, 1) * len(C)
    while len(rows) < wanted:
        rows, power = np.concatenate([rows, rows[: wanted - len(rows)] @ power]), power @ power
    return rows.reshape(max(steps, 1), *C.shape)


def unit_steps(A: Matrix, B: Matrix, C: Matrix, steps: int) -> Matrix:
    """Return the responses to a unit step of each input, as (steps, outputs, inputs), from one step after it."""
    return np.cumsum(observability(A, C, steps) @ B, axis=0)


def covariance_root(covariance: Matrix) -> Matrix:
    """Return a square R with ``R R'`` equal to a covariance that may be singular."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def full_rank_factor(covariance: Matrix) -> Matrix:
    """Return R with ``R' R`` the covariance, and as many rows as its rank. A zero variance gives a zero column."""
    varying = np.flatnonzero(covariance.diagonal() > 0)
    scale = np.sqrt(covariance.diagonal()[varying])
    part = _correlation_factor(covariance[np.ix_(varying, varying)] / np.outer(scale, scale))
    factor = np.zeros((len(part), len(covariance)))
    factor[:, varying] = part * scale
    return factor


def _correlation_factor(correlation: Matrix) -> Matrix:
    try:
        factor = np.linalg.cholesky(correlation).T  # ten times as fast as the eigenvectors, where the rank is full
        if factor.diagonal().min(initial=1.0) ** 2 > np.sqrt(_ROUNDING):
            return np.asarray(factor, dtype=float)
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _ROUNDING * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def with_independent_rows(factor: Matrix) -> Matrix:
    """Return R with the same ``R' R`` as ``factor``, and as many rows as its rank."""
    factor = factor[factor.any(axis=1)]
    if not 0 < len(factor) < factor.shape[1]:
        return full_rank_factor(factor.T @ factor)
    scale = np.linalg.norm(factor, axis=0)
    unit = factor / np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(unit @ unit.T)
    return vectors[:, values > _ROUNDING * values[-1]].T @ factor
