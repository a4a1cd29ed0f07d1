"""What a limit promises, and the interface that every rule fills."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple, Protocol

from controller.identify.model import Predictor
from controller.problem.tables import RuleName
from controller.tighten.quadratic import SquaredNorm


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


class Factors(NamedTuple):
    """The numbers that a rule gives one row, ``g @ z + c * sqrt(z @ V @ z + v) <= b - m``."""

    cone: float  # c
    noise: float  # m = noise * sqrt(d + f)
    reach: float  # sqrt(f) <= sqrt(f_bar) + reach * sqrt(trace(V0 Sigma0))
    pooled: bool = False  # the noise goes under the cone's root, as v, instead of into m


class Rule(Protocol):
    """The interface of this package's modules that are named for a rule."""

    def factors(self, promise: Promise, predictor: Predictor) -> Factors:
        """Return the factors of the row that ``predictor`` gives."""

    def state_variance(self, promise: Promise, factors: Factors, variance: SquaredNorm) -> float:
        """Return ``f``, the allowance for the initial state's ``variance``, which the parameters make uncertain."""
