"""Recognising logs that record a value only when it changes, and sampling them with a zero-order hold."""

from itertools import pairwise

import numpy as np
import pandas as pd

from controller.arrays import Indices, Matrix, Vector
from controller.data.formats.units import SECONDS
from controller.data.time import resample
from controller.data.time.grid import Grid, check_length, check_span
from controller.data.time.timeline import LONGEST_GAP, Timeline, centred_on_ticks, roundest
from controller.problem.findings import Finding

_JITTER = 0.25  # of the logger's step
_LEAST_GAPS = 15  # fewer cannot show a deadband


def on_change_grid(timeline: Timeline, period: float | None, inputs: int) -> Grid:
    """Sample a log in which each value, or the word that it is lost, holds until the signal's next one."""
    step = _logging_step(timeline)
    message = "Each value was held until the next, since the log has only the changes."
    if period is None:
        message += f" The period of {step:g} s is the shortest usual time between them."
    period = period or step
    spans = list(pairwise([0, *timeline.starts, len(timeline.times)]))
    periods = sum(np.ptp(timeline.times[first:end]) for first, end in spans) / period
    check_span(step, period, periods, len(timeline.times), timeline.unit)
    check_length(periods + LONGEST_GAP * len(timeline.starts))
    values, rows = [], []
    for first, end in spans:
        times = _without_jitter(timeline.times[first:end] - timeline.times[first], (period, step))
        part = _zero_order_hold(times / period, timeline.values[first:end], timeline.rows[first:end], inputs)
        values += [np.full((LONGEST_GAP, timeline.values.shape[1]), np.nan), part[0]]
        rows += [np.full(LONGEST_GAP, -1), part[1]]
    note = Finding("held", "note", message, "An outage of the logger looks the same: leave it out with data.rows.")
    return Grid(period, np.vstack(values[1:]), np.concatenate(rows[1:]), (note, *_silent_hour(timeline)))


def _silent_hour(timeline: Timeline) -> list[Finding]:
    """Warn of a lone hour without rows, which may be one that the clock skipped."""
    steps = np.diff(timeline.times) * ~np.isinf(timeline.values[:-1]).any(axis=1)  # a lost value is not held
    usual, longest = np.sort(np.append(steps, 0.0))[-2:]
    if not 4 * usual < SECONDS["h"] <= longest <= SECONDS["h"] + 2 * usual:
        return []
    start = timeline.times[np.argmax(steps)] - timeline.times[0]
    message = f"No signal has a row for {longest / 60:.0f} minutes, from {start:.6g} s in, and each value was held."
    remedy = "If the clock changed there, as for summer time, export the time in UTC. Leave out an outage by data.rows."
    return [Finding("clock_change", "warning", message, remedy)]


def _logging_step(timeline: Timeline) -> float:
    """Estimate how often the logger looked for a change: the shortest time between values that is common."""
    own = [np.diff(timeline.times[logged]) for logged in ~np.isnan(timeline.values.T)]
    steps = max(own, key=len) if max(map(len, own)) else np.diff(timeline.times)
    step = float(np.quantile(steps, 0.1, method="lower"))
    for _ in range(3):
        step = float(steps[np.abs(steps / step - 1) <= 2 * _JITTER].mean())
    options = (roundest(step, 0.005), float(f"{step:.0e}"), float(f"{step:.1e}"))
    return next((option for option in options if _offsets(timeline.times, option) is not None), options[0])


def _offsets(times: Vector, step: float) -> Vector | None:
    """Return each time's offset from a schedule with this step, in steps; or None unless nearly all keep to it."""
    periods = centred_on_ticks((times - times[0]) / step)
    offsets = periods - np.round(periods)
    return offsets if np.mean(np.abs(offsets) < _JITTER) > 0.9 else None


def _without_jitter(times: Vector, steps: tuple[float, ...]) -> Vector:
    """Snap the times to the logger's schedule, counted from one of its ticks."""
    for step in steps:
        if (offsets := _offsets(times, step)) is not None:
            ticks = np.round(times / step - offsets + offsets[0])
            return step * np.where(np.abs(offsets) < _JITTER, ticks, ticks + offsets)
    return times


def _zero_order_hold(periods: Vector, values: Matrix, rows: Indices, inputs: int) -> tuple[Matrix, Indices]:
    """Return the samples and their data rows. An input is its mean over each period, and a reading its last value."""
    filled = pd.DataFrame(values).ffill().to_numpy()
    periods = resample.from_origin(periods, filled[:, :inputs], float(np.ceil(periods[0])))
    grid = np.arange(max(np.floor(periods[-1]), 0) + 1)
    latest = np.searchsorted(periods, grid, side="right") - 1
    samples = np.where(latest[:, None] >= 0, filled[latest], np.nan)
    # Of the rows with one time, the last has every signal's newest value.
    last = np.diff(periods, append=np.inf) > 0
    times = np.append(periods[last], grid[-1] + 2)
    for column, signal in enumerate(filled[last, :inputs].T):
        signal = np.append(signal, signal[-1])
        finite = np.isfinite(signal)
        means = resample.period_means(times, np.where(finite, signal, 0), grid, 1.0, 1e18)
        lost = resample.period_means(times, 1.0 * ~finite, grid, 1.0, 1e18)
        samples[:, column] = np.where(lost < 1e-6, means, np.nan)
    return samples, resample.nearest_rows(periods, grid, rows)


def logged_on_change(timeline: Timeline, inputs: int) -> list[int]:
    """Return the signals that look as if only their changes were logged, and not as if samples were lost."""
    logged = ~np.isnan(timeline.values)
    busiest = max((timeline.times[rows] for rows in logged.T), key=len)
    if len(busiest) < _LEAST_GAPS:
        return []
    step = float(np.quantile(np.diff(busiest), 0.1))
    found = []
    for column, rows in enumerate(np.isfinite(timeline.values.T)):
        times, changes = timeline.times[rows], np.abs(np.diff(timeline.values[rows, column]))
        if not len(changes):
            continue
        if column < inputs:
            # An input that is logged seldom, and then with a new value, stood still in between.
            has_changes_only = logged[:, column].sum() < 0.6 * len(busiest) and np.mean(changes == 0) < 0.2
            # Unless it just has a slower rate of its own, and nothing in the log is out of step.
            has_changes_only &= not (timeline.own_times and all(resample.is_steady(t, 1.0) for t in (times, busiest)))
        else:
            # After a silence the change is just the deadband, however long the silence; after lost samples it varies.
            silent = np.diff(times) > 1.5 * step
            has_changes_only = _LEAST_GAPS <= silent.sum() < len(silent)
            if has_changes_only:
                low, middle, high = np.quantile(changes[silent], [0.2, 0.5, 0.7])
                has_changes_only = low > 0.45 * high and middle <= 1.2 * np.median(changes[~silent])
        if has_changes_only:
            found.append(column)
    return found
