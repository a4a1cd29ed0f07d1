"""Samples onto the control period's grid. Nothing is made up across a gap: what was not logged is NaN."""

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.data.time.timeline import LONGEST_GAP, Timeline, moves

_ROUNDING = 1e-6  # periods


def shortened(turns: Vector) -> Vector:
    """Times in periods, with whole periods taken out of each gap that is longer than LONGEST_GAP."""
    excess = np.maximum(np.ceil(np.diff(turns, prepend=turns[0]) - LONGEST_GAP - 1 - _ROUNDING), 0)
    return turns - np.cumsum(excess)


def placed(line: Timeline, ticks: Indices) -> tuple[Matrix, Indices]:
    """The values on the grid, and each grid point's data row or -1, for a log that has one row a period."""
    values, rows = np.full((ticks[-1] + 1, line.values.shape[1]), np.nan), np.full(ticks[-1] + 1, -1)
    values[ticks], rows[ticks] = line.values, line.rows
    return values, rows


def resampled(line: Timeline, turns: Vector, step: float, reach: float, inputs: int) -> tuple[Matrix, Indices]:
    """The same for any log. ``turns`` are its times, ``step`` its usual step and ``reach`` its longest, in periods.

    A reading is the value at the start of a period, which is what the controller will see. An input is its mean over
    the period that follows, held from row to row.
    """
    turns = turns - _origin(turns, line.values[:, :inputs])
    turns = np.where(np.abs(turns - np.round(turns)) < _ROUNDING, np.round(turns), turns)
    grid = np.arange(np.floor(turns[-1]) + 1)
    values = np.full((len(grid), line.values.shape[1]), np.nan)
    for column, signal in enumerate(line.values.T):
        if (known := np.isfinite(signal)).sum() > 1:
            times = turns[known]
            own_step = float(np.median(np.diff(times)))  # a signal may be logged less often than the others
            own_reach = max(reach, 1.5 * own_step if own_step < 1.25 else 0.0, 0.5)
            sample = _held_means if column < inputs else _readings
            values[:, column] = sample(times, signal[known], grid, step, own_reach)
    nearest = _nearest(turns, grid)
    distance = np.abs(turns[nearest] - grid)
    return values, np.where((distance <= 0.5) & (np.diff(nearest, prepend=-1) > 0), line.rows[nearest], -1)


def _origin(turns: Vector, inputs: Matrix) -> float:
    """The first grid point. Where the inputs were held for whole periods, the grid is laid on their moves."""
    moved = turns[moves(inputs)]
    if len(moved):
        phase = float((moved[0] - turns[0] + _ROUNDING) % 1 - _ROUNDING)
        offsets = moved - turns[0] - phase
        if np.mean(np.abs(offsets - np.round(offsets)) < 0.01) > 0.9:
            return turns[0] + phase
    return float(turns[0])


def _nearest(times: Vector, grid: Vector) -> Indices:
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def _readings(times: Vector, signal: Vector, grid: Vector, step: float, reach: float) -> Vector:
    before = np.searchsorted(times, grid, side="right") - 1
    spanned = np.diff(times, prepend=-np.inf, append=np.inf)[before + 1] <= reach
    nearest = _nearest(times, grid)
    close = np.abs(times[nearest] - grid) < 0.499 * min(step, 1.0)
    return np.where(spanned, np.interp(grid, times, signal), np.where(close, signal[nearest], np.nan))


def _held_means(times: Vector, signal: Vector, grid: Vector, step: float, reach: float) -> Vector:
    spans = np.diff(times, append=np.inf)
    held = np.where(spans <= reach, spans, step)  # before a gap, a value is known for one step only
    edges = np.append(grid, grid[-1] + 1)
    before = np.maximum(np.searchsorted(times, edges, side="right") - 1, 0)
    into = np.clip(edges - times[before], 0, held[before])

    def integrals(values: Vector) -> Vector:
        return np.diff(np.append(0.0, np.cumsum(values * held))[before] + values[before] * into)

    covered = integrals(np.ones(len(times)))
    means = signal[0] + integrals(signal - signal[0]) / np.maximum(covered, _ROUNDING)
    # An input that does not move within a period keeps its value to the last digit.
    changes = np.cumsum(np.diff(signal, prepend=signal[0]) != 0)
    last = np.maximum(np.searchsorted(times, edges[1:]) - 1, 0)
    means = np.where(changes[last] == changes[before[:-1]], signal[before[:-1]], means)
    return np.where(covered > 0.75, means, np.nan)
