"""The size of the parameters' confidence ellipsoid."""

import math
import weakref

import numpy as np

from controller.arrays import Matrix
from controller.identify.model import Predictor

RANK_TOLERANCE = 1e-10  # the share of a parameter's variance, left unexplained by the others, that is only rounding
_LARGEST_FORMED = 1000  # rows of a factored covariance beyond which the smaller Gram matrix stands in for it

# Every limit asks for the same ranks, which cost far more than the rest of a row. Predictors cannot be hashed.
_ranks: dict[int, int] = {}


def radius(degrees: int, level: float) -> float:
    """Return the norm that a standard normal vector of ``degrees`` entries stays within with probability ``level``."""
    from scipy.special import chdtri

    return math.sqrt(chdtri(degrees, 1 - level)) if degrees else 0.0


def degrees_of_freedom(predictor: Predictor) -> int:
    """Return the rank of the parameters' covariance.

    That is len(θ) for a regression. A propagated covariance has only as many directions as the surrogate has
    parameters; its ellipsoid is flat, and len(θ) degrees would inflate it far beyond the level asked for.
    """
    key = id(predictor)
    if key not in _ranks:
        _ranks[key] = _rank(_correlation(predictor))
        weakref.finalize(predictor, _ranks.pop, key)
    return _ranks[key]


def _correlation(predictor: Predictor) -> Matrix:
    """Return the correlation matrix of the uncertain parameters, or a smaller matrix of the same rank."""
    if isinstance(predictor.uncertainty, np.ndarray):
        uncertain = np.flatnonzero(predictor.covariance.diagonal() > 0)
        deviation = np.sqrt(predictor.covariance.diagonal()[uncertain])
        return predictor.covariance[np.ix_(uncertain, uncertain)] / np.outer(deviation, deviation)
    root = predictor.root()
    deviation = np.linalg.norm(root, axis=0)
    unit = root[:, deviation > 0] / deviation[deviation > 0]
    return unit.T @ unit if unit.shape[1] <= max(len(unit), _LARGEST_FORMED) else unit @ unit.T


def _rank(correlation: Matrix) -> int:
    """Find the rank by Cholesky's factorisation with pivoting, which unlike an eigendecomposition stops there."""
    from scipy.linalg.lapack import dpstrf

    return int(dpstrf(correlation, tol=RANK_TOLERANCE)[2]) if len(correlation) else 0
