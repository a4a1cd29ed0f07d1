"""Figure 1's data: the two-sided band on the last mass under a steady force from rest, by each method."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.given.structured import identify_structured
from controller.problem.tables import RuleName
from controller.synthesis import reachable
from controller.synthesis.openloop import open_loop_predictors
from scripts.studies.paper import chain, sequential
from scripts.studies.paper.trial import noise_factor, random_stream, uncertain_model

FORCE = 5.0
SAMPLES = 100_000
_RULES: tuple[RuleName, ...] = ("ellipsoid", "halfspace", "predictive")


@dataclass(frozen=True)
class Band:
    """The interval in which one method expects the last mass."""

    centre: Vector  # at steps 1 to horizon
    half_width: Vector


def bands(seed: int, rows: int) -> dict[str, Band]:
    """Compute each method's band from the first trial's log. ``sequential`` is left out if that log allows no tube."""
    rng = random_stream(seed, rows, 0)
    log = chain.experiment(rows, rng)
    fit = chain.fit(log)
    rest, covariance, forces = np.zeros(chain.STATES), chain.INITIAL_COVARIANCE, np.full((chain.HORIZON, 1), FORCE)
    found = {}
    if tube := sequential.design_tube(uncertain_model(fit), covariance, chain.HORIZON):
        centres, half_widths = sequential.output_bands(tube, rest, forces, noise_factor(two_sided=True))
        found["sequential"] = Band(centres[:, -1], half_widths[:, -1])

    predictors = open_loop_predictors(identify_structured(fit, log, chain.HORIZON, "gls"))
    drives, unit = fit.drives.scaled(forces), fit.outputs.std[-1]
    centre = unit * reachable.centres(predictors, rest, drives)[:, -1]
    for rule in _RULES:
        half_widths = reachable.half_widths(predictors, rest, covariance, drives, chain.promise(rule, two_sided=True))
        found[rule] = Band(centre, unit * half_widths[:, -1])
    promise = chain.promise("halfspace", two_sided=True)
    half_widths = reachable.sampled_half_widths(predictors, rest, covariance, drives, promise, SAMPLES, rng)
    return found | {"sampling": Band(centre, unit * half_widths[:, -1]), "exact": _exact_band(forces)}


def _exact_band(forces: Matrix) -> Band:
    means, deviations = chain.output_moments(np.zeros(chain.STATES), forces)
    quantile = chain.promise("nominal", two_sided=True).quantile(chain.PROBABILITY)
    return Band(means[:, -1], quantile * deviations[:, -1])
