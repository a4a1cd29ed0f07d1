"""From a problem and its log, in a file or in memory, to the signals that a design is made from."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from controller.arrays import Indices, Matrix
from controller.data.diagnosis.diagnose import diagnosed
from controller.data.formats.cells import naming, numbers
from controller.data.formats.sources import choose_table, read_tables, table_from_arrays
from controller.data.formats.table import Table
from controller.data.log import Finding, Log
from controller.data.time.timing import Samples, by_period, by_time_column
from controller.problem.checks import log_patterns
from controller.problem.tables import Column, Data, Problem
from controller.wording import counted, quoted, toml_key
from protocol.errors import InputError

_TIME_KEY = "data.time"
_KINDS = ("inputs", "disturbances", "outputs")


def load_log(problem: Problem) -> Log:
    """The problem's log file, diagnosed. Raises InputError if no sound design can come from it."""
    if problem.data.file is None:
        raise InputError('data.file: this is missing. Add it under [data], as file = "log.csv".')
    wanted = list(_wanted(problem).values())
    tables, sha256 = read_tables(Path(log_patterns(problem.data)[0]), wanted)
    table = choose_table(tables, problem.data.sheet, wanted)
    return replace(diagnosed_log(problem, table), sha256=sha256)


def log_from_table(problem: Problem, table: Any) -> Log:
    """The same from a DataFrame, a mapping of vectors, or a 2-D array with one row a sample.

    Where an array's columns have no names, signals without a ``column`` take the free ones in the problem's order:
    inputs, disturbances, outputs.
    """
    log = diagnosed_log(problem, table_from_arrays(table))
    return replace(log, sha256=hashlib.sha256(np.hstack([log.drives, log.outputs]).tobytes()).hexdigest())


def read_whole(problem: Problem, path: Path) -> tuple[Log, Indices]:
    """All rows of any log that has the problem's columns, as they are, and the data row of each sample or -1."""
    wanted = list(_wanted(problem).values())
    tables, _ = read_tables(path, wanted)
    sheet = problem.data.sheet if any(table.sheet == problem.data.sheet for table in tables) else None
    table = choose_table(tables, sheet, wanted)
    if _is_plant_log(problem, table):
        problem = _by_own_names(problem)
    return _signals(problem, table, range(table.rows))


def diagnosed_log(problem: Problem, table: Table) -> Log:
    """The problem's rows of a table, diagnosed."""
    first, end = problem.data.rows or (0, table.rows)
    if end > table.rows:
        cause = f"{[first, end]} goes beyond the log's {counted(table.rows, 'data row')}"
        raise InputError(f"{table.source}: data.rows: {cause}. Give an end of at most {table.rows}.")
    log, rows = _signals(problem, table, range(first, end))
    with naming(table):
        return diagnosed(log, lambda sample: table.place(int(rows[: sample + 1].max(initial=first))))


def _is_plant_log(problem: Problem, table: Table) -> bool:
    """Whether the table is headed as ``msmpc plant`` heads its log, and the problem's columns are another log's."""
    headers = [header.name for header in table.headers]
    columns = _wanted(problem).values()
    if set(headers) != {"time", *problem.inputs, *problem.disturbances, *problem.outputs} or headers[0] != "time":
        return False
    return not all(isinstance(column, str) and table.matches(column) for column in columns)


def _by_own_names(problem: Problem) -> Problem:
    tables = {
        kind: {name: structs.replace(signal, column=None) for name, signal in getattr(problem, kind).items()}
        for kind in _KINDS
    }
    return structs.replace(problem, data=Data(time="time", period=problem.data.period), **tables)


def _wanted(problem: Problem) -> dict[str, Column]:
    """The column for each key of the problem: inputs, disturbances, outputs, then the time."""
    wanted = {
        toml_key(kind, name): name if signal.column is None else signal.column
        for kind in _KINDS
        for name, signal in getattr(problem, kind).items()
    }
    return wanted if problem.data.time is None else {**wanted, _TIME_KEY: problem.data.time}


def _find_columns(problem: Problem, table: Table) -> list[int]:
    wanted = _wanted(problem)
    if table.lines is None and not any(header.name for header in table.headers):
        free = [number for number in range(1, len(table.headers) + 1) if number not in wanted.values()]
        unplaced = [key for key, column in wanted.items() if isinstance(column, str)]
        if len(free) == len(unplaced) and _TIME_KEY not in unplaced:
            wanted |= dict(zip(unplaced, free, strict=True))
    taken: dict[int, str] = {}
    for key, column in wanted.items():
        found = table.find(column, key)
        if taken.setdefault(found, key) != key:
            cause = f"{table.label(found)} is also that of {taken[found]}"
            raise InputError(f"{table.source}: {key}: {cause}. Give each its own column.")
    return list(taken)


def _signals(problem: Problem, table: Table, rows: range) -> tuple[Log, Indices]:
    data, columns = problem.data, _find_columns(problem, table)
    if not rows:
        raise InputError(f"{table.source}: there are no rows. Give a table with one sample in each row.")
    names = [*problem.inputs, *problem.disturbances, *problem.outputs]
    values = np.empty((len(rows), len(names)))
    for place, cells in enumerate(table.read(columns[: len(names)])):
        with naming(table, columns[place], rows):
            values[:, place] = numbers(cells[rows.start : rows.stop], table.decimal)
    samples = Samples(table, rows, values, len(problem.inputs))
    grid = by_period(samples, data, columns) if data.time is None else by_time_column(samples, data, columns[-1])
    drives = len(problem.inputs) + len(problem.disturbances)
    log = Log(
        period=grid.period,
        drives=np.ascontiguousarray(grid.values[:, :drives]),
        outputs=np.ascontiguousarray(grid.values[:, drives:]),
        input_names=tuple(problem.inputs),
        disturbance_names=tuple(problem.disturbances),
        output_names=tuple(problem.outputs),
        findings=(*table.findings, *_missing_cells(table, rows, names, values), *grid.findings),
    )
    return log, np.where(grid.rows < 0, -1, grid.rows + rows.start)


def _missing_cells(table: Table, rows: range, names: list[str], values: Matrix) -> Iterator[Finding]:
    for name, missing in zip(names, np.isnan(values).T, strict=True):
        if missing.any():
            count, first = counted(int(missing.sum()), "row"), table.place(rows[int(np.argmax(missing))])
            message = f"{quoted(name)} has no value in {count}, the first at {first}. Those count as unknown."
            remedy = "If an empty cell means that the value has not changed, fill the column down."
            yield Finding("missing_values", "warning" if missing.mean() > 0.2 else "note", message, remedy)
