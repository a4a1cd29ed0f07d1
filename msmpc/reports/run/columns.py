"""Turning the steps of a run into columns, a batch at a time."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import Struct, structs

from controller.parameters.previews import Preview
from controller.problem.checks import check_problem
from controller.problem.limits import ChanceLimit, chance_limits
from controller.runlog import InForce, RunHeader, Step
from msmpc.reports.run.spans import LoopCollector
from protocol.wire.messages import STATUSES

PHASES = ("decode", "filter", "solve", "send")
STEP_STATUSES = (*STATUSES, "unanswered")  # the last occurs only in a simulation, which has a step for each period
CAUSES = (None, "late", "failed", "blind", "shutdown")
TIMES = ("received", "latency", *PHASES)
_LISTED_EVENTS = 20

_STEP_FIELDS: dict[str, type] = {
    **dict.fromkeys(["k", "n"], np.int64),
    **dict.fromkeys(["missed", "reset", "lockstep", "shutdown", "suffering"], bool),
    **dict.fromkeys(["mismatch", *(f"{name}_s" for name in TIMES)], float),
}


class Event(Struct):
    """A change by the operator, a reload, or a decision of `run --adapt`."""

    k: int
    name: str  # a parameter, "design" or "adaptation"
    value: float | str | None  # now; None is the design's own, and a text is the new design's fingerprint


class Columns:
    """Collects a run's columns: call ``add`` with each batch, then ``joined``. A reload may add signals and limits."""

    def __init__(self, header: RunHeader) -> None:
        self.problem = header.problem  # with every signal that any design had
        self.limits: dict[str, ChanceLimit] = {limit.name: limit for limit in chance_limits(header.problem)}
        self.designs = [header.design]
        self.plants: dict[str, int] = {}
        self.dropped: dict[str, int] = {}
        self.changes = Counter[str]()  # by source
        self.events: deque[Event] = deque(maxlen=_LISTED_EVENTS)
        self.loop = LoopCollector()
        self._force, self._last_problem = InForce(header), header.problem
        self._batches: list[dict[Any, np.ndarray]] = []
        self.add([])

    def add(self, batch: list[Step]) -> None:
        columns: dict[Any, Any] = self._in_force(batch)
        columns |= {key: np.array([*map(attrgetter(key), batch)], kind) for key, kind in _STEP_FIELDS.items()}
        columns["plant"] = np.array([self.plants.setdefault(step.run, len(self.plants)) for step in batch], np.int64)
        columns["status"] = np.array([STEP_STATUSES.index(step.status) for step in batch], np.int64)
        columns["cause"] = np.array([CAUSES.index(step.cause) for step in batch], np.int64)
        columns["drifted"] = np.array([step.health != "ok" for step in batch], bool)
        columns["track"] = np.array([step.mode == "track" for step in batch], bool)
        columns["reloaded"] = np.array([bool(step.checkpoint and step.checkpoint.reloaded) for step in batch], bool)
        for field, names in self.names().items():
            maps = [*map(attrgetter(field), batch)]
            if field in ("rejected", "frozen", "distrusted"):
                maps = [dict.fromkeys(listed, 1.0) if listed else {} for listed in maps] if any(maps) else []
            if any(maps):
                columns |= {(field, name): np.array([values.get(name) for values in maps], float) for name in names}
        self.dropped = next((step.dropped for step in reversed(batch) if step.dropped is not None), self.dropped)
        self._batches.append(columns)
        self.loop.add(batch)

    def names(self) -> Mapping[str, Iterable[str]]:
        """Return the names that may occur in each of a step's mappings and lists."""
        problem = self.problem
        return {
            **dict.fromkeys(
                ["measured", "rejected", "frozen", "distrusted"], (*problem.outputs, *problem.disturbances)
            ),
            **dict.fromkeys(["applied", "inputs", "held", "manual"], problem.inputs),
            "setpoints": [name for name, output in problem.outputs.items() if output.setpoint is not None],
            "margins": self.limits,
        }

    def joined(self) -> dict[Any, np.ndarray]:
        """Return the columns over all the steps, with NaN where a step has no value. Any other key gives only NaN."""
        blanks = [np.broadcast_to(np.nan, len(batch["k"])) for batch in self._batches]
        columns = {
            key: np.concatenate([batch.get(key, blank) for batch, blank in zip(self._batches, blanks, strict=True)])
            for key in set[Any]().union(*self._batches)
        }
        return defaultdict(partial(np.broadcast_to, np.nan, sum(map(len, blanks))), columns)

    def _in_force(self, batch: list[Step]) -> dict[Any, np.ndarray]:
        """Return the columns of the parameters in force. A new row is worked out only where one has changed."""
        force, rows, places, values, limits = self._force, list[dict[Any, float]](), list[int](), None, None
        for step in batch:
            force.follow(step)
            if step.parameters or step.checkpoint or step.adaptation:
                self._record_changes(step)
            if force.values is not values or force.limits is not limits or step.parameters:
                values, limits = force.values, force.limits
                rows.append(self._row_in_force())
            places.append(len(rows) - 1)
        keys = dict.fromkeys(key for row in rows for key in row)
        return {key: np.array([row.get(key) for row in rows], float)[places] for key in keys}

    def _row_in_force(self) -> dict[Any, float]:
        force, row = self._force, dict[Any, float]()
        for (signal, key), parameter in force.names.by_key.items():
            if signal in force.problem.inputs and parameter.name in force.values:
                row[key, signal] = force.values[parameter.name]
            if key in ("min", "max") and isinstance(force.given.get(parameter.name), Preview):
                row["previewed", signal] = 1.0
        for name, signal_table in force.problem.inputs.items():
            row |= {(f"designed_{key}", name): getattr(signal_table, key) for key in ("min", "max", "safe")}
            row |= {(key, name): getattr(signal_table, key) or 0.0 for key in ("min_on", "min_off")}
            row["lowest_on", name] = sorted(set(signal_table.levels))[1] if signal_table.levels else np.nan
        row |= {("expected", name): 1.0 for name in (*force.problem.outputs, *force.problem.disturbances)}
        for limit in force.limits:
            row |= {("low", limit.name): limit.low, ("high", limit.name): limit.high}
            row["allowed", limit.name] = 1 - limit.probability
        return row

    def _record_changes(self, step: Step) -> None:
        force, before = self._force, self.problem
        if force.problem != self._last_problem:
            check_problem(force.problem, f"the step with k = {step.k}")
            self._last_problem = force.problem
            self.limits |= {limit.name: limit for limit in chance_limits(force.problem)}
            tracked = {name: output for name, output in before.outputs.items() if output.setpoint is not None}
            outputs = before.outputs | force.problem.outputs | tracked
            disturbances = before.disturbances | force.problem.disturbances
            self.problem = structs.replace(before, outputs=outputs, disturbances=disturbances)
        if force.design not in self.designs:
            self.designs.append(force.design)
        self.events.extend(Event(step.k, "adaptation", one.event.replace("_", " ")) for one in step.adaptation)
        if step.checkpoint:  # its parameters are all that are in force, not changes
            if step.checkpoint.reloaded:
                self.events.append(Event(step.k, "design", force.design))
            return
        self.changes.update(change.source for change in step.parameters.values())
        for name, change in step.parameters.items():
            if change.source == "operator":
                self.events.append(Event(step.k, name, None if change.value is None else force.values.get(name)))
