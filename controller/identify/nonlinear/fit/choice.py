"""The search for a nonlinear model, and the decision whether it replaces the linear one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.arrays import Vector
from controller.data.log import Log
from controller.identify.integrators import integrating_outputs
from controller.identify.maps import forward, interpolate
from controller.identify.model import Checks, Identified, Nonlinear
from controller.identify.nonlinear import findings
from controller.identify.nonlinear.curvature import Curvature
from controller.identify.nonlinear.fit.estimate import SmoothFit, estimate
from controller.identify.nonlinear.fit.export import checked, nonlinear_model, whitened_sample
from controller.identify.nonlinear.fit.noise import local_mean
from controller.identify.nonlinear.fit.parameters import FitParameters
from controller.identify.nonlinear.fit.rival import MOST_LOSS, LinearRival
from controller.identify.nonlinear.fit.search import Hints, ScoredStructure, Search
from controller.identify.nonlinear.fit.smooth import JoinedRows, Smooth
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.nonlinear.runs import Runs
from controller.identify.surrogate.fitting import Fitted
from controller.identify.validation.findings import widening_findings

_SEARCH_ROWS, _FIT_READINGS, _MOST_SPANS = 3000, 12_000, 24
_MOST_PARAMETERS = 400  # of the linear model; a larger one would take minutes
_LEAST_GAIN = 0.1  # in the logarithm of the held-out error, beyond the prices
_FINALISTS = 3  # structures that are fitted in full, until one holds up beside the linear design
_NOISE_GAIN = 0.05  # in log-likelihood for each reading, from which a varying noise is modelled
_STRAIGHT = 0.004  # of a map's range
_OUTLIER = 6.0  # standard deviations
_SAMPLE_ROWS = 20_000
_OF_THE_LINEAR_FIT = ("widened", "drift", "integrating", "unstable_fit")  # findings that curvature can cause


def identify_nonlinear(
    linear: Identified,
    fitted: Fitted,
    log: Log,
    request: NonlinearRequest,
    curvature: Curvature,
    feedback: bool,
    done: Callable[[float], None],
) -> Identified | None:
    """Return the result with the best nonlinear model, or None if none is clearly better than the linear one."""
    if fitted.core.table().size > _MOST_PARAMETERS:
        return None
    rows, core = _rows(fitted, _SEARCH_ROWS), fitted.core.normalised()
    all_rows = _rows(fitted, _FIT_READINGS // len(core.C))
    rival = LinearRival(linear, Runs.of(all_rows.record, linear), feedback)
    if rival.exact:
        return None
    positions = frozenset(rows.drives + int(j) for j in np.flatnonzero(integrating_outputs(linear, rows.drives)))
    start = Smooth(rows, core.table(), np.zeros((1, core.order)), free_run=rival.settles).on(rows)
    hints = Hints(curvature.mean, positions, linear.signals.scaled(np.zeros(len(curvature.mean))))
    search = Search(start, request, hints, len(linear.predictors), done)
    if curvature.mean.any() or request.insist:
        search.run()
    plain = min((t for t in search.ranked() if t.structure.linear), key=lambda t: t.merit, default=None)
    if plain is None:
        return None
    leaders: dict[object, ScoredStructure] = {}  # a line's other structures tend to fail as its best one does
    for trial in search.ranked():
        if _rewarded(trial, plain):
            leaders.setdefault(trial.structure.line, trial)
    for trial in (*list(leaders.values())[:_FINALISTS], plain):
        with suppress(np.linalg.LinAlgError, ValueError):  # the filter overflowed
            fit = _final_fit(trial.model, all_rows)
            gains = _noise_gains(fit)
            schedule = _schedule(fit.model, request, gains, positions)
            if trial is plain and gains[schedule] < _NOISE_GAIN:
                return None
            fit = SmoothFit(replace(fit.model, schedule=schedule), fit.free)
            model, checks = checked(fit, nonlinear_model(fit, linear, log.period), linear)
            if rival.loses_to(model, checks, noise_only=trial is plain):
                return _result(linear, log, model, checks, 1.0 if trial is plain else rival.error_ratio(checks))
    return None


def _schedule(model: Smooth, request: NonlinearRequest, noise_gains: Vector, positions: frozenset[int]) -> int:
    """Return the scheduling signal. If the dynamics need none, it is the one along which the noise and doubt vary."""
    if (chosen := request.schedule if model.schedule is None else model.schedule) is not None:
        return chosen
    if mapped := [j for j in model.shapes if j >= model.rows.drives]:
        return mapped[0]
    # A drive is the same at every position, also at those beyond its log.
    others = [j for j in range(len(noise_gains)) if j not in positions]
    noisiest = max(others, key=lambda j: noise_gains[j])
    usual = next((j for j in others if j >= model.rows.drives), next(iter(model.shapes), 0))
    return noisiest if noise_gains[noisiest] > _NOISE_GAIN else usual


def _result(linear: Identified, log: Log, model: Nonlinear, checks: Checks, error_ratio: float) -> Identified:
    """Add the model to the linear result, with its own checks, findings and sample of the noise."""
    drives, outputs = forward(model.drive_maps, log.drives), forward(model.output_maps, log.outputs)
    sample = whitened_sample(model, drives[-_SAMPLE_ROWS:], outputs[-_SAMPLE_ROWS:], len(log.input_names))
    outliers = np.nanmax(np.abs(sample.innovations)) > _OUTLIER
    outdated = _OF_THE_LINEAR_FIT if outliers else (*_OF_THE_LINEAR_FIT, "stray_readings")
    found = (
        *(finding for finding in linear.findings if finding.code not in outdated),
        *findings.model_findings(model, log, error_ratio),
        *widening_findings(log, checks),
    )
    return replace(linear, nonlinear=replace(model, sample=sample), checks=checks, findings=found)


def _rows(fitted: Fitted, most: int) -> JoinedRows:
    record = fitted.record.excerpt(most)
    longest = sorted(record.spans, key=lambda span: span[0] - span[1])[:_MOST_SPANS]
    return JoinedRows(replace(record, spans=tuple(sorted(longest))), fitted.taps)


def _rewarded(trial: ScoredStructure, plain: ScoredStructure) -> bool:
    """Return whether a trial clearly beats the linear model, in all blocks but one, and is worse for no output."""
    gains = np.log(plain.errors / trial.errors)
    steady = np.sum(gains.mean(axis=(1, 2)) <= 0) <= 1 and gains.mean(axis=(0, 1)).min() > -MOST_LOSS
    return bool(not trial.structure.linear and trial.merit < plain.merit - _LEAST_GAIN and steady)


def _final_fit(model: Smooth, rows: JoinedRows) -> SmoothFit:
    """Refit on more rows if the log has them, and without the maps that are nearly straight."""
    curvatures = {
        j: np.abs(model.maps[j].model - grid).max() / np.ptp(grid)
        for j, grid in enumerate(model.rows.grids)
        if j in model.shapes
    }
    shapes = {j: shape for j, shape in model.shapes.items() if curvatures[j] > _STRAIGHT or model.schedule is None}
    same_rows = rows.record.spans == model.rows.record.spans
    if same_rows and len(shapes) == len(model.shapes):
        return SmoothFit(model, FitParameters(model))
    model = replace(model, shapes=shapes)
    return estimate(model if same_rows else model.on(rows), iterations=8, tolerance=2.0)[0]


def _noise_gains(fit: SmoothFit) -> Vector:
    """Return, for each signal, the held-out log-likelihood that a reading gains if the noise varies along it.

    It is the second least over the blocks, since a noise that was just larger for a while suits one of them by chance.
    """
    model, rows = fit.model, fit.model.rows
    squares = np.where(np.isfinite(rows.outputs), model.signals[:, model.order : len(model.table)], np.nan) ** 2 + 1e-8
    squares = np.minimum(squares, np.nanquantile(squares, 0.995, axis=0))
    gains = np.zeros((len(fit.blocks), len(rows.grids)))
    for number, block in enumerate(fit.blocks):
        others = squares.copy()
        others[block] = np.nan
        constant = np.nanmean(others, axis=0)
        for j, position in enumerate(np.hstack([rows.signals[:, : rows.drives], model.predicted]).T):
            local = interpolate(rows.grids[j], local_mean(rows.grids[j], position, others), position[block])
            gains[number, j] = np.nanmean(np.log(constant / local) + squares[block] * (1 / constant - 1 / local)) / 2
    return np.sort(np.nan_to_num(gains), axis=0)[1]
