"""Detection of single readings that contradict both the model and their neighbours."""

import numpy as np

from controller.arrays import Mask, Matrix, Vector
from controller.identify.surrogate.likelihood import Core, smooth, sweeps
from controller.identify.surrogate.record import SignalRecord, Taps

_FAR = 6.5  # standard deviations; Gaussian noise goes beyond once in ten billion readings
_BULK, _BULK_DEVIATIONS = 0.95, 1.96


def _deviation(values: Matrix) -> Vector:
    """Estimate each column's standard deviation, without its largest values."""
    return np.nanquantile(np.abs(values), _BULK, axis=0) / _BULK_DEVIATIONS


def _resolution(readings: Vector) -> float:
    levels = np.unique(readings[np.isfinite(readings)])
    return float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0


def find_outliers(core: Core, taps: Taps, record: SignalRecord) -> Mask:
    """Mark the readings that are far from what those before and after them imply."""
    scores, innovations = np.full(record.outputs.shape, np.nan), np.zeros(record.outputs.shape)
    for (start, stop), (stretch, done) in zip(record.spans, sweeps(core, record.stretches(taps)), strict=True):
        score = np.where(np.isfinite(stretch.outputs), smooth(core, stretch, done).output_score, np.nan)
        scores[start:stop], innovations[start:stop] = score[start - stop :], done.innovations[start - stop :]
    size = np.nan_to_num(np.abs(scores) / np.maximum(_deviation(scores), 1e-2 / np.sqrt(np.diag(core.S))))
    # An outlier also raises the scores of its neighbours and of the other outputs, but less.
    largest = np.pad(size.max(axis=1), 1)
    peak = size >= np.maximum.reduce([largest[:-2], largest[1:-1], largest[2:]])[:, None]
    # A coarse sensor that rests for long and then flips by one level is no outlier.
    least = np.maximum([2.5 * _resolution(column) for column in record.outputs.T], 3 * np.sqrt(np.diag(core.S)))
    return peak & (size > _FAR) & (np.abs(innovations) > least)
