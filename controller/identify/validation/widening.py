"""The scoring of held-out predictions, and the widening that their bands need to cover the readings."""

import numpy as np
from scipy.special import chdtrc, ndtri

from controller.arrays import Matrix, Vector
from controller.identify.model import CHECKED_LEVEL, Checks, Model
from controller.identify.predictors.direct import error_autocovariances
from controller.identify.predictors.forecast import Predictions

LEAST_ROWS = 10  # for a figure
_BAND = float(ndtri((1 + CHECKED_LEVEL) / 2))
_SHOWN_STEP, SHOWN_ROWS = 10, 1500  # of the predictions that the report plots
_SIGNIFICANT = 3.8  # standard errors; there is a test for each step, output and block
_FALSE_ALARM = 1e-4
_WORST_BLOCK = 1.5  # the most that one block may ask for beyond all rows together
_ESTIMATED = 4 / 3  # a block's sampling variance, plus that of the three which its noise was fitted to
_SPELL, _MOST_SPELLS = 20, 12  # rows, and how many such runs are compared
_FAINT = 1e-3  # errors far inside their bands are all alike


def judge_predictions(
    found: Predictions, errors: Matrix, readings: Matrix, reading_errors: Matrix, blocks: list[slice], model: Model
) -> tuple[Checks, Matrix]:
    """Return the checks of held-out predictions, and the widened standard deviations at the step that is shown.

    ``errors`` are in the model's units, and judge the bands. ``reading_errors`` are in those of ``readings``, and give
    the fit. The two differ only where a nonlinear model has a map on an output.
    """
    widening = _needed_widening(errors, found.noise, found.rest, blocks, model)
    deviation = np.sqrt(found.noise * widening[:, None] ** 2 + found.rest)
    fit, raw, coverage = np.full((3, *widening.shape), np.nan)
    for k, j in np.argwhere(np.isfinite(errors).sum(axis=1) >= LEAST_ROWS):
        cell = k, np.isfinite(errors[k, :, j]), j
        size = np.abs(errors[cell])
        fit[k, j] = 100 * (1 - np.sqrt(np.mean(reading_errors[cell] ** 2)) / max(readings[cell[1:]].std(), 1e-12))
        raw[k, j] = np.mean(size <= _BAND * np.sqrt(found.noise[cell] + found.rest[cell]))
        coverage[k, j] = np.mean(size <= _BAND * deviation[cell] * (1 + 1e-9))
    rows, step = int(np.isfinite(errors).any(axis=(0, 2)).sum()), min(_SHOWN_STEP, len(errors))
    return Checks(rows, CHECKED_LEVEL, fit, raw, coverage, widening, step), deviation[step - 1]


def _needed_widening(errors: Matrix, noise: Matrix, rest: Matrix, blocks: list[slice], model: Model) -> Matrix:
    """Return the factor on the noise's standard deviation for each step and output.

    The arrays are (horizon, rows, outputs); ``noise + rest`` is the variance that the model claims for ``errors``.
    Every factor is 1 unless the errors contradict that claim beyond chance. If they do, the claim is not trusted,
    and the bands must cover each block: a plant that was noisier for a while will be so again.
    """
    persistence = np.array([_persistence(lags) for lags in error_autocovariances(model, len(errors))])
    parts = [(slice(None), len(blocks)), *((block, 1) for block in blocks)]
    results = [_compare(errors[:, rows], noise[:, rows], rest[:, rows], persistence, fits) for rows, fits in parts]
    needed, shortfall = np.array(results).swapaxes(0, 1)
    if shortfall.max() < _SIGNIFICANT and not _is_uneven(errors[0] ** 2 / (noise[0] + rest[0])):
        return np.ones(needed.shape[1:])
    return np.minimum(needed.max(axis=0), _WORST_BLOCK * needed[0])


def _compare(errors: Matrix, noise: Matrix, rest: Matrix, persistence: Matrix, fits: int) -> tuple[Matrix, Matrix]:
    """Return the factor that these rows need at each step and output, and the significance of their shortfall."""
    needed, shortfall = np.ones(persistence.shape), np.zeros(persistence.shape)
    for k, j in np.argwhere(np.isfinite(errors).sum(axis=1) >= LEAST_ROWS):
        present = np.isfinite(errors[k, :, j])
        error, of_noise, of_rest = (part[k, present, j] for part in (errors, noise, rest))
        # The factor on the noise's variance at which each reading would just lie in its band.
        just_inside = ((error / _BAND) ** 2 - of_rest) / of_noise
        needed[k, j] = np.sqrt(max(np.quantile(just_inside, CHECKED_LEVEL, method="higher"), 1.0))
        # The claimed noise is itself an estimate, and a fit's own error is shared by all the rows that it predicts.
        shared = np.mean(of_rest / (of_noise + of_rest))
        independent = 1 / (min(_ESTIMATED * persistence[k, j] / len(error), 1.0) + shared**2 / fits)
        shortfall[k, j] = _shortfall(error / np.sqrt(of_noise + of_rest), independent)
    return needed, shortfall


def _is_uneven(squares: Matrix) -> bool:
    """Test whether any output's one-step errors change in size along the log, by Bartlett's test."""
    for column in squares.T:
        present = column[np.isfinite(column)] + _FAINT
        if len(present) >= 2 * _SPELL:
            spells = np.array_split(present / present.mean(), min(len(present) // _SPELL, _MOST_SPELLS))
            statistic = -sum(len(spell) * np.log(spell.mean()) for spell in spells)
            if chdtrc(len(spells) - 1, max(statistic, 0.0)) < _FALSE_ALARM / squares.shape[1]:
                return True
    return False


def _persistence(lags: Matrix) -> Vector:
    """Return how many correlated rows say as much about each output's error size as one independent row."""
    autocovariance = lags.diagonal(axis1=1, axis2=2)
    return 2 * np.sum((autocovariance / autocovariance[0]) ** 2, axis=0) - 1


def _shortfall(scores: Vector, independent: float) -> float:
    """Return by how many standard errors the errors are too large, in mean square or in misses of the band."""
    variance = 2 / (9 * independent)  # Wilson and Hilferty's normal approximation to chi-squared
    by_size = (np.cbrt(np.mean(scores**2)) - 1 + variance) / np.sqrt(variance)
    missed, allowed = np.mean(np.abs(scores) > _BAND), 1 - CHECKED_LEVEL
    by_count = 2 * np.sqrt(independent) * (np.arcsin(np.sqrt(missed)) - np.arcsin(np.sqrt(allowed)))
    return float(max(by_size, by_count))
