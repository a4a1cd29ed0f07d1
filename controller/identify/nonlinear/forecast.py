"""A nonlinear model's predictions of a log, with their uncertainty."""

from dataclasses import replace

import numpy as np

from controller.arrays import Indices, Matrix
from controller.data.log import Log
from controller.identify.maps import back, forward, interpolate, locate
from controller.identify.model import Identified, Nonlinear
from controller.identify.nonlinear import kernels
from controller.identify.nonlinear.filtering import NonlinearFiltered, filter_nonlinear
from controller.identify.nonlinear.model import constant_model
from controller.identify.predictors.forecast import Predictions, forecast, predict
from controller.identify.predictors.propagated import noise_covariances

_VAST = 1e12  # a variance in the model's units that says nothing is known


def bands(found: Identified, log: Log, ahead: int, deviations: float) -> tuple[Matrix, Matrix, Matrix]:
    """Predict each row from ``ahead`` rows before. Return the mean and the ends of its band, in the user's units.

    The model may be linear or not. A map on an output makes its band asymmetric.
    """
    if (model := found.nonlinear) is None:
        mean, deviation = forecast(found, log, ahead)
        return mean, mean - deviations * deviation, mean + deviations * deviation
    return _mapped_bands(model, log, ahead, deviations)


def free_run(found: Identified, log: Log, sighted: int, deviations: float) -> tuple[Matrix, Matrix, Matrix]:
    """Return the same as ``bands`` for a simulation that gets the readings of only the first ``sighted`` rows."""
    outputs = np.where(np.arange(len(log.outputs))[:, None] < sighted, log.outputs, np.nan)
    return _mapped_bands(found.nonlinear or constant_model(found), replace(log, outputs=outputs), 1, deviations)


def _mapped_bands(model: Nonlinear, log: Log, ahead: int, deviations: float) -> tuple[Matrix, Matrix, Matrix]:
    drives, outputs = forward(model.drive_maps, log.drives), forward(model.output_maps, log.outputs)
    found = predict_steps(model, drives, outputs, range(ahead, ahead + 1))
    mean, half = found.mean[0], deviations * np.sqrt(found.noise[0] + found.rest[0])
    return back(model.output_maps, mean), back(model.output_maps, mean - half), back(model.output_maps, mean + half)


def predict_steps(model: Nonlinear, drives: Matrix, outputs: Matrix, steps: range) -> Predictions:
    """Predict each row from each of ``steps`` rows before.

    The mean follows the interpolated models. The variances are those of the local model where it arrives. Beyond the
    horizon the parameters' share is left out, and the last step's widening applies.
    """
    count, horizon = len(model.C), len(model.local[0].predictors)
    widening = np.array([local.checks.widening[min(steps[-1], horizon) - 1] for local in model.local])
    with np.errstate(over="ignore", invalid="ignore"):
        watch = np.array([[model.C @ np.linalg.matrix_power(A, k - 1) for k in steps] for A in model.transitions])
        watch = np.nan_to_num(watch, nan=_VAST).clip(-_VAST, _VAST) * widening[:, None, :, None]
        filtered = filter_nonlinear(model, drives, outputs, watch.reshape(len(watch), len(steps) * count, -1))
    found = Predictions(*np.full((3, len(steps), *outputs.shape), np.nan))
    shown, watched = np.vstack([model.C, model.watch[0]]), np.full((len(steps), len(outputs)), np.nan)
    for span in filtered.spans:
        mean = np.full((len(steps), span.stop - span.start, count + 1), np.nan)
        kernels.run_ahead(filtered.blend, filtered.given[span], filtered.signals[span], steps[0], shown, mean)
        found.mean[:, span], watched[:, span] = mean[..., :-1], mean[..., -1]
    gaps = np.r_[0, np.cumsum(~np.isfinite(drives).all(axis=1))]
    for index, step in enumerate(steps):
        found.mean[index, step:][gaps[step:-1] > gaps[: max(len(outputs) - step, 0)]] = np.nan
        rows = np.flatnonzero(np.isfinite(found.mean[index]).all(axis=1))
        where = model.position(filtered.given[rows - 1], watched[index, rows])
        found.noise[index, rows] = interpolate(model.knots, _noise(model, step), where)
        found.rest[index, rows] = filtered.watched[rows - step, index * count : (index + 1) * count]
        if step <= horizon:
            found.rest[index, rows] += _parameter_variance(model, filtered, rows - step, step, where)
    return found


def _noise(model: Nonlinear, step: int) -> Matrix:
    """Return the noise's variance after so many steps, as (knots, outputs)."""
    if step <= len(model.local[0].predictors):
        return np.array([local.predictors[step - 1].noise.diagonal() for local in model.local])
    with np.errstate(over="ignore", invalid="ignore"):
        noise = np.array([noise_covariances(local.model, step)[-1].diagonal() for local in model.local])
    return np.fmin(noise, _VAST) * [local.checks.widening[-1] ** 2 for local in model.local]


def _parameter_variance(
    model: Nonlinear, filtered: NonlinearFiltered, origins: Indices, step: int, where: Matrix
) -> Matrix:
    cell, share = locate(model.knots, where)
    nearest, head = cell + (share > 0.5), sum(model.C.shape)
    variance, drives = np.empty((len(origins), len(model.C))), np.ascontiguousarray(filtered.signals[:, head:-1])
    for knot in np.unique(nearest):
        local, here = model.local[knot], nearest == knot
        x = filtered.signals[:, :head] @ local.model.readout.T
        variance[here] = predict(local.predictors[step - 1], x, drives, origins[here], step)[1]
    return variance
