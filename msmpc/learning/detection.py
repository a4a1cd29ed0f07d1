"""Telling, with no model, whether an input has begun to show in an output."""

import numpy as np
from scipy.signal import lfilter

from controller.arrays import Indices, Matrix, Vector
from controller.identify.surrogate.record import MAX_DELAY

_LAGS = (0.0, 0.15, 0.5, 2.0)  # time constants that are tried, in holds
_DELAYS_A_HOLD, _MOST_DELAYS = 4, 70  # dead times that are tried
_OWN_PAST = 3  # readings that account for drift, for a ramp, and for a plant that is still settling
_FEWEST_CHANGES = 5  # of a reading, since some move or other always fits the odd flicker of a coarse sensor
_AS_LIKELY = 9.0  # in squared standard deviations: how much worse than the best a dead time may fit
_FEWEST = 8  # readings beyond the number of regressors


def responses(inputs: Matrix, outputs: Matrix, disturbances: Matrix, hold: float) -> tuple[Matrix, Indices]:
    """Return how clearly each input shows in each output, in standard deviations, and the longest dead time that fits.

    Both are (outputs, inputs). It is a score test: of a delayed and lagged input, against a prediction of the output
    from its own past, a trend and the measured disturbances. NaN marks a value that is not known.
    """
    rows, count = inputs.shape
    longest = max(min(rows - 3, MAX_DELAY), 1)
    delays = np.arange(1, longest + 1, max(int(hold / _DELAYS_A_HOLD), 1 + longest // _MOST_DELAYS))
    moves, loads = _filled(inputs), _filled(disturbances)
    shapes = np.stack([np.diff(moves, axis=0, prepend=0), *(_lagged(moves, lag * hold) for lag in _LAGS)], axis=2)
    shapes = np.pad(shapes, ((delays[-1], 0), (0, 0), (0, 0)))
    loads = np.hstack([_lagged(loads, lag * hold) for lag in (0.0, 1.0)])
    clarity, dead_times = np.zeros((outputs.shape[1], count)), np.zeros((outputs.shape[1], count), dtype=np.int64)
    for i, values in enumerate(outputs.T):
        at = np.flatnonzero(np.isfinite(values))
        readings, at = values[at] - values[at[:1]], at[_OWN_PAST:]
        spare = len(at) - 2 - _OWN_PAST - loads.shape[1]
        if spare < _FEWEST or np.count_nonzero(np.diff(readings)) < _FEWEST_CHANGES:
            continue
        past = [readings[_OWN_PAST - back : -back] for back in range(1, _OWN_PAST + 1)]
        known = np.column_stack([np.ones(len(at)), at, *past, loads[at - 1]])
        basis = np.linalg.qr(known)[0]
        trials = shapes[delays[-1] + at[:, None] - delays].reshape(len(at), -1)
        left = readings[_OWN_PAST:] - basis @ (basis.T @ readings[_OWN_PAST:])
        squares = np.einsum("ti,ti->i", trials, trials)
        new = squares - np.sum((basis.T @ trials) ** 2, axis=0)
        rounding = 1e-20 * (readings @ readings)
        explained = np.minimum((left @ trials) ** 2 / (new + 1e-9 * squares + 1e-300) / (left @ left + rounding), 0.999)
        # As a likelihood ratio, which stays modest where few readings are left to judge by.
        scores = np.sqrt(-spare * np.log1p(-explained)).reshape(len(delays), count, -1).max(axis=2)
        clarity[i] = scores.max(axis=0)
        dead_times[i] = (delays[:, None] * (scores**2 >= clarity[i] ** 2 - _AS_LIKELY)).max(axis=0) - 1
    return clarity, dead_times


def noise_of(readings: Vector) -> float:
    """Estimate a sensor's standard deviation from successive readings, whatever smooth course they follow."""
    changes = np.diff(readings, 2 if len(readings) > 4 else 1)
    return float(np.sqrt(np.mean(changes**2) / (6 if len(readings) > 4 else 2))) if len(changes) else 0.0


def _filled(values: Matrix) -> Matrix:
    """Return each column as its change from its first value, with the last known value in each gap."""
    known = np.isfinite(values)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(values))[:, None], known.argmax(axis=0)), axis=0)
    held = np.nan_to_num(np.take_along_axis(values, latest, axis=0))
    return held - held[0]


def _lagged(values: Matrix, steps: float) -> Matrix:
    pole = np.exp(-1 / steps) if steps else 0.0
    return np.asarray(lfilter([1 - pole], [1, -pole], values, axis=0)) if values.size else values
