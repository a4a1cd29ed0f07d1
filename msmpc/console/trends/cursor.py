"""A place in a run log, with all that the steps before it have put in force."""

from collections.abc import Iterator
from contextlib import closing
from copy import copy
from itertools import repeat
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from controller.arrays import Indices, Vector
from controller.parameters.previews import Preview
from controller.runlog import InForce, RunHeader, RunLog, Step
from msmpc.console.trends.chunks import LogChunks, Place
from msmpc.console.trends.clock import PlantClock
from msmpc.console.trends.columns import Layout
from msmpc.console.trends.digest import BOUND_ENDINGS, Digest, digested
from msmpc.console.trends.envelope import Key
from msmpc.verification.cores import on_cores
from protocol.errors import InputError


class Batch(NamedTuple):
    """A chunk of a log on the time axis. Its columns include the bounds."""

    digest: Digest
    ticks: Indices
    columns: dict[Key, Vector]


class LogCursor:
    """Reads a run log a batch at a time. ``fork`` gives a bookmark, from which the same steps can be read again."""

    def __init__(self, log: RunLog) -> None:
        self.header: RunHeader = log.header
        self.clock, self.force = PlantClock(), InForce(log.header)  # which follows only the signals' bounds
        self.place, self._chunks, self._path = Place(log.header.part, 0, 0), LogChunks(log), log.path

    def fork(self) -> "LogCursor":
        twin = copy(self)
        twin.clock, twin.force = copy(self.clock), copy(self.force)
        twin.force.given = dict(self.force.given)
        return twin

    def batches(self, jobs: int = 1) -> Iterator[Batch]:
        """Yield the steps up to the present end of the log, using ``jobs`` processes. Damage raises InputError."""
        layout = None
        while layout != (layout := Layout.of(self.force.problem)):
            calls = zip(repeat(self._chunks), self._chunks.spans(self.place), repeat(layout))
            with closing(on_cores(digested, calls, jobs)) as digests:
                for digest in filter(None, digests):
                    yield self._batch(digest)
                    if Layout.of(self.force.problem) != layout:
                        break  # the chunks that were digested ahead lack a reload's signals

    def bounds_now(self) -> dict[Key, float]:
        """Return each signal's `min` and `max` at the last step."""
        values, parameters = self.force.values, self.force.names.by_key.values()
        return {(p.key, p.signal): values[p.name] for p in parameters if p.key in ("min", "max") and p.name in values}

    def _batch(self, digest: Digest) -> Batch:
        runs = digest.notable[0].run, digest.notable[len(digest.k) - 1].run
        self.place, ticks = digest.end, self.clock.advance(digest.k, digest.restarts, *runs)
        return Batch(digest, ticks, self._bounds(digest) | digest.columns)

    def _bounds(self, digest: Digest) -> dict[Key, Vector]:
        """Return the columns of the bounds in force. They move at notable steps, and at all during a preview."""
        starts, rows, places = [], [], [*digest.notable, len(digest.k)]
        for (first, step), end in zip(digest.notable.items(), places[1:], strict=True):
            changes = {name: change for name, change in step.parameters.items() if name.endswith(BOUND_ENDINGS)}
            rows.append(self._follow(replace(step, parameters=changes, setpoints={})))
            starts.append(first)
            if any(isinstance(value, Preview) for value in self.force.given.values()):
                plain = replace(step, parameters={}, setpoints={}, reset=False, checkpoint=None)
                rows += [self._follow(replace(plain, k=k)) for k in digest.k[first + 1 : end].tolist()]
                starts += range(first + 1, end)
        lengths, keys = np.diff([*starts, len(digest.k)]), dict.fromkeys(key for row in rows for key in row)
        return {key: np.repeat(np.array([row.get(key) for row in rows], float), lengths) for key in keys}

    def _follow(self, step: Step) -> dict[Key, float]:
        try:
            self.force.follow(step)
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None
        return self.bounds_now()
