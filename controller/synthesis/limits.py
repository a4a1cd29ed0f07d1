"""The chance constraints in scaled signals, each with the promise that it makes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.problem.limits import ChanceLimit, chance_limits, width
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.defaults import confidence
from controller.tighten.rows import ChanceRow, Promise, chance_rows


@dataclass(frozen=True)
class TightenedLimit:
    """A limit over scaled outputs: ``unit * normal @ y + centre`` is its sum in the user's units."""

    limit: ChanceLimit
    normal: Vector  # of length 1
    unit: float
    centre: float
    width: float  # scaled, between the lower and the upper limit on the same sum; infinite if one side is open
    weight: float  # the factor on its slack's penalty, which goes by its priority
    rows: tuple[ChanceRow, ...]  # one a step


@dataclass(frozen=True)
class OneSidedLimit:
    """One side of a limit, as ``normal @ y <= bound`` in scaled outputs."""

    limit: int  # its place among the limits
    sign: float  # 1 for an upper side, -1 for a lower
    normal: Vector  # with its sign
    raw: float  # the limit's min or max as the user gave it
    bound: float


def limit_coefficients(problem: Problem) -> Matrix:
    """Return the coefficients of ``chance_limits(problem)`` as (limits, outputs), in the user's units."""
    rows = [coefficient_vector(limit.coefficients, problem) for limit in chance_limits(problem)]
    return np.reshape(rows, (-1, len(problem.outputs)))


def coefficient_vector(coefficients: Mapping[str, float], problem: Problem) -> Vector:
    """Return a limit's coefficients in the order of the problem's outputs."""
    return np.array([coefficients.get(name, 0.0) for name in problem.outputs])


def limit_normals(problem: Problem, identified: Identified) -> Matrix:
    """Return a row of length 1 for each limit, over the scaled outputs."""
    scaled = limit_coefficients(problem) * identified.outputs.std
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)


def tightened_limits(problem: Problem, identified: Identified) -> tuple[TightenedLimit, ...]:
    """Return the problem's chance constraints in scaled signals, each with its rows."""
    limits, scaling = chance_limits(problem), identified.outputs
    priorities = sorted({limit.priority for limit in limits})
    ratio = min(constants.PRIORITY_RATIO, constants.WIDEST_PRIORITIES ** (1 / max(len(priorities) - 1, 1)))
    tightened = []
    for limit, normal in zip(limits, limit_normals(problem, identified), strict=True):
        coefficients = coefficient_vector(limit.coefficients, problem)
        unit, centre = float(np.linalg.norm(coefficients * scaling.std)), float(coefficients @ scaling.centre)
        delta, epsilon = confidence(problem.control, limit.probability)
        promise = Promise(problem.control.tightening, limit.probability, delta, epsilon, limit.two_sided)
        weight, rows = ratio ** priorities.index(limit.priority), chance_rows(identified.predictors, normal, promise)
        tightened.append(TightenedLimit(limit, normal, unit, centre, width(limit, limits) / unit, weight, rows))
    return tuple(tightened)


def one_sided_limits(limits: tuple[TightenedLimit, ...]) -> list[OneSidedLimit]:
    return [
        OneSidedLimit(place, sign, sign * item.normal, sign * bound, (bound - sign * item.centre) / item.unit)
        for place, item in enumerate(limits)
        for sign, bound in item.limit.sides
    ]
