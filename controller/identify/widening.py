"""How much wider the bands must be for held-out rows to fall within them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from controller.arrays import Matrix, Vector
from controller.identify.direct import error_autocovariance
from controller.identify.model import CHECKED_LEVEL, Model, Predictor

BAND = float(ndtri((1 + CHECKED_LEVEL) / 2))
_SIGNIFICANT = 3.3  # standard errors; there is a test for each step, output and block
_LEAST_ROWS = 10


def widened(predictors: tuple[Predictor, ...], widening: Matrix) -> tuple[Predictor, ...]:
    return tuple(replace(p, noise=p.noise * np.outer(w, w)) for p, w in zip(predictors, widening, strict=True))


def needed_widening(errors: Matrix, noise: Matrix, rest: Matrix, blocks: list[slice], model: Model) -> Matrix:
    """The factor on the noise's standard deviation for each step and output.

    The arrays are (horizon, rows, outputs); ``noise + rest`` is the variance that the model claims for ``errors``.
    An output keeps a factor of 1 unless it falls short beyond chance at some step, over all rows or in one block.
    A block counts on its own, since a plant that was noisier for a quarter of its log will be so again.
    """
    horizon, _, outputs = errors.shape
    persistence = np.array([_persistence(model, step) for step in range(1, horizon + 1)])
    widening = np.ones((horizon, outputs))
    for rows, fits in [(slice(None), len(blocks)), *((block, 1) for block in blocks)]:
        needed, shortfall = np.ones((horizon, outputs)), np.zeros((horizon, outputs))
        for k, j in np.argwhere(np.isfinite(errors[:, rows]).sum(axis=1) >= _LEAST_ROWS):
            known = np.isfinite(errors[k, rows, j])
            error, of_noise, of_rest = (part[k, rows, j][known] for part in (errors, noise, rest))
            # The factor on the noise's variance at which each reading would just lie in its band.
            reach = ((error / BAND) ** 2 - of_rest) / of_noise
            needed[k, j] = np.sqrt(max(np.quantile(reach, CHECKED_LEVEL, method="higher"), 1.0))
            # A fit's own error is shared by all the rows that it predicts.
            shared = np.mean(of_rest / (of_noise + of_rest))
            independent = 1 / (min(persistence[k, j] / len(error), 1.0) + shared**2 / fits + 1 / errors.shape[1])
            shortfall[k, j] = _shortfall(error / np.sqrt(of_noise + of_rest), independent)
        widening = np.maximum(widening, np.where((shortfall > _SIGNIFICANT).any(axis=0), needed, 1.0))
    return widening


def _persistence(model: Model, step: int) -> Vector:
    """For each output, the rows that together say as much about the errors' size as one independent row."""
    autocovariance = error_autocovariance(model, step).diagonal(axis1=1, axis2=2)
    return 2 * np.sum((autocovariance / autocovariance[0]) ** 2, axis=0) - 1


def _shortfall(scores: Vector, independent: float) -> float:
    """By how many standard errors the errors are too large, in mean square or in how often they leave the band."""
    spread = 2 / (9 * independent)  # Wilson and Hilferty's normal approximation to chi-squared
    by_size = (np.cbrt(np.mean(scores**2)) - 1 + spread) / np.sqrt(spread)
    missed, allowed = np.mean(np.abs(scores) > BAND), 1 - CHECKED_LEVEL
    by_count = 2 * np.sqrt(independent) * (np.arcsin(np.sqrt(missed)) - np.arcsin(np.sqrt(allowed)))
    return float(max(by_size, by_count))
