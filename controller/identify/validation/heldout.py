"""Checks on rows that the parameters were not fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix
from controller.identify.model import CHECKED_LEVEL, Checks, Model, Predictor, Scaling
from controller.identify.predictors.estimators import Choice, Evidence
from controller.identify.predictors.forecast import predict, state_gain
from controller.identify.surrogate.fitting import Fitted
from controller.identify.surrogate.kalman import filter_log
from controller.identify.surrogate.record import MAX_DELAY, Record
from controller.identify.validation.widening import BAND, LEAST_ROWS, needed_widening

_FOLDS = 4
_LONG_LOG = 12_000  # rows from which the last fold alone is evidence enough
_MOST_PREDICTIONS = 2_000_000  # in one fold
_LEAST_MOVEMENT = 0.2  # the share of each drive's movement that must be left to fit on
_LEAD_IN = 1000  # rows for the filter to settle on
_SHOWN_STEP, _SHOWN_ROWS = 10, 1500


@dataclass(frozen=True)
class _Predictions:
    """Held-out predictions as (horizon, rows, outputs), by the row that is predicted. NaN where there is none."""

    mean: Matrix
    noise: Matrix  # the variance that widening acts on
    rest: Matrix  # the variance from the parameters and an unsettled filter


def held_out_checks(
    fitted: Fitted, evidence: Evidence, choice: Choice, scaling: Scaling, done: Callable[[float], None]
) -> Checks:
    """Leave out each block of rows in turn, fit the parameters to the others, and predict the block."""
    horizon, outputs = evidence.horizon, evidence.outputs.shape[1]
    blocks = _blocks(fitted.record, horizon)
    if not blocks:
        return Checks.empty(horizon, outputs)
    first, stop = blocks[0].start, blocks[-1].stop
    found = _Predictions(*np.full((3, horizon, stop - first, outputs), np.nan))
    for number, block in enumerate(blocks):
        done(number / len(blocks))
        model, predictors = _fitted_without(block, fitted, evidence, choice)
        _predict_block(model, predictors, evidence, block, found, first)
    within = [slice(block.start - first, block.stop - first) for block in blocks]
    return _judged(found, evidence.outputs[first:stop], within, evidence.surrogate.model, scaling, first)


def _blocks(record: Record, horizon: int) -> list[range]:
    """Blocks with equal numbers of readings, but for those without which a drive would hardly have moved."""
    read = np.flatnonzero(np.isfinite(record.outputs).any(axis=1))
    parts = np.array_split(read, _FOLDS)
    longest = max(_MOST_PREDICTIONS // (horizon * record.outputs.shape[1]), 5 * horizon)
    blocks = [range(max(part[0], part[-1] + 1 - longest), part[-1] + 1) for part in parts if len(part)]
    moves = np.diff(record.held[MAX_DELAY - 1 :], axis=0) ** 2
    spare = (1 - _LEAST_MOVEMENT) * moves.sum(axis=0)
    blocks = [block for block in blocks if np.all(moves[block.start : block.stop].sum(axis=0) <= spare)]
    return blocks[-1:] if len(record.outputs) > min(_LONG_LOG, _FOLDS * longest) else blocks


def _fitted_without(
    block: range, fitted: Fitted, evidence: Evidence, choice: Choice
) -> tuple[Model, tuple[Predictor, ...]]:
    record = fitted.record.without(block)
    surrogate = fitted.refitted(record).surrogate()
    outputs = evidence.outputs.copy()
    outputs[block.start : block.stop] = np.nan
    rest = replace(evidence, surrogate=surrogate, record=record, outputs=outputs)
    enough = choice.estimator == "propagated" or rest.rows_per_gain >= 1
    return surrogate.model, rest.predictors(choice.estimator if enough else "propagated", choice.corrected)


def _predict_block(
    model: Model, predictors: tuple[Predictor, ...], evidence: Evidence, block: range, found: _Predictions, first: int
) -> None:
    """Fill in the block's rows of ``found``, whose row 0 is the log's row ``first``."""
    start = max(block.start - _LEAD_IN, 0)
    drives, outputs = evidence.drives[start : block.stop], evidence.outputs[start : block.stop]
    watch = np.vstack([state_gain(predictor, len(model.readout)) for predictor in predictors])
    filtered = filter_log(model, drives, outputs, watch=watch)
    watched = filtered.watched.reshape(len(outputs), len(predictors), -1)
    # Just after a start the bands are so wide that they would flatter the coverage, and the means spoil the fit.
    known = np.isfinite(filtered.unsettled)
    settled = known & (filtered.unsettled <= 1 + 2 * np.median(filtered.unsettled[known]))
    for index, predictor in enumerate(predictors):
        step = index + 1
        origins = np.arange(max(block.start - start - step, 0), len(outputs) - step)
        origins = origins[settled[origins]]
        rows = origins + step + start - first
        found.mean[index, rows], variance = predict(predictor, filtered.x, drives, origins, step)
        found.noise[index, rows] = predictor.noise.diagonal()
        found.rest[index, rows] = variance + watched[origins, index]


def _judged(
    found: _Predictions, readings: Matrix, blocks: list[slice], model: Model, scaling: Scaling, first: int
) -> Checks:
    horizon, _, outputs = found.mean.shape
    errors = readings - found.mean
    enough = np.isfinite(errors).sum(axis=1) >= LEAST_ROWS
    if not enough.any():
        return Checks.empty(horizon, outputs)
    widening = needed_widening(errors, found.noise, found.rest, blocks, model)
    deviation = np.sqrt(found.noise * widening[:, None] ** 2 + found.rest)
    fit, raw, coverage = np.full((3, horizon, outputs), np.nan)
    for k, j in np.argwhere(enough):
        cell = k, np.isfinite(errors[k, :, j]), j
        size = np.abs(errors[cell])
        fit[k, j] = 100 * (1 - np.sqrt(np.mean(size**2)) / max(readings[cell[1:]].std(), 1e-12))
        raw[k, j] = np.mean(size <= BAND * np.sqrt(found.noise[cell] + found.rest[cell]))
        coverage[k, j] = np.mean(size <= BAND * deviation[cell] * (1 + 1e-9))
    shown, tail = min(_SHOWN_STEP, horizon) - 1, max(len(readings) - _SHOWN_ROWS, 0)
    trace = scaling.physical(found.mean[shown, tail:]), deviation[shown, tail:] * scaling.spread
    rows = int(np.isfinite(errors).any(axis=(0, 2)).sum())
    return Checks(rows, CHECKED_LEVEL, fit, raw, coverage, widening, shown + 1, first + tail, trace)
