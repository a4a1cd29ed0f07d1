"""A table's rows onto the control period's grid, by its time column or without one."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.data.formats.cells import naming
from controller.data.formats.table import Cells, Table
from controller.data.log import Finding
from controller.data.time import stamps
from controller.data.time.grid import Grid, timed_grid, untimed_grid
from controller.data.time.timeline import RATE_TOLERANCE, even_ticks, in_order, usual_step
from controller.problem.tables import Data
from protocol.errors import InputError

_EVIDENT = re.compile(r"t|(?i:time|time ?stamp|date ?[_/]?time|elapsed( time)?|zeit)(_[a-z]+)?")


@dataclass(frozen=True)
class Samples:
    """The signals in some rows of a table, inputs first."""

    table: Table
    rows: range
    values: Matrix
    inputs: int

    def cells(self, column: int) -> Cells:
        return self.table.read([column])[0][self.rows.start : self.rows.stop]

    def place(self, sample: int) -> str:
        return self.table.place(self.rows[sample])


@dataclass(frozen=True)
class _Clock:
    label: str
    seconds: Vector
    is_numeric: bool
    unit: str | None  # as the problem or the file states it


def has_known_unit(table: Table, column: int) -> bool:
    """Whether a time column shows its unit."""
    cells = table.read([column])[0]
    return stamps.is_spelled_time(cells) or stamps.stated_unit(table.headers[column], cells) is not None


def by_time_column(samples: Samples, data: Data, column: int) -> Grid:
    return _timed(samples, data, _clock(samples, column, data.time_unit))


def by_period(samples: Samples, data: Data, taken: list[int]) -> Grid:
    """For a problem that names no time column. One that evidently is the time still shows the gaps."""
    for column, header in enumerate(samples.table.headers):
        if column not in taken and _EVIDENT.fullmatch(header.bare):
            with suppress(InputError):  # the user did not ask for this column, so its faults refuse nothing
                clock = _clock(samples, column, data.time_unit)
                if np.sum(np.diff(clock.seconds) > 0) > 0.85 * len(clock.seconds):
                    return _by_unnamed_clock(samples, data, clock)
    if data.period is None:
        remedy = "Give the seconds between rows, or the time column as data.time."
        raise InputError(f"{samples.table.source}: data.period: this is missing. {remedy}")
    return _untimed(samples, data.period)


def _clock(samples: Samples, column: int, unit: str | None) -> _Clock:
    table, cells = samples.table, samples.cells(column)
    unit = unit or stamps.stated_unit(table.headers[column], cells)
    for other in (column - 1, column + 1):  # a date and a time of day side by side belong together
        if stamps.is_half(cells) and 0 <= other < len(table.headers):
            cells = stamps.joined(cells, samples.cells(other))
    with naming(table, column, samples.rows):
        seconds = stamps.seconds(cells, unit, table.decimal)
    return _Clock(table.label(column), seconds, not stamps.is_spelled_time(cells), unit)


def _timed(samples: Samples, data: Data, clock: _Clock) -> Grid:
    with naming(samples.table):
        line = in_order(clock.seconds, samples.values, samples.inputs, samples.place)
        grid = timed_grid(line, data.period, samples.inputs, (clock.unit or "s") if clock.is_numeric else None)
    if clock.is_numeric and data.time_unit is None and clock.unit not in (None, "s"):
        message = f'The times in {clock.label} were taken to be in "{clock.unit}".'
        return _noting(grid, Finding("time_unit", "note", message, "If not, set data.time_unit."))
    return grid


def _by_unnamed_clock(samples: Samples, data: Data, clock: _Clock) -> Grid:
    """A period that is given stays the time between rows, whatever the column says."""
    if data.period is None:
        message = f"There is neither data.time nor data.period, so {clock.label} was taken for the time."
        return _noting(_timed(samples, data, clock), Finding("time_column", "note", message, "Name it as data.time."))
    times = np.unique(clock.seconds[np.isfinite(clock.seconds)])
    step = even[1] if (even := even_ticks(times, None)) else usual_step(times)
    if abs(step / data.period - 1) < RATE_TOLERANCE:
        return _timed(samples, data, clock)
    grid = _timed(samples, data, replace(clock, seconds=clock.seconds * (data.period / step), unit=None))
    has_unit = clock.unit is not None or not clock.is_numeric
    if not has_unit and any(abs(step * size / data.period - 1) < RATE_TOLERANCE for size in stamps.SECONDS.values()):
        return grid
    apart = f"{step:.4g}{' s' * has_unit}"
    message = f"The rows were taken to be {data.period:g} s apart, but by {clock.label} they are {apart} apart."
    remedy = "If that column is the time, name it as data.time, and the log is resampled."
    return _noting(grid, Finding("period_mismatch", "warning" if has_unit or step != 1 else "note", message, remedy))


def _untimed(samples: Samples, period: float) -> Grid:
    table, rows = samples.table, samples.rows
    restarts, blanks = ([row for row in marked if row in rows[1:]] for marked in (table.restarts, table.blanks))
    with naming(table):
        grid = untimed_grid(samples.values, period, [row - rows.start for row in restarts])
    if blanks:
        message = f"A row without values above {table.place(blanks[0])} was skipped, and not taken for a lost sample."
        remedy = "If a sample was lost there, write NaN in its cells."
        grid = _noting(grid, Finding("empty_rows", "note", message, remedy))
    if restarts:
        message = f"The header is repeated above {table.place(restarts[0])}. What follows counts as a new experiment."
        grid = _noting(grid, Finding("repeated_header", "note", message, "If the rows follow on, remove the repeat."))
    return grid


def _noting(grid: Grid, finding: Finding) -> Grid:
    return replace(grid, findings=(finding, *grid.findings))
