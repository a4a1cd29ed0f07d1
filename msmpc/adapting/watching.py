"""When to hold the recent rows against a design, and when their evidence of a change is enough."""

from collections.abc import Callable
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

MOST_AT_ONCE = 20.0  # of the evidence for a weaker plant, from one window. One odd load then never is enough
_FORGOTTEN = 1.0  # of that evidence in each window, so that a slight lasting misfit never adds up
_REMEMBERED = 20  # windows for which one sign of a change waits for a second
_SELDOM = 4  # while the controller finds its model healthy, only one look in so many is taken
_SPAN = 3  # times as many rows as the next shorter look judges
_TOLD_AFTER = 3  # looks that have failed in a row. One alone costs nothing, since the next gets a new worker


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
        At constant set-points, the evidence that the plant is weaker also adds up from window to window, as in Page's
        cumulative sum: the recovery from one load is too little to go by.
        """
        rows, stretches, count = self._rows, self.stretches, 0
        suspected, since = None, self.since
        weighed, total = self.since, np.zeros(1)
        while not done():
            yield rows.end + stretches.look
            if done():
                break
            count += 1
            if rows.sound_from > since or rows.end - since > _REMEMBERED * stretches.window:
                suspected = None
            if rows.probing:
                continue
            if rows.sound_from > weighed:
                weighed, total = rows.sound_from, np.zeros(1)
            if rows.end - (weighed := max(weighed, rows.steady_from)) >= stretches.window:
                start, weighed = max(weighed, rows.end - 2 * stretches.window), rows.end
                found, total = yield from self._add_up(file, start, total)
                if found is not None and rows.sound_from <= start:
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

    def _add_up(self, file: Path | None, start: int, total: Vector) -> Waiting[tuple[PlantChange | None, Vector]]:
        """Add these rows' evidence of a weaker plant to each output's. Return the change if that is enough."""
        self.looked_from = start
        if (weakness := (yield from self._tried(jobs.weigh_weakness, *self.excerpt(start), file=file))) is None:
            return None, total
        total = (total + weakness.evidence.clip(max=MOST_AT_ONCE) - _FORGOTTEN).clip(min=0.0)
        return weakness.change_of(total > EVIDENCE), total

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
