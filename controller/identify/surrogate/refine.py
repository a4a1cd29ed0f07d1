"""Maximum-likelihood refinement of a black-box model whose order and dead times are fixed."""

from itertools import count

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.scoring import Expansion, ScoringSettings, minimise
from controller.identify.surrogate.kalman import Stretch
from controller.identify.surrogate.likelihood import Core, TableEntries, cost, free_entries, slope

PRIOR_PRECISION = 1.0  # entries of a normalised table are of order 1 or less, whatever the log leaves open
_FIRST_DAMPING = 100.0
_NEW_BASIS_EVERY = 6
_COSTLY = 700  # parameters, beyond which a step takes seconds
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
    current, iteration, free = cost(core, stretches), count(), only
    if not np.isfinite(current):
        return core, current

    def expand(core: Core, current: float) -> Expansion[Core]:
        nonlocal free
        if free is None or (only is None and next(iteration) % _NEW_BASIS_EVERY == _NEW_BASIS_EVERY - 1):
            core = core.normalised()
            free = free_entries(core)
        return _expansion(core, current, stretches, free)

    if (parameters := core.B.size + 2 * core.C.size + core.order) > _COSTLY:
        tolerance = max(tolerance, _COSTLY_TOLERANCE * parameters)
    settings = ScoringSettings(iterations, _FIRST_DAMPING, PRIOR_PRECISION, tolerance, target=target)
    core, current, _ = minimise(core, current, expand, settings)
    if only is not None or not np.isfinite(current):
        return core, current
    core = core.normalised()
    return core, cost(core, stretches)  # a model on the edge of overflow may not survive the change of basis


def _expansion(core: Core, current: float, stretches: list[Stretch], free: TableEntries) -> Expansion[Core]:
    with np.errstate(all="ignore"):
        local = slope(core, stretches, free)

    def moved(step: Vector) -> tuple[Core, float]:
        table = core.table()
        table[free] += step
        trial = Core.from_table(table, local.S)
        return trial, cost(trial, stretches)

    return Expansion(core, current, local.gradient, local.information, moved)


def parameter_covariance(core: Core, stretches: list[Stretch], free: TableEntries) -> Matrix:
    """Return the covariance of the free entries of a normalised model at the likelihood's maximum."""
    values, vectors = np.linalg.eigh(slope(core, stretches, free).information)
    return vectors / (np.maximum(values, 0.0) + PRIOR_PRECISION) @ vectors.T
