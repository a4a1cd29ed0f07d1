"""msmpc's own run logs as tables, with the time and a column for each signal under its own name."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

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
        )

    rows = (row(line, s) for run in runs for line, s in run.numbered_steps() if max(abs(s.k), abs(s.n)) < 2**53)
    steps = np.fromiter(rows, dtype=np.dtype((float, 6 + 2 * len(inputs) + len(readings))))
    steps = steps[np.unique(steps[:, 1], return_index=True)[1]]
    lines, _, plant_run, k, t, unreported = steps[:, :6].T
    sent, reported, measured = np.hsplit(steps[:, 6:], [len(inputs), 2 * len(inputs)])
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
