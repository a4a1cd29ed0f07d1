"""Maximum likelihood by Levenberg and Marquardt's method."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix
from controller.identify.surrogate.kalman import Stretch
from controller.identify.surrogate.likelihood import Core, Entries, Slope, cost, free_entries, slope

PRIOR_PRECISION = 1.0  # entries of a normalised table are of order 1 or less, whatever the log leaves open
_NEW_BASIS_EVERY = 6


def _step(
    core: Core, stretches: list[Stretch], free: Entries, local: Slope, current: float, damping: float
) -> tuple[Core, float, float]:
    """A model that costs less than ``current`` if there is one nearby, its cost, and the damping to try next."""
    values, vectors = np.linalg.eigh(local.information)
    values, along = np.maximum(values, 0.0), vectors.T @ local.gradient
    for attempt in range(9):
        table = core.table()
        table[free] -= vectors @ (along / (values + damping)) / 2
        trial = Core.from_table(table, local.S)
        reached = cost(trial, stretches)
        if reached < current:
            return trial, reached, max(damping / (3 if attempt else 10), PRIOR_PRECISION)
        damping *= 10
    trial = replace(core, S=local.S)
    reached = cost(trial, stretches)
    return (trial, reached, damping) if reached < current else (core, current, damping)


def refine(
    core: Core,
    stretches: list[Stretch],
    tolerance: float,
    iterations: int,
    target: float = np.inf,
    only: Entries | None = None,
) -> tuple[Core, float]:
    """The most likely model near ``core``, and its cost.

    It stops once two steps in a row gain less than ``tolerance``, or too little to bring the cost below ``target``.
    The result is normalised, unless ``only`` names the entries that may change: then the basis is kept.
    """
    current, damping, last_gain = cost(core, stretches), 100.0, np.inf
    if not np.isfinite(current):
        return core, current
    for iteration in range(iterations):
        if only is not None:
            free = only
        elif iteration % _NEW_BASIS_EVERY == 0:
            core = core.normalised()
            free = free_entries(core)
        before = current
        with np.errstate(all="ignore"):
            local = slope(core, stretches, free)
        if not (np.isfinite(local.gradient).all() and np.isfinite(local.information).all()):
            return core, np.inf
        core, current, damping = _step(core, stretches, free, local, current, damping)
        gain = before - current
        if gain == 0 or max(gain, last_gain) < max(tolerance, (current - target) / 8):
            break
        last_gain = gain
    if only is not None:
        return core, current
    core = core.normalised()
    return core, cost(core, stretches)  # a model on the edge of overflow may not survive the change of basis


def parameter_covariance(core: Core, stretches: list[Stretch], free: Entries) -> Matrix:
    """The covariance of the free entries of a normalised model at the likelihood's maximum."""
    values, vectors = np.linalg.eigh(slope(core, stretches, free).information)
    return vectors / (np.maximum(values, 0.0) + PRIOR_PRECISION) @ vectors.T
