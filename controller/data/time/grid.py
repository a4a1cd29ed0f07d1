"""Rows of a table onto an even grid in time, by whichever way their time stamps call for."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.data.log import Finding
from controller.data.time import resample
from controller.data.time.stamps import SECONDS
from controller.data.time.timeline import LONGEST_GAP, Timeline, even_ticks, roundest, usual_step
from controller.problem import size_limits
from controller.wording import counted
from protocol.errors import InputError

_SLOWEST = 1.25  # the longest step of a log, in periods, that is still resampled


@dataclass(frozen=True)
class Grid:
    period: float
    values: Matrix
    rows: Indices  # the data row at each grid point, or -1
    findings: tuple[Finding, ...]


def untimed_grid(values: Matrix, period: float, restarts: list[int]) -> Grid:
    """One row a period, with a long gap above each of the rows ``restarts``."""
    rows = np.arange(len(values))
    ticks = rows + LONGEST_GAP * np.searchsorted(restarts, rows, side="right")
    _check_length(ticks[-1])
    return Grid(period, *resample.placed(Timeline(ticks * np.float64(period), values, rows), ticks), ())


def timed_grid(line: Timeline, period: float | None, inputs: int, unit: str | None) -> Grid:
    """``unit`` is the one that numeric times were read in. Errors do not name the file."""
    if len(line.times) < 2:
        raise InputError("data.time: the column has fewer than two different times. Name another, or leave it out.")
    even = even_ticks(line.times, period)
    step = even[1] if even else usual_step(line.times)
    period = period or (step if even else roundest(step, 1.0))
    turns = resample.shortened(np.multiply(even[0], step / period) if even else (line.times - line.times[0]) / period)
    _check_rate(step, period, turns[-1], len(turns), unit)
    _check_length(turns[-1])
    findings = list(line.findings)
    if even and step == period:
        values, rows = resample.placed(line, np.round(turns).astype(np.int64))
    else:
        values, rows = resample.resampled(line, turns, step / period, (1.5 if even else 1.95) * step / period, inputs)
        findings.append(_resampling_note(len(turns), len(rows), step, period, bool(even)))
    return Grid(period, values, rows, (*findings, *_gap_note(line.times, turns, step / period, bool(even))))


def _check_length(periods: float) -> None:
    if periods > size_limits.MAX_ROWS:
        cause = f"with its gaps the log spans more than the limit of {size_limits.MAX_ROWS:,} periods"
        raise InputError(f"{cause}. Choose fewer data.rows, or a longer data.period.")


def _check_rate(step: float, period: float, periods: float, rows: int, unit: str | None) -> None:
    if step > _SLOWEST * period:
        cause = f"the log has a row every {step:.4g} s, which is slower than the period of {period:g} s"
        remedy = f"Set data.period to {step:.4g} or more, or log faster."
    elif periods < size_limits.MIN_ROWS - 1 < rows / 2:
        cause = f"the log has a row every {step:.4g} s, so it lasts only {periods:.3g} periods of {period:g} s"
        remedy = "Shorten data.period, or log for longer."
    else:
        return
    if unit is not None:
        fitting = [name for name, size in SECONDS.items() if abs(step * size / SECONDS[unit] / period - 1) < 0.1]
        setting = f'data.time_unit = "{fitting[0]}"' if fitting else "data.time_unit"
        remedy += f' If the times are not in "{unit}", set {setting}; if they count rows, remove data.time.'
    raise InputError(f"data.period: {cause}. {remedy}")


def _resampling_note(before: int, after: int, step: float, period: float, even: bool) -> Finding:
    spacing = f"{step:.4g} s apart" if even else f"unevenly spaced, {step:.4g} s apart on average"
    message = f"The log's {counted(before, 'row')}, {spacing}, were resampled to {after:,} at a period of {period:g} s."
    remedy = "If the time column is not in seconds, set data.time_unit; if it counts rows, remove data.time."
    return Finding("resampled", "note", message, remedy)


def _gap_note(times: Vector, turns: Vector, step: float, even: bool) -> list[Finding]:
    gaps = np.diff(turns) > max((1.5 if even else 1.95) * step, 0.5)
    if not gaps.any():
        return []
    first = times[np.argmax(gaps)] - times[0]
    message = (
        f"The log has {counted(int(gaps.sum()), 'gap')} in time, the first {first:.6g} s in. Nothing is filled in."
    )
    return [Finding("gaps", "note", message, "A log without gaps gives narrower bands.")]
