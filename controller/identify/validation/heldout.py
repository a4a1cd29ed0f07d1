"""Cross-validation of the linear predictors over blocks of consecutive rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.identify.model import Checks, Model, Predictor, Scaling
from controller.identify.predictors.estimators import Choice, Evidence
from controller.identify.predictors.forecast import Predictions, predict, state_gain
from controller.identify.surrogate.fitting import Estimate
from controller.identify.surrogate.kalman import filter_log
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord
from controller.identify.surrogate.search import has_many_signals
from controller.identify.validation.widening import LEAST_ROWS, SHOWN_ROWS, judge_predictions

_FOLDS = 4
_LONG_LOG = 12_000  # rows from which the last fold alone is evidence enough
_LONG_LOG_OF_MANY = 3000  # the same with many signals, where each fit takes long
_MOST_PREDICTIONS = 2_000_000  # in one fold
_LEAST_MOVEMENT = 0.2  # the share of each drive's movement that must be left to fit on
_LEAD_IN = 1000  # rows for the filter to settle on


def held_out_checks(
    fitted: Estimate, evidence: Evidence, choice: Choice, scaling: Scaling, done: Callable[[float], None]
) -> Checks:
    """Leave out each block of rows in turn, fit the parameters to the others, and predict the block."""
    horizon, outputs = evidence.horizon, evidence.outputs.shape[1]
    blocks = _blocks(fitted.record, horizon)
    if not blocks:
        return Checks.empty(horizon, outputs)
    first, stop = blocks[0].start, blocks[-1].stop
    found = Predictions(*np.full((3, horizon, stop - first, outputs), np.nan))
    for number, block in enumerate(blocks):
        done(number / len(blocks))
        model, predictors = _fitted_without(block, fitted, evidence, choice)
        _predict_block(model, predictors, evidence, block, found, first)
    readings, within = evidence.outputs[first:stop], [slice(part.start - first, part.stop - first) for part in blocks]
    errors = readings - found.mean
    if np.isfinite(errors).sum(axis=1).max() < LEAST_ROWS:
        return Checks.empty(horizon, outputs)
    checks, deviation = judge_predictions(found, errors, readings, errors, within, evidence.surrogate.model)
    tail = max(len(readings) - SHOWN_ROWS, 0)
    trace = scaling.physical(found.mean[checks.shown_step - 1, tail:]), deviation[tail:] * scaling.std
    return replace(checks, first_row=first + tail, trace=trace)


def _blocks(record: SignalRecord, horizon: int) -> list[range]:
    """Split the log into blocks with equally many readings. Drop any that holds most of a drive's movement."""
    read = np.flatnonzero(np.isfinite(record.outputs).any(axis=1))
    parts = np.array_split(read, _FOLDS)
    longest = max(_MOST_PREDICTIONS // (horizon * record.outputs.shape[1]), 5 * horizon)
    blocks = [range(max(part[0], part[-1] + 1 - longest), part[-1] + 1) for part in parts if len(part)]
    moves = np.diff(record.filled[MAX_DELAY - 1 :], axis=0) ** 2
    spare = (1 - _LEAST_MOVEMENT) * moves.sum(axis=0)
    blocks = [block for block in blocks if np.all(moves[block.start : block.stop].sum(axis=0) <= spare)]
    long = _LONG_LOG_OF_MANY if has_many_signals(record) else _LONG_LOG
    return blocks[-1:] if len(record.outputs) > min(long, _FOLDS * longest) else blocks


def _fitted_without(
    block: range, fitted: Estimate, evidence: Evidence, choice: Choice
) -> tuple[Model, tuple[Predictor, ...]]:
    record = fitted.record.without(block)
    surrogate = fitted.refitted(record).surrogate()
    outputs = evidence.outputs.copy()
    outputs[block.start : block.stop] = np.nan
    rest = replace(evidence, surrogate=surrogate, record=record, outputs=outputs)
    enough = choice.estimator == "propagated" or rest.rows_per_gain >= 1
    return surrogate.model, rest.predictors(choice.estimator if enough else "propagated", choice.corrected)


def _predict_block(
    model: Model, predictors: tuple[Predictor, ...], evidence: Evidence, block: range, found: Predictions, first: int
) -> None:
    """Fill in the block's rows of ``found``, whose row 0 is the log's row ``first``."""
    start = max(block.start - _LEAD_IN, 0)
    drives, outputs = evidence.drives[start : block.stop], evidence.outputs[start : block.stop]
    watch = np.vstack([state_gain(predictor, len(model.readout)) for predictor in predictors])
    filtered = filter_log(model, drives, outputs, watch=watch)
    watched = filtered.watched.reshape(len(outputs), len(predictors), -1)
    # Just after a start the bands are so wide that they would flatter the coverage, and the means spoil the fit.
    present = np.isfinite(filtered.unsettled)
    settled = present & (filtered.unsettled <= 1 + 2 * np.median(filtered.unsettled[present]))
    for index, predictor in enumerate(predictors):
        step = index + 1
        origins = np.arange(max(block.start - start - step, 0), len(outputs) - step)
        origins = origins[settled[origins]]
        rows = origins + step + start - first
        found.mean[index, rows], variance = predict(predictor, filtered.x, drives, origins, step)
        found.noise[index, rows] = predictor.noise.diagonal()
        found.rest[index, rows] = variance + watched[origins, index]
