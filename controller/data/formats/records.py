"""JSON with one object a sample, on a line each or in an array; and msmpc's own run log, which is one of those."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from controller.data.formats import layout
from controller.data.formats.lines import Lines
from controller.data.formats.table import Header, Table, check_size, held_table, sparse_table
from controller.problem.tables import Problem
from protocol.errors import InputError

_DEEPEST = 8  # levels of nested objects


class _Header(msgspec.Struct):
    """What a design needs of a run log's first line. ``controller.runlog`` defines the whole format."""

    controller: str
    problem: Problem
    shadow: bool = False


class _Line(msgspec.Struct, gc=False):
    type: str = "step"
    k: int = 0
    t: float = 0.0
    run: str = ""
    n: int = 0
    measured: dict[str, float | None] | None = None
    applied: dict[str, float | None] = {}
    inputs: dict[str, float] = {}
    rejected: list[str] | None = None
    mode: str = "auto"


def is_run_log(lines: Lines) -> bool:
    first = _decoded(lines[0])
    return isinstance(first, dict) and first.get("type") == "header" and "format_version" in first


def read_run_log(parts: Sequence[tuple[Lines, str]]) -> Table:
    """The steps in the files, each with its name, that one controller wrote: the time and each signal by its name."""
    header = _header(*parts[0])
    problem = header.problem
    inputs, readings = list(problem.inputs), [*problem.disturbances, *problem.outputs]
    runs: dict[str, int] = {}

    def row(number: int, step: _Line, measured: dict[str, float | None]) -> tuple[float | None, ...]:
        is_followed = step.mode == "auto" and not header.shadow
        return (
            *(number, step.n, runs.setdefault(step.run, len(runs)), step.k, step.t, not step.applied),
            *(step.inputs.get(name) if is_followed else None for name in inputs),
            *map(step.applied.get, inputs),
            *(None if name in (step.rejected or ()) else measured.get(name) for name in readings),
        )

    rows = (
        row(number, step, step.measured)
        for part in parts
        for number, step in _steps(*part)
        if step.measured is not None
    )
    steps = np.fromiter(rows, dtype=np.dtype((float, 6 + 2 * len(inputs) + len(readings))))
    steps = steps[np.unique(steps[:, 1], return_index=True)[1]]
    numbers, _, run, k, t, unreported = steps[:, :6].T
    sent, reported, measured = np.hsplit(steps[:, 6:], [len(inputs), 2 * len(inputs)])
    # A step's `applied` acted over the period before it. A plant that reports none is taken to have obeyed.
    applied = np.full(sent.shape, np.nan)
    follows = (np.diff(run) == 0) & (np.diff(k) == 1)
    applied[:-1][follows] = np.where(unreported[1:, None], sent[:-1], reported[1:])[follows]
    times = t if problem.data.period is None else k * problem.data.period
    source = parts[0][1] + " and its other parts" * (len(parts) > 1)
    table = held_table(source, ["time", *inputs, *readings], [times, *applied.T, *measured.T])
    restarts = tuple((np.flatnonzero((np.diff(run) != 0) | (np.diff(k) <= 0)) + 1).tolist())
    return replace(
        table,
        headers=(Header("time", ("s",)), *table.headers[1:]),
        lines=numbers.astype(np.int64) if len(parts) == 1 else None,
        restarts=restarts,
        run_of=problem,
    )


def writer_of(lines: Lines, source: str) -> tuple[str, ...]:
    """What the parts of one run log have in common."""
    header = _header(lines, source)
    problem = header.problem
    return header.controller, str(problem.data.period), *problem.inputs, *problem.disturbances, *problem.outputs


def _header(lines: Lines, source: str) -> _Header:
    try:
        return msgspec.json.decode(lines[0], type=_Header)
    except (msgspec.DecodeError, RecursionError) as error:
        cause = f"the run log's header is damaged, or from a newer msmpc ({error})"
        raise InputError(f"{source}, line 1: {cause}. Use the log as `run` wrote it, or upgrade msmpc.") from error


def _steps(lines: Lines, source: str) -> Iterator[tuple[int, _Line]]:
    decode = msgspec.json.Decoder(_Line).decode
    for number, line in enumerate(lines, start=1):
        try:
            step = decode(line) if number > 1 and line.strip() else None
        except (msgspec.DecodeError, RecursionError) as error:
            if number == len(lines):  # cut short
                return
            raise InputError(f"{source}, line {number}: this is not a step ({error}). Remove the line.") from error
        if step is not None and step.type == "step" and max(abs(step.k), abs(step.n)) < 2**53:
            yield number, step


def read_records(lines: Lines, source: str) -> Table | None:
    """A column for each key, ``a.b`` for a nested one; None if the text is no such JSON."""
    first = lines.first_byte(b" \t")
    opening = bytes(first[first != ord("\n")][:1])
    if opening == b"[" and isinstance(whole := _decoded(lines.joined(np.arange(len(lines)))), list):
        # Home Assistant's history is an array of arrays, one for each entity.
        items = [item for part in whole for item in (part if isinstance(part, list) else [part])]
        numbers = None
    elif 2 * sum(isinstance(_decoded(lines[n]), dict) for n in layout.sampled(len(lines))) > min(60, len(lines)):
        numbers = np.flatnonzero(first == ord("{")) + 1
        items = [_decoded(lines[number - 1]) for number in numbers]
    else:
        return None
    columns: dict[str, dict[int, Any]] = defaultdict(dict)
    for row, item in enumerate(items):
        if isinstance(item, dict):
            for name, value in _leaves(item, "", _DEEPEST):
                columns[name][row] = value
    if not columns:
        raise InputError(
            f"{source}: this JSON holds no objects. Write one for each sample, with a key for each signal."
        )
    check_size(source, len(items), len(columns))
    headers = [Header(name, aliases=(name.rpartition(".")[2],)) for name in columns]
    return sparse_table(source, headers, list(columns.values()), numbers, len(items))


def _decoded(text: str | bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return None


def _leaves(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict | list):
        yield name, "null" if value is None else value if isinstance(value, float) else str(value)
    elif depth:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            yield from _leaves(item, f"{name}.{key}" if name else str(key), depth - 1)
