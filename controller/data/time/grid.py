"""Rows of a table onto an even grid in time, by whichever way their time stamps call for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from controller.arrays import Indices, Matrix, Vector
from controller.data.formats.units import SECONDS
from controller.data.time import resample
from controller.data.time.alignment import own_steps
from controller.data.time.timeline import Timeline, even_ticks, roundest, usual_step
from controller.problem import size_limits
from controller.problem.findings import Finding
from controller.wording import counted
from protocol.errors import InputError

_SLOWEST = 1.25  # the longest step of a log, in periods, that is still resampled


@dataclass(frozen=True)
class Grid:
    period: float
    values: Matrix
    rows: Indices  # the data row at each grid point, or -1
    findings: tuple[Finding, ...]


def untimed_grid(line: Timeline, period: float) -> Grid:
    """For a log whose rows are whole periods apart."""
    ticks = np.round(line.times / period).astype(np.int64)
    check_length(ticks[-1])
    return Grid(period, *resample.placed(line, ticks), ())


def timed_grid(line: Timeline, period: float | None, inputs: int, unit: str | None) -> Grid:
    """``unit`` is the one that numeric times were read in. Errors do not name the file."""
    even = even_ticks(line.times, period)
    step = even[1] if even else usual_step(line.times)
    period = period or (step if even else roundest(step, 1.0))
    turns = resample.shortened(np.multiply(even[0], step / period) if even else (line.times - line.times[0]) / period)
    _check_rate(step, period, turns[-1], len(turns), unit)
    check_length(turns[-1])
    findings = []
    if even and step == period:
        values, rows = resample.placed(line, np.round(turns).astype(np.int64))
    else:
        values, rows = resample.resampled(line, turns, step / period, (1.5 if even else 1.95) * step / period, inputs)
        findings.append(_resampling_note(len(turns), len(rows), step, period, bool(even)))
    return Grid(period, values, rows, (*findings, *_gap_note(line.times, turns, step / period, bool(even))))


def staggered_grid(line: Timeline, period: float | None, inputs: int, outputs: int, unit: str | None) -> Grid:
    """For signals that were logged at different times or rates. The log's own period is its slowest output's step."""
    steps = own_steps(line)
    known = steps[-outputs:][np.isfinite(steps[-outputs:])]
    step = float(known.max()) if len(known) else usual_step(line.times)
    period = period or roundest(step, 1.0)
    turns = resample.shortened((line.times - line.times[0]) / period)
    fastest = float(known.min(initial=step))
    _check_rate(fastest, period, turns[-1], len(turns), unit)
    check_length(turns[-1])
    # The grid is laid on the inputs' moves, which show only once each input is held between its own rows.
    held = pd.DataFrame(line.values[:, :inputs]).ffill().to_numpy()
    turns = resample.from_origin(turns, held, turns[0])
    values, rows = resample.sampled(line, turns, min(steps.min(), fastest) / period, 1.5 * fastest / period, inputs)
    message = f"The signals have their own time stamps, and were resampled to {len(rows):,} rows {period:g} s apart."
    note = Finding("resampled", "note", message, "To choose another period, set data.period.")
    return Grid(period, values, rows, (note, *_gap_note(line.times, turns, step / period, False)))


def check_length(periods: float) -> None:
    if periods > size_limits.MAX_ROWS:
        cause = f"with its gaps the log spans more than the limit of {size_limits.MAX_ROWS:,} periods"
        raise InputError(f"{cause}. Choose fewer data.rows, or a longer data.period.")


def _check_rate(step: float, period: float, periods: float, rows: int, unit: str | None) -> None:
    if step > _SLOWEST * period:
        cause = f"the log has a row every {step:.4g} s, which is slower than the period of {period:g} s"
        raise _refusal(cause, f"Set data.period to {step:.4g} or more, or log faster.", step, period, unit)
    check_span(step, period, periods, rows, unit)


def check_span(step: float, period: float, periods: float, rows: int, unit: str | None) -> None:
    if periods < size_limits.MIN_ROWS - 1 < rows / 2:
        cause = f"the log has a row every {step:.4g} s, so it lasts only {periods:.3g} periods of {period:g} s"
        raise _refusal(cause, "Shorten data.period, or log for longer.", step, period, unit)


def _refusal(cause: str, remedy: str, step: float, period: float, unit: str | None) -> InputError:
    if unit is not None:
        fitting = [name for name, size in SECONDS.items() if abs(step * size / SECONDS[unit] / period - 1) < 0.1]
        setting = f'data.time_unit = "{fitting[0]}"' if fitting else "data.time_unit"
        remedy += f' If the times are not in "{unit}", set {setting}; if they count rows, remove data.time.'
    return InputError(f"data.period: {cause}. {remedy}")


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
