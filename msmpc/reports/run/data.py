"""A run as arrays with an entry for each step."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import islice
from math import ceil, inf
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Indices, Vector
from controller.problem.checks import check_problem
from controller.problem.limits import ChanceLimit
from controller.problem.tables import Problem
from controller.runlog import RunHeader, RunLog, Step, find_runs
from msmpc.reports.run.columns import TIMES, Columns, Event
from msmpc.reports.run.spans import LONGEST_SECONDS, LoopRecord
from protocol.errors import InputError
from protocol.wire.messages import MAX_K

Flags = NDArray[np.bool_]
Signals = dict[str, Vector]  # NaN where there is no value

_LARGEST_JUMP = 2**31  # of k; a larger one is a restart
_OVERDUE = 1.5  # intervals; a slow sensor's reading may come a little late
_USUAL_HORIZON = 20  # steps, for a log whose problem names none
BATCH = 4096  # steps that are kept as Python objects at one time


@dataclass(frozen=True)
class RunData:
    """One start of the controller. Every array has an entry for each step."""

    name: str
    header: RunHeader
    problem: Problem  # the header's, with the signals that a reload added
    period: float
    limits: tuple[ChanceLimit, ...]  # of all its designs, as designed
    designs: list[str]  # their fingerprints
    plants: list[str]  # the identity of each start of the plant
    dropped: dict[str, int]
    changes: dict[str, int]  # of parameters, by source
    events: list[Event]  # the latest
    plant: Indices  # into ``plants``
    k: Indices
    n: Indices
    advance: Indices  # periods since the step before; 1 across a restart
    restart: Flags  # the plant, or its count of steps, began anew
    status: Indices  # into ``STEP_STATUSES``
    cause: Indices  # into ``CAUSES``
    missed: Flags
    lockstep: Flags
    drifted: Flags
    suffering: Flags
    track: Flags
    shutdown: Flags
    reloaded: Flags
    mismatch: Vector
    seconds: Signals  # "received", "latency" and the ``PHASES``
    loop: LoopRecord
    measured: Signals  # of a slow sensor, only the new readings
    rejected: Signals  # 1 where the reading was not used
    frozen: Signals  # 1 where it was stuck
    distrusted: Signals  # 1 where it did not answer the inputs
    applied: Signals
    held: Signals  # where an actuator stood, if not at ``applied``
    inputs: Signals
    manual: Signals
    setpoints: Signals
    margins: Signals
    # By (key, name): each input's bounds, max_move and price, each limit's low, high and allowed share of violations,
    # and 1 where a signal's limits were "previewed", and where the design in force "expected" its reading.
    in_force: dict[tuple[str, str], Vector]
    lost: int = 0  # steps that the controller took, and the log lacks
    lost_tail: int = 0  # those of them after its last line
    earlier: int = 0  # steps in parts that are gone
    ended: bool | None = True  # whether the log was closed; format 1 does not tell

    @property
    def steps(self) -> int:
        return len(self.k)

    @property
    def time(self) -> Vector:
        """The plant's time in seconds, which here runs on through its restarts."""
        first = self.k[0] if self.steps and self.k[0] < _LARGEST_JUMP else 0
        return np.multiply(first + self.periods, self.period, dtype=float)

    @cached_property
    def periods(self) -> Indices:
        """The periods from the first step to each, through gaps and restarts."""
        return np.cumsum(self.advance) - 1

    @property
    def unanswered(self) -> Indices:
        """The samples before each step that the controller did not answer. Steps that the log lacks are not counted."""
        return (self.advance - 1 - (np.diff(self.n, prepend=self.n[:1]) - 1).clip(0)).clip(0)

    @property
    def horizon(self) -> int:
        return self.problem.control.horizon or _USUAL_HORIZON

    @property
    def memory(self) -> int:
        """The steps over which one event shows in any output."""
        return self.memory_of(self.problem.outputs)

    def memory_of(self, outputs: Collection[str]) -> int:
        """Return the steps over which one event shows in outputs: the horizon, and the time for which it is unseen."""
        age = max(self.problem.outputs[name].age or 0.0 for name in outputs) / self.period
        return self.horizon + ceil(max(map(self.interval, outputs)) - 1 + age)

    @property
    def controlled(self) -> Flags:
        """The steps whose readings the controller answers for: neither they nor the step before were in track."""
        return ~(self.track | np.append(self.track[:1], self.track[:-1]))

    def interval(self, name: str) -> float:
        """Return the steps from one reading of a signal to the next, as the design expects them."""
        output = self.problem.outputs.get(name)
        return max(((output and output.interval) or 0.0) / self.period, 1.0)

    def unread(self, name: str) -> Flags:
        """Flag the steps at which a signal lacks a reading. A slow sensor does so only once the next is overdue."""
        absent, steps = np.isnan(self.measured[name]), np.cumsum(self.advance)
        waited = steps - np.maximum.accumulate(np.where(absent & ~self.restart, 0, steps))
        return absent if self.interval(name) == 1 else absent & (waited > _OVERDUE * self.interval(name))

    def following(self, values: Vector) -> Vector:
        """Shift values one step back, so that each step has the next one's. It is NaN where the log lacks that."""
        return np.append(np.where(self.restart | (self.advance > 1), np.nan, values)[1:], np.nan)[: self.steps]


def load_run(source: Path | RunLog) -> RunData:
    """Read a run log with all its parts."""
    log = source if isinstance(source, RunLog) else find_runs([source])[0]
    name = os.fsencode(log.path).decode(errors="replace")  # a file's name need not be valid text
    run = collect_run(name, log.header, log.steps())
    return replace(run, lost=log.lost, lost_tail=log.lost_tail, earlier=log.earlier, ended=log.ended)


def collect_run(path: str, header: RunHeader, steps: Iterable[Step]) -> RunData:
    """Check a run's steps, and turn them into arrays. ``path`` names the run, in errors too."""
    steps = iter(steps)
    batch = list(islice(steps, BATCH))  # before any check: only a reader that has begun closes its file
    check_problem(header.problem, f"{path}: line 1")
    if header.problem.data.period is None or not 0 < header.budget_s < inf:
        raise InputError(f"{path}: line 1: the header lacks a period or a budget. Use the log as `run` wrote it.")
    columns = Columns(header)
    while batch:
        _check_counts(path, batch)
        try:
            columns.add(batch)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        batch = list(islice(steps, BATCH))
    joined = columns.joined()
    seconds = {name: joined[f"{name}_s"] for name in TIMES}
    _check_times(path, seconds, joined["k"])
    restart, advance = _continuity(joined["k"], joined["plant"], joined["reset"])
    by_field: dict[str, Any] = {field.name: joined[field.name] for field in fields(RunData) if field.name in joined}
    by_field |= {field: {name: joined[field, name] for name in names} for field, names in columns.names().items()}
    period = header.problem.data.period
    for name, output in columns.problem.outputs.items():
        if output.interval:
            by_field["measured"][name] = _without_repeats(joined["measured", name], advance, output.interval / period)
    return RunData(
        name=path,
        header=header,
        problem=columns.problem,
        period=period,
        limits=tuple(columns.limits.values()),
        designs=columns.designs,
        plants=list(columns.plants),
        dropped=columns.dropped,
        changes=dict(columns.changes),
        events=list(columns.events),
        restart=restart,
        advance=advance,
        seconds=seconds,
        loop=columns.loop.joined(),
        in_force=joined,
        **by_field,
    )


def _without_repeats(values: Vector, advance: Indices, interval: float) -> Vector:
    """Return a slow sensor's values with NaN for each repeat, other than one in each ``interval`` steps."""
    rows = np.flatnonzero(~np.isnan(values))
    steps, changed = np.cumsum(advance)[rows], np.diff(values[rows], prepend=np.nan) != 0
    intervals = np.floor((steps - np.maximum.accumulate(steps * changed) + 0.5) / interval)
    kept = np.full(len(values), np.nan)
    fresh = rows[changed | (np.diff(intervals, prepend=0) > 0)]
    kept[fresh] = values[fresh]
    return kept


def _continuity(k: Indices, plant: Indices, reset: Flags) -> tuple[Flags, Indices]:
    """Return where the plant restarted, and how many periods each step is after the one before."""
    jump = np.diff(k, prepend=k[:1] - 1)
    restart = (np.diff(plant, prepend=plant[:1]) != 0) | (jump < 1) | (jump > _LARGEST_JUMP) | reset
    restart[:1] = False
    return restart, np.where(restart, 1, jump)


def _check_counts(path: str, batch: list[Step]) -> None:
    for step in batch:
        if not (0 <= step.k <= MAX_K and 0 <= step.n <= MAX_K):
            raise InputError(f"{path}: the step with k = {step.k} and n = {step.n} cannot be. Remove its line.")


def _check_times(path: str, seconds: Signals, k: Indices) -> None:
    for name, values in seconds.items():
        # A sample can have come in just before the controller's clock began.
        wrong = np.flatnonzero((np.abs(values) > LONGEST_SECONDS) | ((values < 0) & (name != "received")))
        if wrong.size:
            raise InputError(
                f"{path}: the step with k = {k[wrong[0]]}: {name}_s cannot be {values[wrong[0]]:g}. Remove its line."
            )
