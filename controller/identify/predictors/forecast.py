"""Predictions of a log, and step responses, each with its standard deviation."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices, Matrix
from controller.data.log import Log
from controller.identify.model import Identified, Predictor
from controller.identify.predictors.direct import regressors
from controller.identify.surrogate.kalman import filter_log
from protocol.errors import InputError

_BLOCK = 8_000_000  # entries of the regressors that are held at once


@dataclass(frozen=True)
class Predictions:
    """Predictions in the model's units, as (steps, rows, outputs) by the row that is predicted. NaN marks none."""

    mean: Matrix
    noise: Matrix  # the variance that widening acts on
    rest: Matrix  # the variance from the parameters and an unsettled filter


def state_gain(predictor: Predictor, states: int) -> Matrix:
    """Return the part of a predictor's gain that acts on x."""
    return predictor.gain[:, 1 : 1 + states]


def predict(predictor: Predictor, x: Matrix, drives: Matrix, origins: Indices, step: int) -> tuple[Matrix, Matrix]:
    """Predict the outputs ``step`` rows after each origin. Return their mean, and the variance from the gain."""
    outputs = len(predictor.gain)
    mean, variance = np.empty((len(origins), outputs)), np.empty((len(origins), outputs))
    size = _BLOCK // predictor.gain.shape[1]
    for first in range(0, len(origins), size):
        rows = slice(first, first + size)
        z = regressors(x, drives, origins[rows], step)
        mean[rows] = z @ predictor.gain.T
        variance[rows] = np.column_stack([predictor.variance_along(normal, z) for normal in np.eye(outputs)])
    return mean, variance


def forecast(identified: Identified, log: Log, ahead: int) -> tuple[Matrix, Matrix]:
    """Predict a log's outputs. Return their mean and standard deviation, (rows, outputs) in the user's units.

    Row r is predicted from the outputs up to row ``r - ahead`` and the drives up to row ``r - 1``; it is NaN where a
    drive in between is missing. The deviation covers noise, the predictor's uncertainty, start-up and gaps.
    """
    horizon = len(identified.predictors)
    if not 1 <= ahead <= horizon:
        raise InputError(
            f"cannot predict {ahead} steps ahead: the design has predictors for steps 1 to {horizon}. "
            "Ask for one of those, or design again with a longer [control] horizon."
        )
    model, predictor = identified.model, identified.predictors[ahead - 1]
    drives, outputs = identified.drives.scaled(log.drives), identified.outputs.scaled(log.outputs)
    filtered = filter_log(model, drives, outputs, watch=state_gain(predictor, len(model.readout)))
    origins = np.arange(len(outputs) - ahead)
    mean, variance = np.full(outputs.shape, np.nan), np.full(outputs.shape, np.nan)
    mean[ahead:], variance[ahead:] = predict(predictor, filtered.x, drives, origins, ahead)
    variance[ahead:] += filtered.watched[origins] + np.diag(predictor.noise)
    return identified.outputs.physical(mean), np.sqrt(variance) * identified.outputs.std


def step_responses(identified: Identified) -> tuple[Matrix, Matrix]:
    """Return the mean and standard deviation of the predictors' unit step responses, in the user's units.

    Both are (horizon, outputs, drives); entry k - 1 is the response k steps after the step.
    """
    outputs, drives = identified.delays.shape
    head = 1 + len(identified.model.readout)
    means, variances = [], []
    for step, predictor in enumerate(identified.predictors, start=1):
        means.append(predictor.gain[:, head:].reshape(outputs, step, drives).sum(axis=1))
        unit_steps = np.hstack([np.zeros((drives, head)), np.tile(np.eye(drives), step)])
        variances.append([predictor.variance_along(normal, unit_steps) for normal in np.eye(outputs)])
    units = identified.outputs.std[:, None] / identified.drives.std
    return np.array(means) * units, np.sqrt(variances) * units
