"""The statistics that a design keeps of its log: a sample of the noise, and how the disturbances change."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix
from controller.identify.model import Identified, Model, NoiseSample
from controller.identify.predictors.disturbances import change_moments, with_holding_error
from controller.identify.surrogate.kalman import filter_log

_MOST_ROWS, _MOST_VALUES = 20_000, 200_000  # of the sample, which so adds under 2 MB to a design file
_RUN = 1000  # consecutive rows, where the log is too long to keep whole


def with_log_statistics(identified: Identified, drives: Matrix, outputs: Matrix, inputs: int) -> Identified:
    """Add a sample of the noise, and the error of forecasting each disturbance as constant. Signals are scaled."""
    identified = replace(identified, sample=noise_sample(identified.model, drives, outputs, inputs))
    if drives.shape[1] == inputs:
        return identified
    changes = change_moments(drives[:, inputs:], len(identified.predictors))
    predictors = with_holding_error(identified.predictors, drives, inputs, changes)
    return replace(identified, predictors=predictors, disturbance_changes=changes)


def noise_sample(model: Model, drives: Matrix, outputs: Matrix, inputs: int) -> NoiseSample:
    """Return the log's innovations and disturbances. Of a long log, keep runs of rows at even intervals.

    After a start or a gap an innovation also holds the state's error, so it is scaled down to the steady variance.
    """
    filtered = filter_log(model, drives, outputs)
    rows = np.hstack([filtered.innovations / np.sqrt(1 + filtered.unsettled[:, None]), drives[:, inputs:]])
    most = min(_MOST_ROWS, _MOST_VALUES // rows.shape[1])
    if len(rows) > most:
        present = np.flatnonzero(np.isfinite(rows).any(axis=1))
        starts = [part[0] for part in np.array_split(present, most // _RUN) if len(part)]
        runs = [rows[start:stop][: _RUN - 1] for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True)]
        rows = np.vstack([np.pad(run, ((0, 1), (0, 0)), constant_values=np.nan) for run in runs])
    return NoiseSample(rows[:, : outputs.shape[1]].copy(), rows[:, outputs.shape[1] :].copy())
