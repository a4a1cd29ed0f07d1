"""``ellipsoid``: keep the limit for all parameters in their confidence ellipsoid (Proposition 2)."""

import math
import weakref

import numpy as np

from controller.arrays import Matrix
from controller.identify.model import Predictor
from controller.tighten.promise import Factors, Promise
from controller.tighten.quadratic import SquaredNorm, maximum

RANK_TOLERANCE = 1e-10  # the share of a parameter's variance, left unexplained by the others, that is only rounding

# Every limit asks for the same ranks, which cost far more than the rest of a row. Predictors cannot be hashed.
_ranks: dict[int, int] = {}


def factors(promise: Promise, predictor: Predictor) -> Factors:
    size = radius(degrees_of_freedom(predictor), promise.delta)
    return Factors(cone=size, noise=promise.quantile(promise.probability / promise.delta), reach=size)


def state_variance(promise: Promise, factors: Factors, variance: SquaredNorm) -> float:
    return maximum(variance, factors.cone)


def radius(degrees: int, level: float) -> float:
    """Of the ball that holds a standard normal vector of ``degrees`` entries with probability ``level``."""
    from scipy.special import chdtri

    return math.sqrt(chdtri(degrees, 1 - level)) if degrees else 0.0


def degrees_of_freedom(predictor: Predictor) -> int:
    """The rank of the parameters' covariance.

    That is len(θ) for a regression. A propagated covariance has only as many directions as the surrogate has
    parameters; its ellipsoid is flat, and len(θ) degrees would inflate it far beyond the level asked for.
    """
    key = id(predictor)
    if key not in _ranks:
        _ranks[key] = _rank(predictor.covariance)
        weakref.finalize(predictor, _ranks.pop, key)
    return _ranks[key]


def _rank(covariance: Matrix) -> int:
    uncertain = np.flatnonzero(np.diag(covariance) > 0)
    spread = np.sqrt(np.diag(covariance)[uncertain])
    correlation = covariance[np.ix_(uncertain, uncertain)] / np.outer(spread, spread)
    try:
        np.linalg.cholesky(correlation - RANK_TOLERANCE * np.eye(len(uncertain)))
    except np.linalg.LinAlgError:
        return _count_pivots(correlation)
    return len(uncertain)


def _count_pivots(correlation: Matrix) -> int:
    """Cholesky with pivoting, which unlike an eigendecomposition stops at the rank."""
    factor = np.empty_like(correlation)
    unexplained = np.ones(len(correlation))
    for rank in range(len(correlation)):
        pivot = unexplained.argmax()
        if unexplained[pivot] <= RANK_TOLERANCE:
            return rank
        factor[rank] = (correlation[pivot] - factor[:rank, pivot] @ factor[:rank]) / math.sqrt(unexplained[pivot])
        unexplained -= factor[rank] ** 2
    return len(correlation)
