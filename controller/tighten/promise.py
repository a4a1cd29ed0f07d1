"""What a limit promises, and how each of the four rules tightens it.

``nominal`` allows for noise and takes the model as exact (the paper's problem 6), so the program is a QP.
``ellipsoid`` keeps the limit for all parameters in their confidence ellipsoid (Proposition 2, equation 13).
``halfspace`` allows for parameter error only in the direction that moves the limit (Theorem 1, equation 16).
``predictive`` takes one normal distribution for noise and parameter error together, so its promise holds on average
over logs, to a Gaussian approximation. Its back-off is smaller: variances add where the robust rules add deviations.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from controller.identify.model import Predictor
from controller.problem.tables import RuleName
from controller.tighten.quadratic import SquaredNorm, maximum, quantile

# From this point on, no weighted mean of squared standard normals has a heavier tail than a single one
# (Székely and Bakirov, 2003).
_SINGLE_SQUARE_DOMINATES = 1.54


class Factors(NamedTuple):
    """The numbers that a rule gives one row, ``g @ z + c * sqrt(z @ V @ z + v) <= b - m``."""

    cone: float  # c
    noise: float  # m = noise * sqrt(d + f)
    reach: float  # sqrt(f) <= sqrt(f_bar) + reach * sqrt(trace(V0 Sigma0))
    pooled: bool = False  # the noise goes under the cone's root, as v, instead of into m


@dataclass(frozen=True)
class Promise:
    """The probability with which a limit is to hold. Robust rules need ``0.5 <= probability < delta < epsilon < 1``."""

    rule: RuleName
    probability: float
    delta: float  # confidence in the parameters
    epsilon: float  # the part of that confidence that ``halfspace`` spends on the predicted mean
    two_sided: bool = False  # the limit and its mirror image hold together

    def quantile(self, level: float) -> float:
        """Return the standard deviations that a normal variable stays within, on one side or both, at this level."""
        return NormalDist().inv_cdf((1 + level) / 2 if self.two_sided else level)

    def factors(self, predictor: Predictor) -> Factors:
        """Return the factors of the row that ``predictor`` gives."""
        match self.rule:
            case "nominal":
                return Factors(cone=0.0, noise=self.quantile(self.probability), reach=0.0)
            case "predictive":
                return Factors(cone=self.quantile(self.probability), noise=0.0, reach=0.0, pooled=True)
            case "ellipsoid":
                cone = reach = radius(predictor.degrees_of_freedom, self.delta)
            case "halfspace":
                single = NormalDist().inv_cdf((1 + self._variance_level) / 2)
                cone, reach = self.quantile(self.epsilon), max(single, math.sqrt(_SINGLE_SQUARE_DOMINATES))
        return Factors(cone, self.quantile(self.probability / self.delta), reach)

    def state_variance(self, factors: Factors, variance: SquaredNorm) -> float:
        """Return ``f``, the allowance for the initial state's ``variance``, which the parameters make uncertain."""
        match self.rule:
            case "nominal":
                return variance.at_centre
            case "predictive":
                return variance.mean
            case "ellipsoid":
                return maximum(variance, factors.cone)  # equation (14)
            case "halfspace":
                return quantile(variance, self._variance_level)  # equation (17)

    @property
    def _variance_level(self) -> float:
        """The level at which, by Boole's inequality, the variance's bound and the mean's hold together at delta."""
        return 1 + self.delta - self.epsilon


def radius(degrees: int, level: float) -> float:
    """Return the norm that a standard normal vector of ``degrees`` entries stays within with probability ``level``."""
    from scipy.special import chdtri

    return math.sqrt(chdtri(degrees, 1 - level)) if degrees else 0.0
