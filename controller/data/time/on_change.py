"""Logs that hold a value only when it changes: how to tell one, and its samples under a zero-order hold."""

from itertools import pairwise

import numpy as np
import pandas as pd

from controller.arrays import Indices, Matrix, Vector
from controller.data.time import resample
from controller.data.time.grid import Grid, check_length, check_span
from controller.data.time.timeline import LONGEST_GAP, Timeline, roundest
from controller.problem.findings import Finding

_JITTER = 0.25  # of the logger's step
_LEAST_GAPS = 15  # fewer cannot show a deadband


def held_grid(line: Timeline, period: float | None, inputs: int, unit: str | None) -> Grid:
    """Each value holds until the signal's next, or the end of the experiment. So does the word that it is lost."""
    step = _logging_step(line)
    message = "Each value was held until the next, since the log has only the changes."
    if period is None:
        message += f" The period of {step:g} s is the shortest usual time between them."
    period = period or step
    spans = list(pairwise([0, *line.starts, len(line.times)]))
    periods = sum(np.ptp(line.times[first:end]) for first, end in spans) / period
    check_span(step, period, periods, len(line.times), unit)
    check_length(periods + LONGEST_GAP * len(line.starts))
    values, rows = [], []
    for first, end in spans:
        times = _without_jitter(line.times[first:end] - line.times[first], (period, step))
        part = _held(times / period, line.values[first:end], line.rows[first:end], inputs)
        values += [np.full((LONGEST_GAP, line.values.shape[1]), np.nan), part[0]]
        rows += [np.full(LONGEST_GAP, -1), part[1]]
    note = Finding("held", "note", message, "An outage of the logger looks the same: leave it out with data.rows.")
    return Grid(period, np.vstack(values[1:]), np.concatenate(rows[1:]), (note,))


def _logging_step(line: Timeline) -> float:
    """How often the logger looked for a change: the shortest time between values that is common."""
    own = [np.diff(line.times[logged]) for logged in ~np.isnan(line.values.T)]
    steps = max(own, key=len) if max(map(len, own)) else np.diff(line.times)
    step = float(np.quantile(steps, 0.1, method="lower"))
    for _ in range(3):
        step = float(steps[np.abs(steps / step - 1) <= 2 * _JITTER].mean())
    options = (roundest(step, 0.005), float(f"{step:.0e}"), float(f"{step:.1e}"))
    return next((option for option in options if _offsets(line.times, option) is not None), options[0])


def _offsets(times: Vector, step: float) -> Vector | None:
    """How far each time is from a schedule with this step, in steps, if nearly all keep to one."""
    turns = (times - times[0]) / step
    turns -= np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    offsets = turns - np.round(turns)
    return offsets if np.mean(np.abs(offsets) < _JITTER) > 0.9 else None


def _without_jitter(times: Vector, steps: tuple[float, ...]) -> Vector:
    """The times on the logger's schedule, counted from one of its ticks."""
    for step in steps:
        if (offsets := _offsets(times, step)) is not None:
            ticks = np.round(times / step - offsets + offsets[0])
            return step * np.where(np.abs(offsets) < _JITTER, ticks, ticks + offsets)
    return times


def _held(turns: Vector, values: Matrix, rows: Indices, inputs: int) -> tuple[Matrix, Indices]:
    """``turns`` are the times in periods. An input is its mean over each period, and a reading its last value."""
    held = pd.DataFrame(values).ffill().to_numpy()
    turns = resample.from_origin(turns, held[:, :inputs], float(np.ceil(turns[0])))
    grid = np.arange(max(np.floor(turns[-1]), 0) + 1)
    latest = np.searchsorted(turns, grid, side="right") - 1
    samples = np.where(latest[:, None] >= 0, held[latest], np.nan)
    # Of the rows with one time, the last has every signal's newest value.
    last = np.diff(turns, append=np.inf) > 0
    times = np.append(turns[last], grid[-1] + 2)
    for column, signal in enumerate(held[last, :inputs].T):
        signal = np.append(signal, signal[-1])
        known = np.isfinite(signal)
        means, lost = (
            resample.held_means(times, x, grid, 1.0, 1e18) for x in (np.where(known, signal, 0), 1.0 * ~known)
        )
        samples[:, column] = np.where(lost < 1e-6, means, np.nan)
    return samples, resample.nearest_rows(turns, grid, rows)


def logged_on_change(line: Timeline, inputs: int) -> list[int]:
    """The signals that look as if only their changes were logged, and not as if samples were lost."""
    logged = ~np.isnan(line.values)
    busiest = max((line.times[rows] for rows in logged.T), key=len)
    if len(busiest) < _LEAST_GAPS:
        return []
    step = float(np.quantile(np.diff(busiest), 0.1))
    found = []
    for column, rows in enumerate(np.isfinite(line.values.T)):
        times, changes = line.times[rows], np.abs(np.diff(line.values[rows, column]))
        if not len(changes):
            continue
        if column < inputs:
            # An input that is logged seldom, and then with a new value, stood still in between.
            is_held = logged[:, column].sum() < 0.6 * len(busiest) and np.mean(changes == 0) < 0.2
        else:
            # After a silence the change is just the deadband, however long the silence; after lost samples it varies.
            silent = np.diff(times) > 1.5 * step
            is_held = _LEAST_GAPS <= silent.sum() < len(silent)
            if is_held:
                low, middle, high = np.quantile(changes[silent], [0.2, 0.5, 0.7])
                is_held = low > 0.45 * high and middle <= 1.2 * np.median(changes[~silent])
        if is_held:
            found.append(column)
    return found
