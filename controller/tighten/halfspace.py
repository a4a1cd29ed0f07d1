"""``halfspace``: allow for parameter error only in the direction that moves the limit (Theorem 1, equation 16)."""

import math
from statistics import NormalDist

from controller.identify.model import Predictor
from controller.tighten.promise import Factors, Promise
from controller.tighten.quadratic import SquaredNorm, quantile

# From this point on, no weighted mean of squared standard normals has a heavier tail than a single one
# (Székely and Bakirov, 2003).
SINGLE_SQUARE_DOMINATES = 1.54


def factors(promise: Promise, predictor: Predictor) -> Factors:
    single = NormalDist().inv_cdf((1 + _variance_level(promise)) / 2)
    return Factors(
        cone=promise.quantile(promise.epsilon),
        noise=promise.quantile(promise.probability / promise.delta),
        reach=max(single, math.sqrt(SINGLE_SQUARE_DOMINATES)),
    )


def state_variance(promise: Promise, factors: Factors, variance: SquaredNorm) -> float:
    """Return a quantile of a generalised chi-squared variable, equation (17)."""
    return quantile(variance, _variance_level(promise))


def _variance_level(promise: Promise) -> float:
    """Return the level at which, by Boole's inequality, the variance's bound and the mean's hold together at delta."""
    return 1 + promise.delta - promise.epsilon
