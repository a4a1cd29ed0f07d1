"""Loading a problem's logs, from files or from memory, into the ``Log`` that a design is made from."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Indices
from controller.data.diagnosis.diagnose import diagnosed
from controller.data.diagnosis.excitation import level_findings
from controller.data.diagnosis.slow_sensors import with_slow_sensors
from controller.data.experiment import (
    LoggedExperiment,
    by_own_names,
    read_experiment,
    signal_columns,
    signals_of,
    wanted_columns,
)
from controller.data.formats.sources import log_paths, read_logs, tables_from_arrays
from controller.data.formats.table import Table
from controller.data.formats.text import code_pages_for
from controller.data.log import Log
from controller.data.signals.corrections import excess_turns
from controller.data.signals.joint import choose_tables
from controller.data.time.grid import Grid, check_length
from controller.data.time.timeline import LONGEST_GAP
from controller.problem.checks import log_patterns
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.wording import counted, quoted
from protocol.errors import InputError
from protocol.process.csvlog import AGE


def load_log(problem: Problem, more: Sequence[Table] = ()) -> Log:
    """Read and diagnose the problem's log files, and ``more``. Raise InputError if no sound design can come of them."""
    if problem.data.file is None:
        raise InputError('data.file: this is missing. Add it under [data], as file = "log.csv".')
    logs, sha256 = read_logs(log_paths(log_patterns(problem.data)), _code_pages(problem))
    tables = choose_tables(logs, problem.data.sheet, signal_columns(problem), problem.data.time)
    return replace(diagnosed_log(problem, tables, more), sha256=sha256)


def log_from_table(problem: Problem, table: Any) -> Log:
    """Read and diagnose a DataFrame, a mapping of vectors, a 2-D array with a row for each sample, or a list of those.

    Where an array's columns have no names, signals without a ``column`` take the free ones in the problem's order:
    inputs, disturbances, outputs.
    """
    logs = [[own] for own in tables_from_arrays(table)]
    log = diagnosed_log(problem, choose_tables(logs, None, signal_columns(problem)))
    return replace(log, sha256=hashlib.sha256(log.stacked().tobytes()).hexdigest())


def advised(problem: Problem, log: Log, findings: Sequence[Finding] = ()) -> Log:
    """Add ``findings`` about the problem to a log, and notes on the settings that the log suggests."""
    return replace(log, findings=(*findings, *log.findings, *level_findings(problem, log)))


def read_whole(problem: Problem, path: Path) -> tuple[Log, Indices]:
    """Read all rows of a log, without diagnosis. Also return the data row of each sample, or -1."""
    tables = read_logs(log_paths([str(path)]), _code_pages(problem))[0][0]
    sheet = problem.data.sheet if any(table.sheet == problem.data.sheet for table in tables) else None
    table = choose_tables([tables], sheet, signal_columns(problem), problem.data.time)[0]
    experiment = read_experiment(_for_table(problem, table, by_number=True), table, range(table.rows))
    grid = experiment.grid(problem.data.period)
    return _joined(problem, [grid], grid.findings), grid.rows


def diagnosed_log(problem: Problem, tables: Sequence[Table], more: Sequence[Table] = ()) -> Log:
    """Join and diagnose the problem's rows of some tables, each of which is an experiment of its own.

    ``more`` are tables that msmpc has just logged, which count whole.
    """
    chosen = list(_chosen_rows(problem, tables))
    experiments = [read_experiment(_for_table(problem, t, len(tables) > 1), t, rows) for t, rows in chosen]
    experiments += [read_experiment(by_own_names(problem, table), table, range(table.rows)) for table in more]
    chosen += [(table, range(table.rows)) for table in more]
    _check_units(problem, experiments)
    try:
        return _diagnosed_together(problem, experiments, [rows for _, rows in chosen])
    except InputError as error:
        # A log of changes is often refused as too slow or too short.
        hints = [found for e in experiments for found in e.timeline.findings if found.code == "on_change"]
        raise InputError(f"{error} But note: {hints[0].message} {hints[0].remedy}" if hints else str(error)) from None


def _diagnosed_together(problem: Problem, experiments: Sequence[LoggedExperiment], rows: Sequence[range]) -> Log:
    tables = [experiment.table for experiment in experiments]
    grids = [experiment.grid(problem.data.period) for experiment in experiments]
    slowest = max(grid.period for grid in grids)
    grids = [g if g.period == slowest else e.grid(slowest) for g, e in zip(grids, experiments, strict=True)]
    starts = np.cumsum([0, *(len(grid.rows) + LONGEST_GAP for grid in grids)])

    def place(sample: int) -> str:
        part = int(np.searchsorted(starts, sample, side="right")) - 1
        before = grids[part].rows[: sample - starts[part] + 1]
        where = tables[part].place(int(before[before >= 0][-1]) if (before >= 0).any() else rows[part].start)
        return f"{where} of {tables[part].source}" if len(grids) > 1 else where

    try:
        check_length(starts[-1] - LONGEST_GAP - 1)
        log = with_slow_sensors(problem, _joined(problem, grids, _findings(tables, grids)))
        return diagnosed(log, place, on_change=bool(problem.data.on_change))
    except InputError as error:
        others = f" and {counted(len(grids) - 1, 'other log')}" * (len(grids) > 1)
        raise InputError(f"{tables[0].source}{others}: {error}") from None


def _chosen_rows(problem: Problem, tables: Sequence[Table]) -> Iterator[tuple[Table, range]]:
    """Yield each table with its share of ``data.rows``, which counts on through them. Empty runs are left out."""
    tables = [table for table in tables if table.rows > 1 or table.run_of is None] or tables
    total = sum(table.rows for table in tables)
    first, end = problem.data.rows or (0, total)
    if end > total:
        cause = f"{[first, end]} goes beyond the log's {counted(total, 'data row')}"
        raise InputError(f"{tables[0].source}: data.rows: {cause}. Give an end of at most {total}.")
    for table in tables:
        if (rows := range(max(first, 0), min(end, table.rows))) or not table.rows:
            yield table, rows
        first, end = first - table.rows, end - table.rows


def _for_table(problem: Problem, table: Table, by_number: bool) -> Problem:
    """Adapt the problem to a table that `excite` or `record` wrote, if its ``column`` keys were meant for another log.

    With ``by_number``, any column that the problem gives by its number is taken to be meant for another log.
    """
    headers = [header.name for header in table.headers]
    if (
        set(headers) - {name + AGE for name in problem.outputs} != {"time", *signals_of(problem)}
        or headers[0] != "time"
    ):
        return problem
    fits = (table.matches(c) if isinstance(c, str) else not by_number for c in wanted_columns(problem).values())
    return problem if all(fits) else by_own_names(problem, table)


def _check_units(problem: Problem, experiments: Sequence[LoggedExperiment]) -> None:
    for place, name in enumerate(signals_of(problem)):
        sources = {e.units[place]: e.table.source for e in experiments if e.units[place]}
        if len(sources) > 1:
            (unit, source), (other, elsewhere) = list(sources.items())[:2]
            cause = f"{quoted(name)} is in {quoted(unit)}, but in {quoted(other)} in {elsewhere}"
            raise InputError(f"{source}: {cause}. Export all logs in one unit.")


def _findings(tables: Sequence[Table], grids: Sequence[Grid]) -> list[Finding]:
    """Collect the findings of all logs. Each kind is given once, for the first log that has it."""
    if len(grids) == 1:
        return list(grids[0].findings)
    counts = Counter(kind for grid in grids for kind in {(found.code, found.level) for found in grid.findings})
    message = f"The {len(grids)} logs count as separate experiments on one plant."
    findings = [Finding("experiments", "note", message, "Leave out any log from before the plant last changed.")]
    for table, grid in zip(tables, grids, strict=True):
        for found in grid.findings:
            if count := counts[found.code, found.level]:
                others = f" (and likewise in {counted(count - 1, 'other log')})" * (count > 1)
                findings.append(replace(found, message=f"In {table.source}{others}: {found.message}"))
        counts -= Counter({(found.code, found.level): len(grids) for found in grid.findings})
    return findings


def _joined(problem: Problem, grids: Sequence[Grid], findings: Sequence[Finding]) -> Log:
    """Join the experiments into one log, with a gap between them that no prediction crosses."""
    gap = np.full((LONGEST_GAP, grids[0].values.shape[1]), np.nan)
    for column, signal in enumerate(signals_of(problem).values()):
        centre = getattr(signal, "setpoint", None)
        for angles in (grid.values[:, column] for grid in grids if signal.wrap):
            angles -= excess_turns(angles, signal.wrap or 0.0, centre)
            centre = float(np.nanmedian(angles)) if centre is None and np.isfinite(angles).any() else centre
    values = np.vstack([part for grid in grids for part in (gap, grid.values)][1:])
    drives = len(problem.inputs) + len(problem.disturbances)
    return Log(
        period=grids[0].period,
        drives=np.ascontiguousarray(values[:, :drives]),
        outputs=np.ascontiguousarray(values[:, drives:]),
        input_names=tuple(problem.inputs),
        disturbance_names=tuple(problem.disturbances),
        output_names=tuple(problem.outputs),
        findings=tuple(findings),
    )


def _code_pages(problem: Problem) -> tuple[str, ...]:
    if problem.data.encoding:
        return (problem.data.encoding,)
    return code_pages_for("".join(map(str, wanted_columns(problem).values())))
