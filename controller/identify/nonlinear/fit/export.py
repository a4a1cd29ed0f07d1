"""Conversion of the chosen fit to the model that a design keeps, and its checks on held-out rows."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix
from controller.identify.maps import Map, back, forward, interpolate
from controller.identify.model import Checks, Identified, InnerKind, NoiseSample, Nonlinear
from controller.identify.nonlinear.filtering import filter_nonlinear
from controller.identify.nonlinear.fit.estimate import SmoothFit
from controller.identify.nonlinear.fit.local import local_models, parameter_root, steady_states
from controller.identify.nonlinear.fit.smooth import map_points
from controller.identify.nonlinear.forecast import predict_steps
from controller.identify.nonlinear.model import local_model
from controller.identify.predictors.forecast import Predictions
from controller.identify.surrogate.full_model import shift_registers
from controller.identify.validation.widening import SHOWN_ROWS, judge_predictions

# Half the logged range beyond the log, every standard deviation is doubled.
_BEYOND, _GROWTH = 0.5, 2.0


def nonlinear_model(fit: SmoothFit, linear: Identified, period: float) -> Nonlinear:
    """Convert a fit to the user's units, whose scaling ``linear`` gives. Its bands are not yet widened."""
    smooth, rows, at, root = fit.model, fit.model.rows, steady_states(fit.model), parameter_root(fit)
    assert smooth.schedule is not None
    centre, std = linear.signals.centre, linear.signals.std
    maps = tuple(Map(item.user * std[j] + centre[j], item.model) for j, item in enumerate(smooth.maps))
    deviations = [np.zeros(2) for _ in maps]
    for j, place in fit.free.shapes.items():
        deviations[j] = np.linalg.norm(map_points(rows.grids[j], smooth.shapes[j])[1] @ root[:, place].T, axis=1)
    shortest = [rows.taps[rows.first_tap(drive)][1] for drive in range(rows.drives)]
    delays, models = np.minimum(linear.delays, shortest), local_models(fit, at, root)
    repeated, growth = np.r_[0, np.arange(len(models)), -1], np.r_[_GROWTH, np.ones(len(models)), _GROWTH]
    local = []
    for (model, jacobian), factor in zip((models[k] for k in repeated), growth, strict=True):
        widening, wider = np.full_like(linear.checks.fit, factor), jacobian.along(factor * np.eye(len(jacobian.A)))
        local.append(local_model(linear, maps, model, wider, delays, widening))
    unit, origin, weights = std[smooth.schedule], centre[smooth.schedule], None
    queued = forward(smooth.maps, at.signals)[:, [drive for drive, _ in shift_registers(rows.taps)]]
    if inner := smooth.inner:
        rate = inner.kind == InnerKind.DIRECTION
        unit, origin = (unit * inner.unit / period, 0.0) if rate else (unit * inner.unit, origin + unit * inner.origin)
        weights = np.r_[unit * inner.weights[:-1], np.zeros(queued.shape[1]), unit * inner.weights[-1] + origin]
    knots = at.knots * unit + origin
    reach = _BEYOND * (knots[-1] - knots[0])
    return Nonlinear(
        maps,
        tuple(deviations),
        smooth.schedule,
        shortest[smooth.schedule] if smooth.schedule < rows.drives else 0,
        np.r_[knots[0] - reach, knots, knots[-1] + reach],
        (at.signals * std + centre)[repeated],
        np.hstack([at.states, queued])[repeated],
        tuple(local),
        bool(len(smooth.varying) or inner),
        inner=inner.kind if inner else InnerKind.NONE,
        weights=weights,
    )


def checked(fit: SmoothFit, model: Nonlinear, linear: Identified) -> tuple[Nonlinear, Checks]:
    """Check the model on held-out rows. Return it with its bands widened as they require, and the checks."""
    smooth, rows, horizon = fit.model, fit.model.rows, len(linear.predictors)
    drives = forward(smooth.maps[: rows.drives], rows.past(tuple((drive, 0) for drive in range(rows.drives))))
    outputs, predicted = forward(smooth.output_maps, rows.outputs), fit.held_out(horizon)
    parts = [predict_steps(model, drives[span], outputs[span], range(1, horizon + 1)) for span in rows.spans]
    noise, rest = (np.concatenate([getattr(part, name) for part in parts], axis=1) for name in ("noise", "rest"))
    # Just after a start the bands are so wide that they would flatter the coverage.
    settled = rest < 3 * np.nanmedian(noise + rest, axis=1)[:, None] + noise
    mean = np.where(settled, forward(smooth.output_maps, predicted), np.nan)
    found, central = Predictions(mean, noise, rest), model.local[len(model.local) // 2].model
    errors, reading_errors = outputs - mean, rows.outputs - predicted
    checks, deviation = judge_predictions(found, errors, rows.outputs, reading_errors, fit.blocks, central)
    tail = slice(max(rows.spans[-1].start, rows.spans[-1].stop - SHOWN_ROWS), None)
    shown = mean[checks.shown_step - 1, tail]
    middle, low, high = (back(model.output_maps, shown + k * deviation[tail]) for k in (0, -1, 1))
    checks = replace(checks, first_row=rows.record.spans[-1][1] - len(middle), trace=(middle, (high - low) / 2))
    local = []
    for item in model.local:
        assert item.jacobian is not None
        widening = item.checks.widening * checks.widening
        local.append(local_model(linear, model.maps, item.model, item.jacobian, item.delays, widening))
    return replace(model, local=tuple(local)), checks


def whitened_sample(model: Nonlinear, drives: Matrix, outputs: Matrix, inputs: int) -> NoiseSample:
    """Return the log's innovations, each row's whitened by the local covariance, and its disturbances."""
    watch = np.tile(model.C, (len(model.knots), 1, 1))
    filtered = filter_nonlinear(model, drives, outputs, watch)
    where = np.nan_to_num(model.position(filtered.given, filtered.signals[:, : model.C.shape[1]] @ model.watch[0]))
    excess = np.roll(filtered.watched, 1, axis=0)[:, :, None] * np.eye(len(model.C))
    roots = np.linalg.cholesky(interpolate(model.knots, model.noise, where) + excess)
    whitened = np.linalg.solve(roots, np.nan_to_num(filtered.innovations)[..., None])[..., 0]
    return NoiseSample(np.where(np.isfinite(filtered.innovations), whitened, np.nan), drives[:, inputs:].copy())
