"""Time stamps as loggers leave them (repeated, reordered, restarted, jittered) to rising times and a sampling step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from controller.arrays import Indices, Matrix, Vector
from controller.problem.findings import Finding
from controller.wording import counted
from protocol.errors import InputError

LONGEST_GAP = 200  # periods; a longer gap is shortened to this, which no horizon or dead time spans
LOST = np.inf  # a value that was logged as lost; NaN is one that was not logged
RATE_TOLERANCE = 0.03  # a log whose step is this close to the period was logged at the period


@dataclass(frozen=True)
class Timeline:
    """Samples at strictly rising times."""

    times: Vector
    values: Matrix
    rows: Indices  # the data row that each sample came from
    findings: tuple[Finding, ...] = ()
    starts: tuple[int, ...] = ()  # the samples at which another experiment begins


def in_order(
    times: Vector,
    values: Matrix,
    data_rows: Indices,
    inputs: int,
    place: Callable[[int], str],
    leap: float | None = None,
) -> Timeline:
    """Rows with a time, sorted and each time once. The first ``inputs`` columns of ``values`` are inputs.

    ``place`` says where the user finds a data row. If ``leap`` is given, each restart of the clock adds just that.
    """
    times = _without_stray_stamps(times)
    rows = np.flatnonzero(np.isfinite(times))
    findings, restarts = [], np.zeros(0)
    if (untimed := np.isnan(times) & np.isfinite(values).any(axis=1)).any():
        first = place(int(data_rows[np.argmax(untimed)]))
        message = f"Left out for want of a valid time: {counted(int(untimed.sum()), 'row')}, the first at {first}."
        findings.append(Finding("no_time", "warning", message, "Fill in the times to use those rows."))
    steps = np.diff(times[rows])
    if np.sum(steps < 0) > np.sum(steps > 0):
        rows = rows[::-1]
    times = times[rows]
    if _is_coarse(times, values[rows, inputs:]):
        times = _evenly_spaced(times)
        message = "The time stamps are coarser than the sampling, so rows that share one were spread evenly over it."
        findings.append(Finding("coarse_time", "note", message, "Export the time with more digits."))
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        where = place(int(data_rows[rows[back[0] + 1]]))
        times, rows, restarts, finding = _untangled(times, rows, values, where, leap)
        findings.append(finding)
    line = _merged(times, values[rows], rows, inputs)
    if (merged := len(rows) - len(line.rows)) > 0:
        message = f"{counted(merged, 'row')} with the time of the row before: the last value of each signal counts."
        findings.append(Finding("repeated_time", "note", message, "Check the logger's clock if that is unexpected."))
    starts = tuple(np.searchsorted(line.times, restarts).tolist())
    return Timeline(line.times, line.values, data_rows[line.rows], tuple(findings), starts)


def moves(values: Matrix) -> NDArray[np.bool_]:
    """Whether each row differs from the one before in a value that both have."""
    before = np.vstack([values[:1], values[:-1]])
    return np.asarray(((values != before) & np.isfinite(values) & np.isfinite(before)).any(axis=1))


def usual_step(times: Vector) -> float:
    """The mean time between samples, gaps aside."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 1.0
    return float(steps[steps < 2.5 * np.quantile(steps, 0.5, method="lower")].mean())


def even_ticks(times: Vector, period: float | None) -> tuple[Indices, float] | None:
    """Each sample's number on the logger's own clock, and that clock's step; None if the log is uneven.

    The step is ``period`` if the two agree, and else the roundest number that the stamps allow.
    """
    steps = np.diff(times)
    for guess in (period, float(np.quantile(steps, 0.5, method="lower")), usual_step(times)):
        ticks = None if guess is None else _ticks(times, guess)
        if guess is None or ticks is None or np.mean(single := np.diff(ticks) == 1) < 0.5:
            continue
        step = float(steps[single].mean())
        if period is not None and abs(step / period - 1) < RATE_TOLERANCE:
            return ticks, period
        if guess != period:
            return ticks, roundest(step, 3 * float(steps[single].std() / np.sqrt(single.sum())) / step)
    return None


def roundest(step: float, tolerance: float) -> float:
    """The number of fewest digits, as a step or as a rate, within a relative tolerance of at most half a percent."""
    options = (
        option for digits in range(12) for option in (float(f"{step:.{digits}e}"), 1 / float(f"{1 / step:.{digits}e}"))
    )
    return next(option for option in options if abs(option / step - 1) <= np.clip(tolerance, 1e-9, 0.005))


def _ticks(times: Vector, step: float) -> Indices | None:
    """Jitter is either about a fixed schedule, or adds up because the logger sleeps between samples."""
    turns = (times - times[0]) / step
    if turns[-1] > 1e15:
        return None
    centred = turns - np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    ticks = np.round(centred)
    if np.all(np.diff(ticks) > 0) and np.quantile(np.abs(centred - ticks), 0.8) < 0.34:
        return (ticks - ticks[0]).astype(np.int64)
    jumps = np.maximum(np.round(np.diff(turns)), 1)
    error = np.abs(np.diff(turns) - jumps)
    if np.mean(error > 0.3) < 0.05 and np.mean(np.diff(turns) < 0.5) < 0.005:
        return np.concatenate([[0], np.cumsum(jumps)]).astype(np.int64)
    return None


def _without_stray_stamps(times: Vector) -> Vector:
    """NaN for a lone stamp that lies far outside all others, as when a clock fails to answer and gives 0."""
    known = np.sort(times[np.isfinite(times)])
    if len(known) < 10:
        return times
    far = max(known[-2] - known[1], LONGEST_GAP * usual_step(known))
    return np.where((times < known[1] - far) | (times > known[-2] + far), np.nan, times)


def _is_coarse(times: Vector, readings: Matrix) -> bool:
    shared = np.diff(times) == 0
    differ = moves(readings)[1:]
    return bool(len(shared) and 0.15 < shared.mean() < 1 and differ[shared].mean() > 0.25 * differ[~shared].mean())


def _evenly_spaced(times: Vector) -> Vector:
    starts = np.flatnonzero(np.diff(times, prepend=np.nan) != 0)
    counts = np.diff(starts, append=len(times))
    resolution = float(np.median(np.abs(np.diff(times[starts]))))
    usual = float(np.mean(counts[1:-1])) if len(counts) > 2 else float(counts.max())
    # A stamp with too few rows has lost some, or is the first or the last.
    slots = np.where(counts > 0.9 * usual - 1, counts, np.round(usual)).astype(float)
    slots[[0, -1]] = np.maximum(counts[[0, -1]], np.round(usual))
    within = np.arange(len(times)) - np.repeat(starts, counts).astype(float)
    within[: counts[0]] += slots[0] - counts[0]
    return times + resolution * within / np.repeat(slots, counts)


def _untangled(
    times: Vector, rows: Indices, values: Matrix, where: str, leap: float | None
) -> tuple[Vector, Indices, Vector, Finding]:
    """Sort rows that are merely out of order. Sorting would interleave two runs, so a clock that restarts is a gap.

    Gives the times, their rows, and the times at which the clock has started again.
    """
    fresh = ~pd.DataFrame(np.column_stack([times, values[rows]])).duplicated().to_numpy()
    times, rows = times[fresh], rows[fresh]
    steps, order = np.diff(times), np.argsort(times, kind="stable")
    step, back = usual_step(times), steps < 0
    crowded = np.sum(np.diff(times[order]) < 0.6 * step) - np.sum(~back & (steps < 0.6 * step))
    if back.sum() > 0.25 * len(steps) and even_ticks(np.unique(times), None) is None:
        cause = f"the column does not rise as a time does; it first goes back at {where}"
        raise InputError(f"data.time: {cause}. Name another column, or sort the rows.")
    if back.sum() > 0.1 * len(steps) or crowded <= back.sum():
        message = f"The time goes back at {where}. The rows were sorted by time, and copies dropped."
        return (
            times[order],
            rows[order],
            np.zeros(0),
            Finding("reordered", "note", message, "Check the logger if that is unexpected."),
        )
    shifts = np.cumsum(np.where(back, leap or np.ptp(times) + 100 * LONGEST_GAP * step - steps, 0.0))
    times = times + np.append(0.0, shifts)
    message = f"The clock starts again at {where}. What follows counts as a separate experiment."
    remedy = "If it is one experiment, as when summer time ends, export the time in UTC."
    return times, rows, times[1:][back], Finding("clock_restart", "warning", message, remedy)


def _merged(times: Vector, values: Matrix, rows: Indices, inputs: int) -> Timeline:
    # A step test often logs the input before and after its step under the first time. Merged, it would have no step.
    if len(times) > 2 and times[0] == times[1] and moves(values[:2, :inputs])[1]:
        times = np.append(times[0] - usual_step(times), times[1:])
    last = np.diff(times, append=np.inf) > 0
    if not last.all():
        values = pd.DataFrame(values).groupby(times).last().to_numpy()
    return Timeline(times[last], values, rows[last])
