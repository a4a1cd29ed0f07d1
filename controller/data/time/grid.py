"""Putting a timeline on an even grid, in the way that its time stamps call for. Errors do not name the file."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from controller.arrays import Indices, Matrix, Vector
from controller.data.formats.units import SECONDS
from controller.data.time.alignment import own_steps
from controller.data.time.resample import from_origin, onto_grid, shorten_gaps
from controller.data.time.timeline import Timeline, even_ticks, roundest, usual_step
from controller.problem import size_limits
from controller.problem.findings import Finding
from controller.wording import counted
from protocol.errors import InputError

_SLOWEST = 1.25  # the longest step of a log, in periods, that is still resampled
_EVEN_GAP, _UNEVEN_GAP = 1.5, 1.95  # usual steps between rows from which there is a gap, in each kind of log


@dataclass(frozen=True)
class Grid:
    """The signals of one experiment, with a row for each period."""

    period: float
    values: Matrix
    rows: Indices  # the data row at each grid point, or -1
    findings: tuple[Finding, ...]


def untimed_grid(timeline: Timeline, period: float) -> Grid:
    """Put a log whose rows are whole periods apart on the grid."""
    return Grid(period, *_placed(timeline, timeline.times / period), ())


def timed_grid(timeline: Timeline, period: float | None, inputs: int) -> Grid:
    """Put a log with time stamps on the grid, resampling it if need be."""
    even = even_ticks(timeline.times, period)
    step = even[1] if even else _commonest_step(timeline.times)
    period = period or (step if even else roundest(step, 1.0))
    elapsed = timeline.times - timeline.times[0]
    periods = shorten_gaps(np.multiply(even[0], step / period) if even else elapsed / period)
    _check_rate(step, period, periods, timeline.unit)
    span = _EVEN_GAP if even else _UNEVEN_GAP
    findings = []
    if even and step == period:
        values, rows = _placed(timeline, periods)
    else:
        aligned = from_origin(periods, timeline.values[:, :inputs], periods[0])
        values, rows = onto_grid(timeline, aligned, step / period, span * step / period, inputs)
        findings.append(_resampling_note(len(periods), len(rows), step, period, bool(even)))
    return Grid(period, values, rows, (*findings, *_gap_note(timeline.times, periods, span * (step / period))))


def _commonest_step(times: Vector) -> float:
    """Return the step of an uneven log: that of its schedule if most rows keep to one, as between a solver's events."""
    steps = np.diff(times)
    longest = np.quantile(steps, 0.75, method="lower")
    regular = np.abs(steps / longest - 1) < 0.002
    return float(steps[regular].mean()) if regular.mean() > 0.4 else usual_step(times)


def staggered_grid(timeline: Timeline, period: float | None, inputs: int, outputs: int) -> Grid:
    """Resample signals that were logged at different times or rates. The default period is the slowest output's."""
    steps = own_steps(timeline)
    for column, logged in enumerate(~np.isnan(timeline.values.T)):
        if logged.sum() > 2 and (even := even_ticks(timeline.times[logged], None)):  # lost rows lengthen a mean
            steps[column] = even[1]
    finite = steps[-outputs:][np.isfinite(steps[-outputs:])]
    step = float(finite.max()) if len(finite) else usual_step(timeline.times)
    period = period or roundest(step, 1.0)
    periods = shorten_gaps((timeline.times - timeline.times[0]) / period)
    fastest = min(float(finite.min(initial=step)), max(period, steps[:inputs].max()))  # every sensor may be a slow one
    _check_rate(fastest, period, periods, timeline.unit)
    # The grid is aligned with the inputs' moves, which show only once each input is held between its own rows.
    filled = pd.DataFrame(timeline.values[:, :inputs]).ffill().to_numpy()
    periods = from_origin(periods, filled, periods[0])
    shortest, drives = min(steps.min(), fastest) / period, len(steps) - outputs
    values, rows = onto_grid(timeline, periods, shortest, 1.5 * fastest / period, inputs, drives)
    message = f"The signals have their own time stamps, and were resampled to {len(rows):,} rows {period:g} s apart."
    note = Finding("resampled", "note", message, "To choose another period, set data.period.")
    return Grid(period, values, rows, (note, *_gap_note(timeline.times, periods, _UNEVEN_GAP * (step / period))))


def _placed(timeline: Timeline, periods: Vector) -> tuple[Matrix, Indices]:
    """Return the values and the data rows of a log that needs no resampling, each at its nearest grid point."""
    ticks = np.round(periods).astype(np.int64)
    check_length(ticks[-1])
    values, rows = np.full((ticks[-1] + 1, timeline.values.shape[1]), np.nan), np.full(ticks[-1] + 1, -1)
    values[ticks], rows[ticks] = timeline.values, timeline.rows
    return values, rows


def check_length(periods: float) -> None:
    """Refuse a log that spans more periods than the limit on rows."""
    if periods > size_limits.MAX_ROWS:
        cause = f"with its gaps the log spans more than the limit of {size_limits.MAX_ROWS:,} periods"
        raise InputError(f"{cause}. Choose fewer data.rows, or a longer data.period.")


def _check_rate(step: float, period: float, periods: Vector, unit: str | None) -> None:
    if step > _SLOWEST * period:
        cause = f"the log has a row every {step:.4g} s, which is slower than the period of {period:g} s"
        raise _refusal(cause, f"Set data.period to {step:.4g} or more, or log faster.", step, period, unit)
    check_span(step, period, periods[-1], len(periods), unit)
    check_length(periods[-1])


def check_span(step: float, period: float, periods: float, rows: int, unit: str | None) -> None:
    """Refuse a log that has enough rows, but lasts too few periods."""
    if periods < size_limits.MIN_ROWS - 1 < rows / 2:
        cause = f"the log has a row every {step:.4g} s, so it lasts only {periods:.3g} periods of {period:g} s"
        raise _refusal(cause, "Shorten data.period, or log for longer.", step, period, unit)


def _refusal(cause: str, remedy: str, step: float, period: float, unit: str | None) -> InputError:
    """Return the error for a period that does not suit the log, with a unit of time that would."""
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


def _gap_note(times: Vector, periods: Vector, span: float) -> list[Finding]:
    gaps = np.diff(periods) > max(span, 0.5)
    if not gaps.any():
        return []
    count, first = counted(int(gaps.sum()), "gap"), times[np.argmax(gaps)] - times[0]
    message = f"The log has {count} in time, the first {first:.6g} s in. Nothing is filled in."
    return [Finding("gaps", "note", message, "A log without gaps gives narrower bands.")]
