"""``predictive``: one normal distribution for noise and parameter error together.

The promise holds on average over logs, to a Gaussian approximation. Variances add where the robust rules add standard
deviations, which is why this rule's back-off is smaller.
"""

from controller.identify.model import Predictor
from controller.tighten.promise import Factors, Promise
from controller.tighten.quadratic import SquaredNorm


def factors(promise: Promise, predictor: Predictor) -> Factors:
    return Factors(cone=promise.quantile(promise.probability), noise=0.0, reach=0.0, pooled=True)


def state_variance(promise: Promise, factors: Factors, variance: SquaredNorm) -> float:
    return variance.mean
