"""Maximum likelihood by Fisher's scoring, damped as in Levenberg and Marquardt's method.

It fits both kinds of surrogate: the black box, and the one of given form. The cost is minus twice the log-likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from controller.arrays import Matrix, Vector

Iterate = TypeVar("Iterate")

_ATTEMPTS = 9  # steps that are tried from one point, each with ten times the damping of the last
_LEAST_EFFECTIVE = 1e-5  # a smaller damping would repeat the step that has just failed
_PATIENCE = 8  # steps; a fit that would need more at its present rate to reach its target is given up


@dataclass(frozen=True)
class Expansion(Generic[Iterate]):
    """A quadratic model of the cost near a point: ``cost + gradient @ step + step @ information @ step``."""

    point: Iterate
    cost: float
    gradient: Vector
    information: Matrix
    moved: Callable[[Vector], tuple[Iterate, float]]  # the point after a step, and its true cost


class ScoringSettings(NamedTuple):
    iterations: int
    first_damping: float
    least_damping: float
    tolerance: float = 0.0  # stop once two steps in a row have gained less
    negligible: float = 0.0  # stop before a step whose squared length, in standard errors, is less
    target: float = np.inf  # stop once the gains are too small to bring the cost below this


def minimise(
    point: Iterate, cost: float, expand: Callable[[Iterate, float], Expansion[Iterate]], settings: ScoringSettings
) -> tuple[Iterate, float, bool]:
    """Find the most likely point near ``point``. Return it, its cost, and whether the search converged.

    ``expand`` may first move to a point that is at least as likely. The cost is infinite if the derivatives overflow.
    """
    damping, last_gain = settings.first_damping, np.inf
    for _ in range(settings.iterations):
        local = expand(point, cost)
        if not (np.isfinite(local.gradient).all() and np.isfinite(local.information).all()):
            return local.point, np.inf, False
        point, cost, damping = _step(local, damping, settings)
        gain = local.cost - cost
        if gain == 0 or max(gain, last_gain) < max(settings.tolerance, (cost - settings.target) / _PATIENCE):
            return point, cost, True
        last_gain = gain
    return point, cost, False


def _step(local: Expansion[Iterate], damping: float, settings: ScoringSettings) -> tuple[Iterate, float, float]:
    """Take one damped step if any lowers the cost. Return the point, its cost and the damping to try next."""
    values, vectors = np.linalg.eigh(local.information)
    values, along = np.maximum(values, 0.0), vectors.T @ local.gradient
    for attempt in range(_ATTEMPTS):
        step = -vectors @ (along / (values + damping)) / 2
        with np.errstate(over="ignore", invalid="ignore"):  # a trial model may be on the edge of overflow
            if -step @ local.gradient / 2 < settings.negligible:
                return local.point, local.cost, damping
        trial, reached = local.moved(step)
        if reached < local.cost:
            return trial, reached, max(damping / (3 if attempt else 10), settings.least_damping)
        damping = max(10 * damping, _LEAST_EFFECTIVE)
    trial, reached = local.moved(np.zeros(len(along)))  # parameters that are updated in closed form may still gain
    return (trial, reached, damping) if reached < local.cost else (local.point, local.cost, damping)
