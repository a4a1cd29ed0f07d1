"""Reading one table as one experiment: the problem's signals, screened and put on an even grid in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from controller.arrays import Indices, Mask, Vector
from controller.data.diagnosis.slow_sensors import is_seldom_read
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import is_empty, naming, parse_quantities
from controller.data.formats.runs import even_out_ages
from controller.data.formats.table import JointTable, Table
from controller.data.signals import quality
from controller.data.signals.corrections import Signal, corrected
from controller.data.signals.long_form import long_form
from controller.data.time.alignment import merge_scans
from controller.data.time.grid import Grid, staggered_grid, timed_grid, untimed_grid
from controller.data.time.on_change import logged_on_change, on_change_grid
from controller.data.time.timeline import LOST_VALUE, REJECTED, Timeline
from controller.data.time.timing import SignalRows, time_parts, time_samples
from controller.problem.findings import Finding
from controller.problem.tables import Column, Data, Input, Problem
from controller.wording import counted, listed, quoted, toml_key
from protocol.errors import InputError
from protocol.process.csvlog import AGE

_KINDS = ("inputs", "disturbances", "outputs")
_TIME_KEY = "data.time"
_MANY = 0.2  # the share of lost values from which a note becomes a warning
_ON_CHANGE_REMEDY = "If a value holds until the next one, set data.on_change = true."


@dataclass(frozen=True)
class LoggedExperiment:
    """The problem's signals in one table, with their times."""

    table: Table
    problem: Problem  # as it applies to this table
    timeline: Timeline  # with all findings about the table
    units: tuple[str, ...]  # that each signal's cells name

    def grid(self, period: float | None) -> Grid:
        """Sample the signals at ``period``, or at the log's own period if that is None."""
        timeline, inputs = self.timeline, len(self.problem.inputs)
        with naming(self.table):
            if self.problem.data.on_change:
                grid = on_change_grid(timeline, period or timeline.period, inputs)
            elif timeline.period is not None and period in (None, timeline.period):
                grid = untimed_grid(timeline, timeline.period)
            elif _is_staggered(timeline, self.problem):
                grid = staggered_grid(timeline, period, inputs, len(self.problem.outputs))
            else:
                grid = timed_grid(timeline, period, inputs)
        values = np.where(np.isfinite(grid.values), grid.values, np.nan)
        return replace(grid, values=values, findings=(*timeline.findings, *grid.findings))


def signals_of(problem: Problem) -> dict[str, Signal]:
    """Return the signals by name, in the order of a log's columns: inputs, disturbances, outputs."""
    return {name: signal for kind in _KINDS for name, signal in getattr(problem, kind).items()}


def wanted_columns(problem: Problem) -> dict[str, Column]:
    """Return the column that each key of the problem names: the signals, then the time."""
    wanted = {
        toml_key(kind, name): name if signal.column is None else signal.column
        for kind in _KINDS
        for name, signal in getattr(problem, kind).items()
    }
    return wanted if problem.data.time is None else {**wanted, _TIME_KEY: problem.data.time}


def signal_columns(problem: Problem) -> list[Column]:
    """Return the column of each signal."""
    return [column for key, column in wanted_columns(problem).items() if key != _TIME_KEY]


def read_experiment(problem: Problem, table: Table, rows: range) -> LoggedExperiment:
    """Read the problem's signals from some rows of a table, without the values that are flagged or invalid."""
    if not rows:
        raise InputError(f"{table.source}: there are no rows. Give a table with one sample in each row.")
    if table.run_of is not None:
        problem = by_own_names(problem, table)
    places, time = _places(problem, table, rows)
    keys, signals = wanted_columns(problem), signals_of(problem)
    samples, units, findings = [], [], list(table.findings)
    for key, (name, signal), (part, column) in zip(keys, signals.items(), places, strict=False):
        taken = {other for own, other in places if own.table is part.table}
        part.fetch([*taken, *([] if time is None else [time])])
        with naming(part.table, column, part.rows):
            values, unit = parse_quantities(part.cells(column), part.table.decimal)
        values[np.isnan(values) & ~is_empty(part.cells(column))] = LOST_VALUE
        for code, cause, remedy, rejected in _rejections(SignalRows(part, column, values), signal, key, taken):
            findings += _lost(
                code, f"{quoted(name)} {cause}", remedy, rejected & np.isfinite(values), part.rows, part.table
            )
            values[rejected & ~np.isnan(values)] = REJECTED
        _even_out(part, name, values)
        samples.append(SignalRows(part, column, values))
        units.append(unit)
    data, inputs = problem.data, len(problem.inputs)
    timeline = (
        time_parts(samples, table, inputs, data)
        if isinstance(table, JointTable)
        else time_samples(samples, inputs, data, time)
    )
    if timeline.period is None and len(timeline.times) < 2:
        cause = "the column has fewer than two different times"
        raise InputError(f"{table.source}: data.time: {cause}. Name another, or leave it out.")
    if data.on_change is None and (sparse := logged_on_change(timeline, inputs)):
        names = listed(quoted(list(signals)[column]) for column in sparse)
        message = f"The log seems to have only the changes of {names}. The samples between them count as unknown."
        findings.append(Finding("on_change", "warning", message, f"{_ON_CHANGE_REMEDY} If not, set it to false."))
    if not data.on_change and timeline.period is None:
        timeline = merge_scans(timeline)
    findings += [*_missing_values(timeline, problem, table), *timeline.findings]
    timeline = corrected(timeline, list(signals.values()), bool(data.on_change))
    return LoggedExperiment(table, problem, replace(timeline, findings=tuple(findings)), tuple(units))


def _even_out(part: TableExcerpt, name: str, values: Vector) -> None:
    """Give all of a signal's readings the same age, in place, if msmpc has logged their ages beside them."""
    headers = [header.name for header in part.table.headers]
    if headers[:1] != ["time"] or name + AGE not in headers or len(values) < 2:
        return
    part.fetch(columns := [0, headers.index(name + AGE)])
    with naming(part.table):
        times, ages = (parse_quantities(part.cells(column), part.table.decimal)[0] for column in columns)
    if (period := np.median(np.diff(times))) > 0:
        even_out_ages(values, np.round(ages / period), np.round((times - times[0]) / period), np.zeros(len(times)))


def by_own_names(problem: Problem, table: Table) -> Problem:
    """Adapt the problem to a log that msmpc wrote, which has the signals' names and needs no corrections."""

    def reset(name: str, signal: Signal) -> Signal:
        return structs.replace(signal, column=None if table.matches(name) else signal.column, quality=None, shift=0)

    tables = {kind: {name: reset(name, s) for name, s in getattr(problem, kind).items()} for kind in _KINDS}
    return structs.replace(problem, data=Data(time="time", period=problem.data.period, on_change=False), **tables)


def _places(problem: Problem, table: Table, rows: range) -> tuple[list[tuple[TableExcerpt, int]], int | None]:
    """Return each signal's rows and column, and the time column if the problem names one."""
    wanted = wanted_columns(problem)
    if isinstance(table, JointTable):
        wanted.pop(_TIME_KEY, None)
        parts = [
            TableExcerpt(own, np.array(rows if own.rows == table.rows else range(own.rows))) for own in table.parts
        ]
        return [(parts[n], column) for n, column in map(table.locate, _distinct(table, wanted, "column"))], None
    form = long_form(table, problem.data, signal_columns(problem))
    if form is None:
        columns, part = _distinct(table, _in_free_columns(wanted, table), "column"), TableExcerpt(table, np.array(rows))
        time = columns.pop() if _TIME_KEY in wanted else None
        return [(part, column) for column in columns], time
    time = table.find(wanted.pop(_TIME_KEY), _TIME_KEY) if _TIME_KEY in wanted else None
    places = []
    for key, tag in zip(wanted, _distinct(form.tags, {k: str(c) for k, c in wanted.items()}, "tag"), strict=True):
        own = form.rows(tag)
        if not len(own := own[(own >= rows.start) & (own < rows.stop)]):
            raise InputError(f"{table.source}: {key}: its tag is in none of data.rows. Choose other rows.")
        places.append((TableExcerpt(table, own), form.value))
    return places, time


def _in_free_columns(wanted: dict[str, Column], table: Table) -> dict[str, Column]:
    """Give the signals without a column the free ones, in order, if an array's columns have no names."""
    if table.lines is None and not any(header.name for header in table.headers):
        free = [number for number in range(1, len(table.headers) + 1) if number not in wanted.values()]
        unplaced = [key for key, column in wanted.items() if isinstance(column, str)]
        if len(free) == len(unplaced) and _TIME_KEY not in unplaced:
            return wanted | dict(zip(unplaced, free, strict=True))
    return wanted


def _distinct(table: Table, wanted: dict[str, Column], noun: str) -> list[int]:
    taken: dict[int, str] = {}
    for key, column in wanted.items():
        found = table.find(column, key, noun)
        if taken.setdefault(found, key) != key:
            cause = f"{table.label(found)} is also that of {taken[found]}"
            raise InputError(f"{table.source}: {key}: {cause}. Give each its own {noun}.")
    return list(taken)


def _rejections(samples: SignalRows, signal: Signal, key: str, taken: set[int]) -> Iterator[tuple[str, str, str, Mask]]:
    """Yield each reason not to use some values: the finding's code, cause and remedy, and a mask of the values."""
    part, table = samples.part, samples.part.table
    if signal.quality is not None:
        flags: int | None = table.find(signal.quality, f"{key}.quality")
    else:
        flags = None if table.run_of else quality.flag_column(part, samples.column, taken, isinstance(signal, Input))
    if flags is not None:
        with naming(table, flags, part.rows):
            bad = quality.flagged_bad(part.cells(flags), table.headers[flags])
        remedy = "If that column holds no quality flags, rename it."
        yield "bad_quality", f"is flagged as not good by {table.label(flags)}", remedy, bad
    if not isinstance(signal, Input) and signal.valid is not None:
        low, high = signal.valid
        outside = np.isfinite(samples.values) & ((samples.values < low) | (samples.values > high))
        remedy = "Check the sensor, or widen valid."
        yield "invalid_readings", f"is outside valid = [{low:g}, {high:g}]", remedy, outside


def _is_staggered(timeline: Timeline, problem: Problem) -> bool:
    """Tell whether inputs and outputs were logged at different times or rates, so that no row is a whole sample."""
    shares = 1 - np.isnan(timeline.values).mean(axis=0)
    return timeline.own_times and min(*shares[: len(problem.inputs)], *shares[-len(problem.outputs) :]) < 0.6


def _missing_values(timeline: Timeline, problem: Problem, table: Table) -> Iterator[Finding]:
    empty_is_missing = not problem.data.on_change and not _is_staggered(timeline, problem)
    for name, values in zip(signals_of(problem), timeline.values.T, strict=True):
        missing = (values == LOST_VALUE) | (np.isnan(values) & empty_is_missing)
        if name in problem.outputs and is_seldom_read(np.isfinite(values)):
            continue
        if table.run_of is not None and name in problem.inputs:  # no step says what acted after a run's last
            missing &= ~np.isin(timeline.rows + 1, [*table.restarts, table.rows])
        remedy = _ON_CHANGE_REMEDY if np.isnan(values[missing]).any() else "Check the sensor and the logger."
        yield from _lost("missing_values", f"{quoted(name)} has no value", remedy, missing, timeline.rows, table)


def _lost(code: str, cause: str, remedy: str, lost: Mask, rows: Indices, table: Table) -> Iterator[Finding]:
    if lost.any():
        count, first = counted(int(lost.sum()), "row"), table.place(int(rows[np.argmax(lost)]))
        message = f"{cause} in {count}, the first at {first}. Those count as unknown."
        yield Finding(code, "warning" if lost.mean() > _MANY else "note", message, remedy)
