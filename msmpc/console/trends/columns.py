"""Turning steps into the columns of the trends. A log's lines are decoded only as far as those need."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import nan
from operator import attrgetter
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from controller.arrays import Vector
from controller.problem.tables import Problem, designed_setpoints
from controller.runlog import Step
from msmpc.console.trends.envelope import Key
from protocol.wire.messages import MAX_K

# These belong to the loop, and not to a signal: the step's ``n``, and 1 while it is on the safe input or in track.
NUMBER, SAFE, TRACK = ("n", ""), ("safe", ""), ("track", "")

_Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_K)]
_KEPT = {  # of a step's keys, beside its counts and its signals
    *("run", "reset", "parameters", "checkpoint", "latency_s", "missed"),
    *("status", "cause", "mode", "shutdown", "health", "lost", "distrusted"),
}
# A whole step makes these anew for each line.
_SHARED_DEFAULTS = {"mode": "auto", "parameters": MappingProxyType({}), "distrusted": ()}


class Layout(NamedTuple):
    """The names of a loop's signals: those that are read, those that are sent, and those with a set-point."""

    measured: tuple[str, ...]
    inputs: tuple[str, ...]
    tracked: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        return cls((*problem.outputs, *problem.disturbances), (*problem.inputs,), (*designed_setpoints(problem),))

    def maps(self) -> Iterator[tuple[str, str, tuple[str, ...]]]:
        """Yield each key of a step that has signals, with the kind of their columns, and their names."""
        yield "measured", "value", self.measured
        yield "inputs", "value", self.inputs
        yield "applied", "applied", self.inputs
        yield "setpoints", "setpoint", self.tracked


@lru_cache(maxsize=8)
def brief_decoder(layout: Layout) -> "msgspec.json.Decoder[Any]":
    """Return a decoder of brief steps, which takes half the time of a whole one's.

    They have only some of a step's keys, and their signals are attributes, which only ``signal_columns`` reads.
    """
    kept = [field for field in msgspec.structs.fields(Step) if field.name in _KEPT]
    fields: list[Any] = [(name, _Count) for name in ("k", "n")]
    fields += [(field.name, field.type, _SHARED_DEFAULTS.get(field.name, field.default)) for field in kept]
    for key, _, names in layout.maps():
        renamed = {f"s{place}": name for place, name in enumerate(names)}
        try:
            signals: Any = msgspec.defstruct(key, [(s, float | None, nan) for s in renamed], rename=renamed, gc=False)
        except ValueError:  # a name that JSON must escape cannot be an attribute's
            signals = dict[str, float | None]
        fields.append((key, signals))
    return msgspec.json.Decoder(msgspec.defstruct("Step", fields, kw_only=True, gc=False))


def signal_columns(steps: Sequence[Step], layout: Layout) -> dict[Key, Vector]:
    """Return the columns of one or more whole or brief steps, with NaN where a signal has no value."""
    columns = {
        NUMBER: np.array([step.n for step in steps], float),
        SAFE: np.array([step.status == "safe" for step in steps], float),
        TRACK: np.array([step.mode == "track" for step in steps], float),
    }
    for key, kind, names in layout.maps():
        maps = [*map(attrgetter(key), steps)]
        for place, name in enumerate(names):
            values = [m.get(name) for m in maps] if isinstance(maps[0], dict) else [*map(attrgetter(f"s{place}"), maps)]
            columns[kind, name] = np.array(values, float)
    return columns
