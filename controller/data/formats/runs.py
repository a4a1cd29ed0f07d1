"""msmpc's own run logs as tables, with the time and a column for each signal under its own name."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.arrays import Vector
from controller.data.formats.table import Header, Table, memory_table
from controller.runlog import RunLog, Step, find_runs


def run_tables(contents: Mapping[Path, bytes]) -> dict[Path, Table]:
    """Return one table for each controller that wrote some of these run logs, under the first of its files."""
    runs = find_runs(contents, contents)
    writers: dict[str, Path] = {}
    for path in contents:
        writers.setdefault(next(run for run in runs if path in run.headers).header.controller, path)
    return {path: _table(path, [run for run in runs if run.header.controller == who]) for who, path in writers.items()}


def _table(path: Path, runs: list[RunLog]) -> Table:
    """Tabulate one controller's steps. It has several ``runs`` if a part was also copied while it grew."""
    headers = {part: header for run in runs for part, header in run.headers.items()}
    problem, shadow = headers[path].problem, headers[path].shadow
    inputs, readings = list(problem.inputs), [*problem.disturbances, *problem.outputs]
    plant_runs: dict[str, int] = {}

    def row(line: int, step: Step) -> tuple[float | None, ...]:
        return (
            *(line, step.n, plant_runs.setdefault(step.run, len(plant_runs)), step.k, step.t, not step.applied),
            *(step.inputs.get(name) if step.mode == "auto" and not shadow else None for name in inputs),
            *map(step.applied.get, inputs),
            *(None if name in step.rejected else step.measured.get(name) for name in readings),
            *map(step.age.get, readings),
        )

    rows = (row(line, s) for run in runs for line, s in run.numbered_steps() if max(abs(s.k), abs(s.n)) < 2**53)
    steps = np.fromiter(rows, dtype=np.dtype((float, 6 + 2 * len(inputs) + 2 * len(readings))))
    steps = steps[np.unique(steps[:, 1], return_index=True)[1]]
    lines, _, plant_run, k, t, unreported = steps[:, :6].T
    sent, reported, measured, ages = np.hsplit(steps[:, 6:], np.cumsum([len(inputs), len(inputs), len(readings)]))
    for values, age in zip(measured.T, ages.T, strict=True):
        even_out_ages(values, np.round(age / (problem.data.period or 1.0)), k, plant_run)
    # A step's `applied` acted over the period before it. A plant that reports none is taken to have obeyed.
    applied = np.full(sent.shape, np.nan)
    follows = (np.diff(plant_run) == 0) & (np.diff(k) == 1)
    applied[:-1][follows] = np.where(unreported[1:, None], sent[:-1], reported[1:])[follows]
    times = t if problem.data.period is None else k * problem.data.period
    source = str(path) + " and its other parts" * (len(headers) > 1)
    names = [Header("time", ("s",)), *map(Header, inputs + readings)]
    return replace(
        memory_table(source, names, [times, *applied.T, *measured.T]),
        lines=lines.astype(np.int64) if len(headers) == 1 else None,
        restarts=tuple((np.flatnonzero((np.diff(plant_run) != 0) | (np.diff(k) <= 0)) + 1).tolist()),
        run_of=problem,
    )


def even_out_ages(values: Vector, ages: Vector, k: Vector, plant_run: Vector) -> None:
    """Move each dated reading, in place, to the step at which it would have come with the least age of all.

    So one delay holds for the whole signal. Ages are in steps, and a repeat of the row before is dropped.
    """
    dated = np.flatnonzero(np.isfinite(ages + values))
    if not len(dated) or not np.ptp(ages[dated]):
        return
    early = (ages[dated] - ages[dated].min()).clip(max=len(values)).astype(int)
    rows, readings = np.maximum(dated - early, 0), values[dated]
    fits = (k[dated] - k[rows] == early) & (plant_run[dated] == plant_run[rows])
    values[1:][values[1:] == values[:-1]] = values[dated] = np.nan
    values[rows[fits]] = readings[fits]
