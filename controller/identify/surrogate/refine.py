"""Maximum-likelihood refinement of a black-box model whose order and dead times are fixed."""

from functools import partial
from itertools import count

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.scoring import Expansion, ScoringSettings, minimise
from controller.identify.surrogate.kalman import Stretch
from controller.identify.surrogate.likelihood import Core, Likelihood, Slope, TableEntries, cost, free_entries, slope

PRIOR_PRECISION = 1.0  # entries of a normalised table are of order 1 or less, whatever the log leaves open
_FIRST_DAMPING = 100.0
_NEW_BASIS_EVERY = 6
_COSTLY = 700  # parameters, beyond which a step takes seconds
_STALE = 0.05  # such a fit keeps its information until the cost has fallen by this much for each reading
_COSTLY_TOLERANCE = 0.05  # for each of them; chance alone moves the cost by 1 for each


def refine(
    core: Core,
    stretches: list[Stretch],
    tolerance: float,
    iterations: int,
    target: float = np.inf,
    only: TableEntries | None = None,
) -> tuple[Core, float]:
    """Return the most likely model near ``core``, and its cost.

    It stops once two steps in a row gain less than ``tolerance``, or too little to bring the cost below ``target``.
    The result is normalised, unless ``only`` names the entries that may change: then the basis is kept.
    """
    first, iteration, free = Likelihood(core, stretches), count(), only
    if not np.isfinite(first.cost):
        return core, first.cost
    costly = (parameters := core.B.size + 2 * core.C.size + core.order) > _COSTLY
    readings, information, informed_at = sum(stretch.seen.sum() for stretch in stretches), None, np.inf

    def expand(point: Likelihood, current: float) -> Expansion[Likelihood]:
        nonlocal free, information, informed_at
        if free is None or (only is None and next(iteration) % _NEW_BASIS_EVERY == _NEW_BASIS_EVERY - 1):
            point = Likelihood(point.core.normalised(), stretches)
            free, information = free_entries(point.core), None
        if information is None or not costly or informed_at - current > _STALE * readings:
            information, informed_at = None, current
        with np.errstate(all="ignore"):
            local = point.slope(free, information)
        information = local.information
        return Expansion(
            point, current, local.gradient, information, partial(_moved, point.core, local, stretches, free)
        )

    tolerance = max(tolerance, _COSTLY_TOLERANCE * parameters * costly)
    settings = ScoringSettings(iterations, _FIRST_DAMPING, PRIOR_PRECISION, tolerance, target=target)
    last, current, _ = minimise(first, first.cost, expand, settings)
    if only is not None or not np.isfinite(current):
        return last.core, current
    core = last.core.normalised()
    return core, cost(core, stretches)  # a model on the edge of overflow may not survive the change of basis


def _moved(
    core: Core, local: Slope, stretches: list[Stretch], free: TableEntries, step: Vector
) -> tuple[Likelihood, float]:
    table = core.table()
    table[free] += step
    trial = Likelihood(Core.from_table(table, local.S), stretches)
    return trial, trial.cost


def parameter_covariance(core: Core, stretches: list[Stretch], free: TableEntries) -> Matrix:
    """Return the covariance of the free entries of a normalised model at the likelihood's maximum."""
    values, vectors = np.linalg.eigh(slope(core, stretches, free).information)
    return vectors / (np.maximum(values, 0.0) + PRIOR_PRECISION) @ vectors.T
