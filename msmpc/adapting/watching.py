"""When to hold the recent rows against a design, and when their evidence of a change is enough."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Vector
from msmpc.adapting import jobs
from msmpc.adapting.judging import EVIDENCE, PlantChange
from msmpc.adapting.loop import AdaptedLoop, Result, Waiting, ask
from msmpc.adapting.rows import LoopRows, RowRecorder
from msmpc.adapting.wording import sentence
from protocol.errors import MsmpcError

MOST_AT_ONCE = 20.0  # of the evidence for another gain, from one stretch. One odd load then never is enough
_FORGOTTEN = 1.0  # of that evidence in each stretch, so that a slight lasting misfit never adds up
_REMEMBERED = 20  # windows for which one sign of a change waits for a second
_SELDOM = 4  # while the controller finds its model healthy, only one look in so many is taken
_SPAN = 3  # times as many rows as the next shorter look judges
_TOLD_AFTER = 3  # looks that have failed in a row. One alone costs nothing, since the next gets a new worker


@dataclass
class _Sum:
    """Page's cumulative sum of the evidence for a weaker or a ``stronger`` plant, by output."""

    stronger: bool
    length: int  # of each stretch of rows that is weighed
    weighed: int  # the first row that has not been
    total: Vector | float = 0.0


class Watcher:
    """Looks at a loop's rows for a change of its plant.

    Attributes:
        stretches: The numbers of rows that suit the design in force.
        since: The first row that says something about that design.
        looked_from: The first row that the last look judged.
    """

    def __init__(self, loop: AdaptedLoop, recorder: RowRecorder) -> None:
        self._loop, self._rows, self._lost = loop, recorder, 0
        self.stretches = jobs.Stretches(0, 0, 0, 0, 0, 0)
        self.since = self.looked_from = recorder.end

    def meet_design(self) -> Waiting[None]:
        """Take the stretches of the design in force. Nothing can be done without them, so it tries until it has."""
        pause = 100
        while (stretches := (yield from self._tried(jobs.stretches_of))) is None:
            yield self._rows.end + (pause := 2 * pause)
        self.stretches = stretches

    def watch(self, file: Path | None, done: Callable[[], bool]) -> Waiting[PlantChange | None]:
        """Return how the plant has left a design, by default that in force, or None as soon as ``done()``.

        A change counts only if the rows after its first sign show it again by themselves, unless it is alarming.
        At constant set-points, the evidence for another gain also adds up from one stretch of rows to the next.
        """
        rows, stretches, count = self._rows, self.stretches, 0
        suspected, since = None, self.since
        # A stronger plant shows in its ringing, which only a long stretch tells from a sine.
        sums = _Sum(False, stretches.window, since), _Sum(True, _SPAN * stretches.window, since)
        while not done():
            yield rows.end + stretches.look
            if done():
                break
            count += 1
            if rows.sound_from > since or rows.end - since > _REMEMBERED * stretches.window:
                suspected = None
            if rows.probing:
                continue
            for one in sums:
                if (found := (yield from self._add_up(one, file))) is not None:
                    self.since = rows.end
                    return found
            if suspected is None and rows.end - rows.troubled_at > stretches.look and count % _SELDOM:
                continue
            # Rows from before a change dilute it, so most looks take only the newest. A faint change needs many.
            span = stretches.window * _SPAN ** ((count % _SELDOM == 0) + (count % _SELDOM**2 == 0)) // _SPAN
            end = rows.end
            found = yield from self.look(max(since, end - span), file)
            if found is None or rows.sound_from > end:
                continue
            if (suspected is not None and found.agrees_with(suspected)) or (found.is_alarming and rows.is_suffering):
                self.since = rows.end
                return found
            suspected, since = found, end
        return None

    def look(self, start: int, file: Path | None = None) -> Waiting[PlantChange | None]:
        """Return the change that the rows from ``start`` on clearly show, if any."""
        self.looked_from = start
        return (yield from self._tried(jobs.look, *self.excerpt(start), file=file))

    def excerpt(self, start: int) -> tuple[LoopRows, int]:
        """Return the sound rows from ``start`` on with their history, and the place of the first to be judged."""
        rows, history = self._rows.rows(start - self.stretches.history), self.stretches.history
        return rows, max(len(rows.outputs) - (self._rows.end - start), history)

    def _add_up(self, running: _Sum, file: Path | None) -> Waiting[PlantChange | None]:
        """Add the evidence of the rows at constant set-points, if there are enough. Return a change that it proves."""
        rows = self._rows
        if rows.sound_from > running.weighed:
            running.weighed, running.total = rows.sound_from, 0.0
        start = max(running.weighed, rows.steady_from, rows.end - 2 * running.length)
        if rows.end - start < running.length:
            return None
        self.looked_from, running.weighed = start, rows.end
        found = yield from self._tried(jobs.weigh_gain, *self.excerpt(start), running.stronger, file=file)
        if found is None or rows.sound_from > start:
            return None
        running.total = np.maximum(running.total + found.evidence.clip(max=MOST_AT_ONCE) - _FORGOTTEN, 0.0)
        return found.change_of(running.total > EVIDENCE)

    def _tried(
        self, function: Callable[..., Result], *arguments: Any, file: Path | None = None
    ) -> Waiting[Result | None]:
        try:
            result, self._lost = (yield from ask(self._loop, function, *arguments, file=file)), 0
        except MsmpcError as error:
            result, self._lost = None, self._lost + 1
            if self._lost == _TOLD_AFTER:
                self._loop.announce("failed", sentence("The plant cannot be watched for now", error))
        return result
