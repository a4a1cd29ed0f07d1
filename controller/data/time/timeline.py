"""Turning repeated, reordered, restarted and jittered time stamps into rising times and a sampling step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.problem.findings import Finding
from controller.wording import counted
from protocol.errors import InputError

LONGEST_GAP = 200  # periods; a longer gap is shortened to this, which no horizon or dead time spans
LOST_VALUE = np.inf  # a value that was logged as lost; NaN is one that was not logged
REJECTED = -LOST_VALUE  # as unknown as a lost value, but with a finding of its own
RATE_TOLERANCE = 0.03  # a log whose step is this close to the period was logged at the period
_MANY_REPEATS = 15  # times in a row that each have two different readings show a clock that was set back
_MORE_DIGITS = "Export the time with more digits."


@dataclass(frozen=True)
class Timeline:
    """Samples at strictly rising times, and how those times were found."""

    times: Vector
    values: Matrix
    rows: Indices  # the data row that each sample came from
    findings: tuple[Finding, ...] = ()
    starts: tuple[int, ...] = ()  # the samples at which another experiment begins
    period: float | None = None  # of a log without a time column, whose rows are one period apart
    unit: str | None = None  # that numeric times were read in
    own_times: bool = False  # each signal has its own time stamps


def in_order(
    times: Vector,
    values: Matrix,
    data_rows: Indices,
    inputs: int,
    place: Callable[[int], str],
    leap: float | None = None,
) -> Timeline:
    """Build a timeline from the rows that have a time, sorted and each time once. Inputs are the first columns.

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
        times, is_even = _evenly_spaced(times)
        message = "The time stamps are coarser than the sampling, so rows that share one were spread evenly over it."
        message += " Their number varies, so rows seem to be lost, and the period may be too long." * (not is_even)
        findings.append(Finding("coarse_time", "note" if is_even else "warning", message, _MORE_DIGITS))
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        where = place(int(data_rows[rows[back[0] + 1]]))
        times, rows, restarts, finding = _untangled(times, rows, values, where, leap)
        findings.append(finding)
    unique = _merged(times, values[rows], rows, inputs)
    if (merged := len(rows) - len(unique.rows)) > 0:
        message = f"{counted(merged, 'row')} with the time of the row before: the last value of each signal counts."
        remedy = "Check the logger's clock if that is unexpected. If it was set back, export the time in UTC."
        differing = np.flatnonzero((np.diff(times) == 0) & moves(values[rows, inputs:])[1:])
        is_stretch = np.any(differing[_MANY_REPEATS:] - differing[:-_MANY_REPEATS] <= 2 * _MANY_REPEATS)
        findings.append(Finding("repeated_time", "warning" if is_stretch else "note", message, remedy))
    starts = tuple(np.searchsorted(unique.times, restarts).tolist())
    return Timeline(unique.times, unique.values, data_rows[unique.rows], tuple(findings), starts)


def moves(values: Matrix) -> Mask:
    """Mark the rows that differ from the row before in a value that both have."""
    before = np.vstack([values[:1], values[:-1]])
    return np.asarray(((values != before) & np.isfinite(values) & np.isfinite(before)).any(axis=1))


def usual_step(times: Vector) -> float:
    """Return the mean time between samples, leaving out gaps."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 1.0
    return float(steps[steps < 2.5 * np.quantile(steps, 0.5, method="lower")].mean())


def even_ticks(times: Vector, period: float | None) -> tuple[Indices, float] | None:
    """Return each sample's tick on the logger's own clock, and that clock's step; or None if the log is uneven.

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
    """Round a step, or its rate, to the fewest digits within a relative tolerance of at most half a percent."""
    options = (x for n in range(12) for x in (float(f"{step:.{n}e}"), 1 / float(f"{1 / step:.{n}e}")))
    return next(option for option in options if abs(option / step - 1) <= np.clip(tolerance, 1e-9, 0.005))


def centred_on_ticks(periods: Vector) -> Vector:
    """Shift times, given in periods, by their circular mean, so that they scatter about whole numbers."""
    return periods - np.angle(np.exp(2j * np.pi * periods).mean()) / (2 * np.pi)


def _ticks(times: Vector, step: float) -> Indices | None:
    """Number the samples by ``step``. Jitter may be about a fixed schedule, or add up as the logger sleeps."""
    periods = (times - times[0]) / step
    if periods[-1] > 1e15:
        return None
    centred = centred_on_ticks(periods)
    ticks = np.round(centred)
    if np.all(np.diff(ticks) > 0) and np.quantile(np.abs(centred - ticks), 0.8) < 0.34:
        return (ticks - ticks[0]).astype(np.int64)
    jumps = np.maximum(np.round(np.diff(periods)), 1)
    error = np.abs(np.diff(periods) - jumps)
    if np.mean(error > 0.3) < 0.05 and np.mean(np.diff(periods) < 0.5) < 0.005:
        return np.concatenate([[0], np.cumsum(jumps)]).astype(np.int64)
    return None


def _without_stray_stamps(times: Vector) -> Vector:
    """Replace a lone stamp far from all others by NaN, as when a clock fails to answer and gives 0."""
    finite = np.sort(times[np.isfinite(times)])
    if len(finite) < 10:
        return times
    far = max(finite[-2] - finite[1], LONGEST_GAP * usual_step(finite))
    return np.where((times < finite[1] - far) | (times > finite[-2] + far), np.nan, times)


def _is_coarse(times: Vector, readings: Matrix) -> bool:
    """Tell whether the stamps have too few digits, so that different samples share one."""
    shared = np.diff(times) == 0
    differ = moves(readings)[1:]
    return bool(len(shared) and 0.15 < shared.mean() < 1 and differ[shared].mean() > 0.25 * differ[~shared].mean())


def _evenly_spaced(times: Vector) -> tuple[Vector, bool]:
    """Space the rows that share a stamp evenly over its resolution. Also tell whether their number is steady."""
    starts = np.flatnonzero(np.diff(times, prepend=np.nan) != 0)
    counts = np.diff(starts, append=len(times))
    resolution = float(np.median(np.abs(np.diff(times[starts]))))
    usual = float(np.mean(counts[1:-1])) if len(counts) > 2 else float(counts.max())
    # A stamp with too few rows has lost some, or is the first or the last.
    slots = np.where(counts > 0.9 * usual - 1, counts, np.round(usual)).astype(float)
    slots[[0, -1]] = np.maximum(counts[[0, -1]], np.round(usual))
    within = np.arange(len(times)) - np.repeat(starts, counts).astype(float)
    within[: counts[0]] += slots[0] - counts[0]
    is_even = len(counts) < 3 or np.mean(np.abs(counts[1:-1] - np.median(counts[1:-1])) > 1 + 0.02 * usual) < 0.05
    return times + resolution * within / np.repeat(slots, counts), bool(is_even)


def _untangled(
    times: Vector, rows: Indices, values: Matrix, where: str, leap: float | None
) -> tuple[Vector, Indices, Vector, Finding]:
    """Sort rows that are out of order, or turn each restart of the clock into a gap, since sorting would mix runs.

    Return the times, their rows, the times of the restarts, and the finding.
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
        finding = Finding("reordered", "note", message, "Check the logger if that is unexpected.")
        return times[order], rows[order], np.zeros(0), finding
    shifts = np.cumsum(np.where(back, leap or np.ptp(times) + 100 * LONGEST_GAP * step - steps, 0.0))
    times = times + np.append(0.0, shifts)
    message = f"The clock starts again at {where}. What follows counts as a separate experiment."
    remedy = "If it is one experiment, as when summer time ends, export the time in UTC."
    return times, rows, times[1:][back], Finding("clock_restart", "warning", message, remedy)


def _merged(times: Vector, values: Matrix, rows: Indices, inputs: int) -> Timeline:
    """Merge the rows that share a time, keeping the last value of each signal."""
    # A step test often logs the input before and after its step under the first time. Merged, it would have no step.
    if len(times) > 2 and times[0] == times[1] and moves(values[:2, :inputs])[1]:
        times = np.append(times[0] - usual_step(times), times[1:])
    last = np.diff(times, append=np.inf) > 0
    if not last.all():
        values = pd.DataFrame(values).groupby(times).last().to_numpy()
    return Timeline(times[last], values, rows[last])
