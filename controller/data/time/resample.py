"""Resampling onto the control period's grid, with all times in periods. What was not logged stays NaN."""

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.data.time.timeline import LONGEST_GAP, Timeline, moves

_STEADY_STEPS = 10  # fewer may be even by chance
_ROUNDING = 1e-6  # periods


def shorten_gaps(periods: Vector) -> Vector:
    """Take whole periods out of each gap that is longer than LONGEST_GAP."""
    excess = np.maximum(np.ceil(np.diff(periods, prepend=periods[0]) - LONGEST_GAP - 1 - _ROUNDING), 0)
    return periods - np.cumsum(excess)


def onto_grid(
    timeline: Timeline, periods: Vector, step: float, span: float, inputs: int, drives: int = 0
) -> tuple[Matrix, Indices]:
    """Return the values at 0, 1, 2, ... periods, and the data row of each or -1.

    ``step`` is the log's usual step, and ``span`` the longest that is no gap. A reading is the value at the start of a
    period, as the controller will see it. An input is its mean over the period that follows, held from row to row.
    Those of the first ``drives`` columns that were logged at a steady, slower rate are known between their rows too.
    """
    grid = np.arange(max(np.floor(periods[-1]), 0) + 1)
    values = np.full((len(grid), timeline.values.shape[1]), np.nan)
    for column, signal in enumerate(timeline.values.T):
        if (finite := np.isfinite(signal)).sum() > 1:
            times = periods[finite]
            own_step = float(np.median(np.diff(times)))  # a signal may be logged less often than the others
            is_known = own_step < 1.25 or (column < drives and is_steady(times))
            own_span = max(span, 1.5 * own_step * is_known, 0.5)
            sample = period_means if column < inputs else _readings
            is_slow = column >= inputs and own_step > own_span  # each of its readings goes to the nearest period
            values[:, column] = sample(times, signal[finite], grid, 1.0 if is_slow else step, own_span)
    return values, nearest_rows(periods, grid, timeline.rows)


def is_steady(times: Vector, share: float = 0.85) -> bool:
    """Tell whether a signal was logged at a rate of its own, which this share of its steps keeps to."""
    steps = np.diff(times)
    return len(steps) >= _STEADY_STEPS and bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.4) >= share)


def nearest_rows(periods: Vector, grid: Vector, rows: Indices) -> Indices:
    """Return the data row within half a period of each grid point, or -1."""
    nearest = _nearest(periods, grid)
    return np.where((np.abs(periods[nearest] - grid) <= 0.5) & (np.diff(nearest, prepend=-1) > 0), rows[nearest], -1)


def from_origin(periods: Vector, inputs: Matrix, first: float) -> Vector:
    """Count times from the first grid point: ``first``, or the inputs' moves if those are whole periods apart."""
    moved = periods[moves(inputs)]
    if len(moved):
        phase = float((moved[0] - first + _ROUNDING) % 1 - _ROUNDING)
        offsets = moved - first - phase
        if np.mean(np.abs(offsets - np.round(offsets)) < 0.01) > 0.9:
            first += phase
    periods = periods - first
    return np.where(np.abs(periods - np.round(periods)) < _ROUNDING, np.round(periods), periods)


def _nearest(times: Vector, grid: Vector) -> Indices:
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def _readings(times: Vector, signal: Vector, grid: Vector, step: float, span: float) -> Vector:
    """Interpolate a signal at the grid points, but not across a gap."""
    before = np.searchsorted(times, grid, side="right") - 1
    spanned = np.diff(times, prepend=-np.inf, append=np.inf)[before + 1] <= span
    nearest = _nearest(times, grid)
    close = np.abs(times[nearest] - grid) < 0.499 * min(step, 1.0)
    return np.where(spanned, np.interp(grid, times, signal), np.where(close, signal[nearest], np.nan))


def period_means(times: Vector, signal: Vector, grid: Vector, step: float, span: float) -> Vector:
    """Return the mean over each period of a signal that holds each value until the next, if that is within ``span``."""
    spans = np.diff(times, append=np.inf)
    durations = np.where(spans <= span, spans, step)  # before a gap, a value is known for one step only
    edges = np.append(grid, grid[-1] + 1)
    before = np.maximum(np.searchsorted(times, edges, side="right") - 1, 0)
    into = np.clip(edges - times[before], 0, durations[before])

    def integrals(values: Vector) -> Vector:
        return np.diff(np.append(0.0, np.cumsum(values * durations))[before] + values[before] * into)

    covered = integrals(np.ones(len(times)))
    means = signal[0] + integrals(signal - signal[0]) / np.maximum(covered, _ROUNDING)
    # An input that does not move within a period keeps its value to the last digit.
    changes = np.cumsum(np.diff(signal, prepend=signal[0]) != 0)
    last = np.maximum(np.searchsorted(times, edges[1:]) - 1, 0)
    means = np.where(changes[last] == changes[before[:-1]], signal[before[:-1]], means)
    return np.where(covered > 0.75, means, np.nan)
