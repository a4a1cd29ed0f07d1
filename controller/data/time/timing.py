"""Putting a table's samples on a timeline, by its time columns, its settings or the problem's period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import is_empty, naming
from controller.data.formats.table import JointTable, Table
from controller.data.formats.units import SECONDS
from controller.data.time import alignment, clocks
from controller.data.time.clocks import TimeAxis, own_time_columns, read_clock
from controller.data.time.timeline import (
    LONGEST_GAP,
    RATE_TOLERANCE,
    REJECTED,
    Timeline,
    even_ticks,
    in_order,
    usual_step,
)
from controller.data.time.unitless import UnknownUnitError, unit_warning
from controller.problem.findings import Finding
from controller.problem.tables import Data
from controller.wording import quoted
from protocol.errors import InputError


@dataclass(frozen=True)
class SignalRows:
    """A signal's values in some rows of a table: NaN where nothing was logged, and ``LOST_VALUE`` for no reading."""

    part: TableExcerpt
    column: int
    values: Vector


def time_samples(signals: Sequence[SignalRows], inputs: int, data: Data, column: int | None) -> Timeline:
    """Find the time of each sample. ``column`` is the time column that the problem names. Inputs come first."""
    part, taken = max((signal.part for signal in signals), key=lambda part: len(part.rows)), [s.column for s in signals]
    if any(signal.part is not part for signal in signals):
        found = clocks.time_columns(part, taken) if column is None else [column]
        if not found:
            raise InputError(f"{part.table.source}: data.time: this is missing. Name the column of the tags' times.")
        return _by_own_times(signals, [found[0]] * len(signals), data, column is not None)
    values = np.column_stack([signal.values for signal in signals])
    if part.table.run_of is not None:
        return _by_steps(part, values, inputs)
    own = clocks.own_clocks(part, taken)
    if own and len(set(own)) > 1 and (column is None or column in clocks.time_columns(part)):
        part.fetch(own)
        if not all(np.array_equal(part.cells(own[0]), part.cells(other)) for other in own):
            return _by_own_times(signals, own, data, column is not None)
    if column is not None and not (part.table.step and is_empty(part.preview.cells(column)).all()):
        return _by_clock(part, values, inputs, data, read_clock([(part, column)], data.time_unit), named=True)
    return _by_unnamed_clock(part, values, inputs, data, own[:1] if own else _unnamed(part, taken, data))


def time_parts(signals: Sequence[SignalRows], table: JointTable, inputs: int, data: Data) -> Timeline:
    """Find the time of each sample where the signals are in several tables, each with its own time column."""
    columns: dict[TableExcerpt, list[int]] = {}
    for part in dict.fromkeys(signal.part for signal in signals):
        taken = [signal.column for signal in signals if signal.part is part]
        named = [n for n in part.table.matches(data.time or "") if n not in taken]
        columns[part] = named or own_time_columns(part, taken)
    if untimed := [part.table for part, found in columns.items() if not found]:
        if len({len(part.rows) for part in columns}) > 1:
            cause = f"{untimed[0].sheet or untimed[0].source} has no time column, and not as many rows as the others"
            raise InputError(f"{table.source}: data.time: {cause}. Export each signal with its times.")
        part = max(columns, key=lambda part: bool(columns[part]))
        return _by_unnamed_clock(part, np.column_stack([s.values for s in signals]), inputs, data, columns[part])
    clock = read_clock([(signal.part, columns[signal.part][0]) for signal in signals], data.time_unit)
    starts = [np.fmin.reduce(times) for times in clock.seconds]
    ends = [np.fmax.reduce(times) for times in clock.seconds]
    if max(starts) >= min(ends) and not data.on_change:
        remedy = "Give the files of one experiment, with their times on one clock, or logs that each have all signals."
        raise InputError(f"{table.source}: the signals have no time in common. {remedy}")
    unplaced = clock.unplaced or [np.zeros(len(times), dtype=bool) for times in clock.seconds]
    for signal, start, end in zip(signals, starts, ends, strict=True):
        if len(signal.part.rows) < signal.part.table.rows:  # data.rows has cut this one, and the others follow
            unplaced = [own | (t < start) | (t > end) for own, t in zip(unplaced, clock.seconds, strict=True)]
    firsts = {id(part): table.first_row(n) for n, part in enumerate(table.parts)}
    rows = [signal.part.rows + firsts[id(signal.part.table)] for signal in signals]
    return _merged(signals, rows, table, replace(clock, unplaced=unplaced), data, data.time is not None)


def _unnamed(part: TableExcerpt, taken: list[int], data: Data) -> list[int]:
    """Return the columns that may stand in for data.time. If there is a period, only certain ones count."""
    found = clocks.time_columns(part, taken)
    if data.period is not None and not data.on_change:
        found = [column for column in found if clocks.is_certain(part, column)]
    evident = [column for column, header in enumerate(part.table.headers) if clocks.is_evident(header)]
    return found + [column for column in evident if column not in (*found, *taken)]


def _by_own_times(signals: Sequence[SignalRows], columns: list[int], data: Data, named: bool) -> Timeline:
    clock = read_clock([(signal.part, column) for signal, column in zip(signals, columns, strict=True)], data.time_unit)
    return _merged(signals, [signal.part.rows for signal in signals], signals[0].part.table, clock, data, named)


def _merged(
    signals: Sequence[SignalRows], rows: Sequence[Indices], table: Table, clock: TimeAxis, data: Data, named: bool
) -> Timeline:
    series = [(clock.seconds[n], _placed(signal.values, clock, n), rows[n]) for n, signal in enumerate(signals)]
    with naming(table):
        timeline = alignment.merge_signals(series, table.place)
        return replace(_with_clock(timeline, data, clock, named), own_times=True)


def _placed(values: Matrix, clock: TimeAxis, column: int = 0) -> Matrix:
    """Reject the values in the rows whose true time is not known."""
    if clock.unplaced is None or not clock.unplaced[column].any():
        return values
    return np.where(clock.unplaced[column] & ~np.isnan(values.T), REJECTED, values.T).T


def _by_clock(part: TableExcerpt, values: Matrix, inputs: int, data: Data, clock: TimeAxis, named: bool) -> Timeline:
    kept = ~np.isnan(values).all(axis=1) if part.table.sparse else slice(None)
    with naming(part.table):
        timeline = in_order(
            clock.seconds[0][kept], _placed(values, clock)[kept], part.rows[kept], inputs, part.table.place
        )
        timeline = _with_clock(timeline, data, clock, named)
    # A table that joins the signals by time, with each value on a row of its own, is a long one in all but form.
    own_times = bool(np.isnan(timeline.values).sum(axis=0).min() > 0.25 * len(timeline.rows))
    return replace(timeline, own_times=own_times)


def _with_clock(timeline: Timeline, data: Data, clock: TimeAxis, named: bool) -> Timeline:
    """Add the findings about what was assumed of a time column."""
    findings = list(clock.findings)
    if not named and data.period is None:
        message = f"There is neither data.time nor data.period, so {clock.label} was taken for the time."
        findings.insert(0, Finding("time_column", "note", message, "Name it as data.time."))
    if data.period is None and clock.is_numeric and not clock.unit:
        findings += filter(None, [unit_warning(max(clock.seconds, key=len), clock.label, named)])
    unit = (clock.unit or "s") if clock.is_numeric else None
    return replace(timeline, findings=(*findings, *timeline.findings), unit=unit)


def _by_unnamed_clock(part: TableExcerpt, values: Matrix, inputs: int, data: Data, columns: list[int]) -> Timeline:
    """Use the first of ``columns`` that works as a time. With a given period it only shows the gaps."""
    for column in columns:
        try:
            clock = read_clock([(part, column)], data.time_unit)
            steps = np.diff(clock.seconds[0])
            has_own_times = data.on_change or np.isnan(values).mean(axis=0).min() > 0.25
            if data.period is None or has_own_times:
                if max(np.sum(steps >= 0), np.sum(steps <= 0)) > 0.85 * len(steps) and np.any(np.abs(steps) > 0):
                    return _by_clock(part, values, inputs, data, clock, named=False)
            elif max(np.sum(steps > 0), np.sum(steps < 0)) > 0.85 * len(values):
                return _at_period(part, values, inputs, data, data.period, clock)
        except UnknownUnitError:
            raise
        except InputError:  # the user did not ask for this column, so its faults refuse nothing
            continue
    return _untimed(part, values, data.period)


def _at_period(part: TableExcerpt, values: Matrix, inputs: int, data: Data, period: float, clock: TimeAxis) -> Timeline:
    """Scale a time column so that its usual step is the period, with a finding if the two disagree."""
    (seconds,) = clock.seconds
    times = np.unique(seconds[np.isfinite(seconds)])
    step = even[1] if (even := even_ticks(times, None)) else usual_step(times)
    # A log of changes has many longer steps.
    if any(abs(usual / period - 1) < RATE_TOLERANCE for usual in (step, np.quantile(np.diff(times), 0.1))):
        return _by_clock(part, values, inputs, data, clock, named=False)
    has_unit = clock.unit is not None or not clock.is_numeric
    findings: tuple[Finding, ...] = ()
    if has_unit or not any(abs(step * size / period - 1) < RATE_TOLERANCE for size in SECONDS.values()):
        apart = f"{step:.4g}{' s' * has_unit}"
        message = f"The rows were taken to be {period:g} s apart, but by {clock.label} they are {apart} apart."
        remedy = "If that column is the time, name it as data.time, and the log is resampled."
        findings = (Finding("period_mismatch", "warning" if has_unit or step != 1 else "note", message, remedy),)
    scaled = replace(clock, seconds=[seconds * (period / step)], unit=None, findings=findings)
    return _by_clock(part, values, inputs, data, scaled, named=False)


def _by_steps(part: TableExcerpt, values: Matrix, inputs: int) -> Timeline:
    """Time the steps of a run log. Each run of the plant is an experiment of its own."""
    times = part.cells(0)
    steps = np.diff(times, prepend=times[0])
    steps[np.isin(part.rows, part.table.restarts)] = (LONGEST_GAP + 1) * usual_step(times)
    with naming(part.table):
        return in_order(np.cumsum(steps), values, part.rows, inputs, part.table.place)


def _untimed(part: TableExcerpt, values: Matrix, period: float | None) -> Timeline:
    """Time a table without a time column: its rows are one period apart."""
    table, rows, stated = part.table, part.rows, part.table.step
    findings = []
    if period is None and stated is None:
        remedy = "Give the seconds between rows, or the time column as data.time."
        raise InputError(f"{table.source}: data.period: this is missing. {remedy}")
    if stated and period is None:
        message = f"The rows were taken to be {stated.seconds:g} s apart, by the file's setting {quoted(stated.text)}"
        message += "." if stated.has_unit else ", which has no unit."
        remedy = "Or set data.period."
        findings.append(Finding("time_setting", "note" if stated.has_unit else "warning", message, remedy))
    if stated and period and stated.has_unit and abs(stated.seconds / period - 1) > RATE_TOLERANCE:
        message = f"The rows were taken to be {period:g} s apart, but the file says {quoted(stated.text)}."
        findings.append(Finding("period_mismatch", "warning", message, "Correct data.period, or leave it out."))
    period = period or (stated.seconds if stated else 1.0)
    restarts, blanks = ([n for n in marks if rows[0] < n <= rows[-1]] for marks in (table.restarts, table.blanks))
    if restarts:
        message = f"The header is repeated above {table.place(restarts[0])}. What follows counts as a new experiment."
        findings.append(Finding("repeated_header", "note", message, "If the rows follow on, remove the repeat."))
    if blanks:
        message = f"A row without values above {table.place(blanks[0])} was skipped, and not taken for a lost sample."
        findings.append(Finding("empty_rows", "note", message, "If a sample was lost there, write NaN in its cells."))
    ticks = np.arange(len(rows)) + LONGEST_GAP * np.searchsorted(restarts, rows, side="right")
    starts = tuple(int(row - rows[0]) for row in restarts)
    return Timeline(ticks * np.float64(period), values, rows, tuple(findings), starts, period)
