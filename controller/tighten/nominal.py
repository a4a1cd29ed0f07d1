"""``nominal``: allow for noise and take the model as exact (the paper's problem 6). The program is a QP."""

from controller.identify.model import Predictor
from controller.tighten.promise import Factors, Promise
from controller.tighten.quadratic import SquaredNorm


def factors(promise: Promise, predictor: Predictor) -> Factors:
    return Factors(cone=0.0, noise=promise.quantile(promise.probability), reach=0.0)


def state_variance(promise: Promise, factors: Factors, variance: SquaredNorm) -> float:
    return variance.at_centre
