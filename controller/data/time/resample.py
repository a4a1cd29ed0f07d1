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


def resampled(line: Timeline, turns: Vector, step: float, span: float, inputs: int) -> tuple[Matrix, Indices]:
    """The same for any log. ``turns`` are its times, ``step`` its usual step and ``span`` its longest, in periods.

    A reading is the value at the start of a period, which is what the controller will see. An input is its mean over
    the period that follows, held from row to row.
    """
    return sampled(line, from_origin(turns, line.values[:, :inputs], turns[0]), step, span, inputs)


def sampled(line: Timeline, turns: Vector, step: float, span: float, inputs: int) -> tuple[Matrix, Indices]:
    """The same, with the grid's first point at 0."""
    grid = np.arange(max(np.floor(turns[-1]), 0) + 1)
    values = np.full((len(grid), line.values.shape[1]), np.nan)
    for column, signal in enumerate(line.values.T):
        if (known := np.isfinite(signal)).sum() > 1:
            times = turns[known]
            own_step = float(np.median(np.diff(times)))  # a signal may be logged less often than the others
            own_span = max(span, 1.5 * own_step if own_step < 1.25 else 0.0, 0.5)
            sample = held_means if column < inputs else _readings
            values[:, column] = sample(times, signal[known], grid, step, own_span)
    return values, nearest_rows(turns, grid, line.rows)


def nearest_rows(turns: Vector, grid: Vector, rows: Indices) -> Indices:
    """The data row within half a period of each grid point, or -1."""
    nearest = _nearest(turns, grid)
    return np.where((np.abs(turns[nearest] - grid) <= 0.5) & (np.diff(nearest, prepend=-1) > 0), rows[nearest], -1)


def from_origin(turns: Vector, inputs: Matrix, first: float) -> Vector:
    """The times from the first grid point: ``first``, or on the inputs' moves where those are whole periods apart."""
    moved = turns[moves(inputs)]
    if len(moved):
        phase = float((moved[0] - first + _ROUNDING) % 1 - _ROUNDING)
        offsets = moved - first - phase
        if np.mean(np.abs(offsets - np.round(offsets)) < 0.01) > 0.9:
            first += phase
    turns = turns - first
    return np.where(np.abs(turns - np.round(turns)) < _ROUNDING, np.round(turns), turns)


def _nearest(times: Vector, grid: Vector) -> Indices:
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def _readings(times: Vector, signal: Vector, grid: Vector, step: float, span: float) -> Vector:
    before = np.searchsorted(times, grid, side="right") - 1
    spanned = np.diff(times, prepend=-np.inf, append=np.inf)[before + 1] <= span
    nearest = _nearest(times, grid)
    close = np.abs(times[nearest] - grid) < 0.499 * min(step, 1.0)
    return np.where(spanned, np.interp(grid, times, signal), np.where(close, signal[nearest], np.nan))


def held_means(times: Vector, signal: Vector, grid: Vector, step: float, span: float) -> Vector:
    """The mean over each period of a signal that holds its value until the next, if that comes within ``span``."""
    spans = np.diff(times, append=np.inf)
    held = np.where(spans <= span, spans, step)  # before a gap, a value is known for one step only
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
