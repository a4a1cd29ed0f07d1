"""The error of forecasting that each measured disturbance stays at its last reading."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix
from controller.identify.model import Predictor

_MOST_ORIGINS = 100_000


def with_holding_error(
    predictors: tuple[Predictor, ...], drives: Matrix, inputs: int, moments: Matrix | None = None
) -> tuple[Predictor, ...]:
    """Set each predictor's ``forecast`` to the mean square of the error that this would have made in the log.

    ``moments`` are the disturbances' ``change_moments``, if the caller has them.
    """
    if drives.shape[1] == inputs:
        return predictors
    moments = change_moments(drives[:, inputs:], len(predictors)) if moments is None else moments
    count, result = drives.shape[1], []
    for step, predictor in enumerate(predictors, start=1):
        outputs = len(predictor.gain)
        gain = predictor.gain[:, -step * count :].reshape(outputs, step, count)[..., inputs:].reshape(outputs, -1)
        result.append(replace(predictor, forecast=gain @ moments[: gain.shape[1], : gain.shape[1]] @ gain.T))
    return tuple(result)


def change_moments(disturbances: Matrix, horizon: int) -> Matrix:
    """Return the second moments of ``d[t + i] - d[t]``, stacked for i below the horizon. Gaps are skipped."""
    rows, width = len(disturbances), horizon * disturbances.shape[1]
    padded = np.pad(disturbances, ((0, horizon), (0, 0)), constant_values=np.nan)
    sums, counts = np.zeros((2, width, width))
    starts = np.arange(rows)[:: -(-rows // _MOST_ORIGINS)]
    for origins in np.array_split(starts, 1 + len(starts) * width // 1_000_000):
        changes = (padded[origins[:, None] + np.arange(horizon)] - padded[origins, None]).reshape(-1, width)
        present, changes = np.isfinite(changes).astype(float), np.nan_to_num(changes)
        sums += changes.T @ changes
        counts += present.T @ present
    values, vectors = np.linalg.eigh(sums / np.maximum(counts, 1.0))
    moments = vectors * np.maximum(values, 0.0) @ vectors.T
    return (moments + moments.T) / 2 * (sums != 0)  # a reading is no change from itself, whatever the rounding
