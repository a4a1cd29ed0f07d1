"""A run log as arrays, one entry a step."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from math import inf
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Indices, Vector
from controller.daemon.runlog import Header, Step, read_run
from controller.daemon.setpoints import designed_setpoints
from controller.problem.checks import check_problem
from controller.problem.limits import ChanceLimit, chance_limits
from protocol.errors import InputError
from protocol.wire.messages import MAX_K, STATUSES

Flags = NDArray[np.bool_]
Signals = dict[str, Vector]  # NaN where there is no value

PHASES = ("decode", "filter", "solve", "send")
CAUSES = (None, "late", "failed", "blind")

_TIMES = ("received", "latency", *PHASES)
_LONGEST_SECONDS = 1e9
_LONGEST_GAP = 2**31  # steps
_BATCH = 4096  # steps that are held as Python objects at one time


@dataclass(frozen=True)
class RunData:
    name: str
    header: Header
    period: float
    limits: tuple[ChanceLimit, ...]
    plants: list[str]  # the identity of each start of the plant
    dropped: dict[str, int]
    plant: Indices  # into ``plants``
    k: Indices
    n: Indices
    advance: Indices  # periods since the step before; 1 across a restart
    restart: Flags  # the plant, or its count of steps, began anew
    status: Indices  # into ``STATUSES``
    cause: Indices  # into ``CAUSES``
    missed: Flags
    drifted: Flags
    lockstep: Flags
    mismatch: Vector
    seconds: Signals  # "received", "latency" and the ``PHASES``
    measured: Signals
    applied: Signals
    inputs: Signals
    setpoints: Signals
    margins: Signals

    @property
    def steps(self) -> int:
        return len(self.k)

    @property
    def time(self) -> Vector:
        """The plant's seconds, which here run on through its restarts."""
        first = self.k[0] if self.steps and self.k[0] < _LONGEST_GAP else 0
        return np.multiply(first - 1 + np.cumsum(self.advance), self.period, dtype=float)


def load_run(path: Path) -> RunData:
    header, steps = read_run(path)
    batch = list(islice(steps, _BATCH))  # before any check: only a reader that has begun closes its file
    problem = header.problem
    check_problem(problem, f"{path}: line 1")
    if problem.data.period is None or not 0 < header.budget_s < inf:
        raise InputError(f"{path}: line 1: the header lacks a period or a budget. Use the log as `run` wrote it.")
    limits = chance_limits(problem)
    names = {
        "measured": [*problem.outputs, *problem.disturbances],
        "applied": list(problem.inputs),
        "inputs": list(problem.inputs),
        "setpoints": list(designed_setpoints(problem)),
        "margins": [limit.name for limit in limits],
    }
    plants: dict[str, int] = {}
    dropped: dict[str, int] = {}
    batches = [_columns([], names, plants)]
    while batch:
        _check_counts(path, batch)
        batches.append(_columns(batch, names, plants))
        dropped = next((step.dropped for step in reversed(batch) if step.dropped is not None), dropped)
        batch = list(islice(steps, _BATCH))
    columns: dict[Any, Any] = {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    seconds = {name: columns.pop(f"{name}_s") for name in _TIMES}
    _check_times(path, seconds, columns["k"])
    for field, wanted in names.items():
        columns[field] = {name: columns.pop((field, name)) for name in wanted}
    restart, advance = _continuity(columns["k"], columns["plant"], columns.pop("reset"))
    file = os.fsencode(path).decode(errors="replace")  # a name need not be valid text
    facts = (file, header, problem.data.period, limits, list(plants), dropped)
    return RunData(*facts, restart=restart, advance=advance, seconds=seconds, **columns)


def _columns(batch: list[Step], names: Mapping[str, Iterable[str]], plants: dict[str, int]) -> dict[Any, Any]:
    kinds: dict[str, type] = {"k": np.int64, "n": np.int64, "missed": bool, "reset": bool, "lockstep": bool}
    kinds |= dict.fromkeys(["mismatch", *(f"{name}_s" for name in _TIMES)], float)
    columns: dict[Any, Any] = {key: np.array([*map(attrgetter(key), batch)], kind) for key, kind in kinds.items()}
    columns["plant"] = np.array([plants.setdefault(step.run, len(plants)) for step in batch], np.int64)
    columns["status"] = np.array([STATUSES.index(step.status) for step in batch], np.int64)
    columns["cause"] = np.array([CAUSES.index(step.cause) for step in batch], np.int64)
    columns["drifted"] = np.array([step.health == "drifted" for step in batch], bool)
    for field, wanted in names.items():
        maps = [*map(attrgetter(field), batch)]
        columns |= {(field, name): np.array([values.get(name) for values in maps], float) for name in wanted}
    return columns


def _continuity(k: Indices, plant: Indices, reset: Flags) -> tuple[Flags, Indices]:
    """Where the plant began anew, and how many periods each step is after the one before."""
    jump = np.diff(k, prepend=k[:1] - 1)
    restart = (np.diff(plant, prepend=plant[:1]) != 0) | (jump < 1) | (jump > _LONGEST_GAP) | reset
    restart[:1] = False
    return restart, np.where(restart, 1, jump)


def _check_counts(path: Path, batch: list[Step]) -> None:
    for step in batch:
        if not (0 <= step.k <= MAX_K and 0 <= step.n <= MAX_K):
            raise InputError(f"{path}: the step with k = {step.k} and n = {step.n} cannot be. Remove its line.")


def _check_times(path: Path, seconds: Signals, k: Indices) -> None:
    for name, values in seconds.items():
        # A sample can have come in just before the controller's clock began.
        wrong = np.flatnonzero((np.abs(values) > _LONGEST_SECONDS) | ((values < 0) & (name != "received")))
        if wrong.size:
            raise InputError(
                f"{path}: the step with k = {k[wrong[0]]}: {name}_s cannot be {values[wrong[0]]:g}. Remove its line."
            )
