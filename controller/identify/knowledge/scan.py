"""A first guess of the transfers into one output, by least squares over a grid of dead times and lags."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from controller.arrays import Indices, Matrix, Vector
from controller.identify.knowledge.statements import Statement
from controller.identify.knowledge.transfer import SHORTEST_LAG, OutputModel, Transfer
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord
from controller.problem.known import Range

_DELAYS, _LAGS = 30, 7  # points of the grid
_PASSES = 3
_LONGEST_LAG = 10  # lengths of the log
_LARGEST_GAIN = 1e3  # in scaled signals


def gain_range(statement: Statement) -> Range:
    """Return the finite range in which a pair's gain is sought. The next two do the same for its times."""
    low, high = statement.gain or (-np.inf, np.inf)
    return Range(
        low if low > -np.inf else min(high, 0) - _LARGEST_GAIN, high if high < np.inf else max(low, 0) + _LARGEST_GAIN
    )


def dead_time_range(statement: Statement) -> Range:
    low, high = statement.dead_time or (0.0, np.inf)
    return Range(low, max(low, min(high, MAX_DELAY - 1)))


def lag_ranges(statement: Statement, rows: int) -> tuple[Range, ...]:
    """Return the ranges of the time constants' logarithms. A pair whose lags are not known starts with one."""
    lags = (Range(0.0, np.inf),) if statement.time_constants is None else statement.time_constants
    ends = ((low, high if high < np.inf else _LONGEST_LAG * max(rows, low)) for low, high in lags)
    return tuple(Range(*np.log(np.maximum(pair, SHORTEST_LAG)).tolist()) for pair in ends)


def _response(drive: Vector, shape: Sequence[float], integrating: bool) -> Vector:
    """Return the response to a drive from rest, one row early. Each lag is sampled on its own."""
    response = drive - drive[0]
    for pole in np.exp(-np.exp(-np.array(shape))):
        response = lfilter([1 - pole], [1, -pole], response)
    return np.cumsum(response) if integrating else response


def _shapes(statement: Statement, rows: int) -> list[tuple[float, ...]]:
    """Return the logarithms of time constants to try, which cross their ranges together."""
    ranges = np.array(lag_ranges(statement, rows)).reshape(-1, 2)
    low, high = np.clip(np.log([0.5, rows]), ranges[:, :1], ranges[:, 1:]).T
    apart = np.linspace(1, 0.5, len(ranges))  # equal lags would stay equal, by symmetry
    shares = (np.arange(_LAGS) + 0.5) / _LAGS
    return list(dict.fromkeys(tuple((low + share * apart * (high - low)).tolist()) for share in shares))


def _dead_times(statement: Statement, rows: int, suggested: int) -> Vector:
    low, high = dead_time_range(statement)
    steps = np.round(np.geomspace(1, 1 + min(high - low, rows / 4), _DELAYS)) - 1
    return np.unique(np.clip(np.r_[low + steps, suggested], low, high))


def first_guess(record: SignalRecord, known: Sequence[Statement], delays: Indices) -> OutputModel:
    """Guess each transfer in turn, given the others. ``delays`` suggests a dead time for each drive."""
    rows = np.concatenate([np.arange(*span) for span in record.spans])
    rows, length = rows[np.isfinite(record.outputs[rows, 0])], len(record.outputs)
    readings, elapsed, colour = record.outputs[rows, 0], rows / length, 0.5
    trend = [elapsed] * any(statement.integrating for statement in known)
    fixed = [np.ones(len(rows)), np.exp(-elapsed / 0.03), *trend]  # the operating point and the start dying away
    model, effects = OutputModel((None,) * len(known)), dict[int, Vector]()

    def whitened(columns: Matrix) -> Matrix:
        return columns[1:] - colour * columns[:-1]

    for _ in range(_PASSES):
        for drive, statement in enumerate(known):
            if statement.no_effect:
                continue
            others = np.column_stack([*fixed, *(effect for other, effect in effects.items() if other != drive)])
            basis, best = np.linalg.qr(whitened(others))[0], np.inf
            left = whitened(readings) - basis @ (basis.T @ whitened(readings))
            dead_times, integrating = _dead_times(statement, length, delays[drive]), bool(statement.integrating)
            at = MAX_DELAY - 1 + rows[:, None] - np.round(dead_times).astype(int)
            for shape in _shapes(statement, length):
                trials = _response(record.filled[:, drive], shape, integrating)[at]
                unexplained = whitened(trials) - basis @ (basis.T @ whitened(trials))
                squares, products = np.sum(unexplained**2, axis=0) + 1e-12, left @ unexplained
                gains = np.clip(products / squares, *gain_range(statement))
                losses = gains * (gains * squares - 2 * products)
                if losses[k := int(losses.argmin())] < best:
                    best, effects[drive] = losses[k], trials[:, k]
                    model = model.with_transfer(drive, Transfer(gains[k], dead_times[k], shape, integrating))
        left = readings - sum(one.gain * effects[drive] for drive, one in model.acting)
        left -= np.transpose(fixed) @ np.linalg.lstsq(np.transpose(fixed), left)[0]
        colour = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0.0, 0.98))
    variance = float(np.mean(whitened(left) ** 2)) + 1e-8
    return OutputModel(model.transfers, 0.0, (5.0, max(colour, 0.1), 0.0), variance)
