"""The trends of a run log: an outline of it all in memory, and any short stretch read again step by step."""

import threading
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from controller.runlog import RunLog
from msmpc.console.trends.chunks import CHUNK_BYTES
from msmpc.console.trends.cursor import Batch, LogCursor
from msmpc.console.trends.envelope import Envelope, History, Key
from msmpc.console.trends.events import Event, Events
from protocol.errors import InputError

MOST_BOOKMARKS = 2048
DETAIL_BYTES = 32 * 2**20  # of the log, that one zoom may read again: some tenths of a second
COARSEST = 200  # rows across a window, below which the outline is too coarse for it


class LoggedTrends:
    """The trends of one run log. One thread calls ``read_on``, and any may ask for a ``window``."""

    def __init__(self, log: RunLog, capacity: int) -> None:
        self.cursor, self.steps = LogCursor(log), 0  # the controller's count at the last line
        self._capacity, self._outline, self._events = capacity, History(capacity), Events()
        self._bookmarks, self._spacing = [self.cursor.fork()], CHUNK_BYTES
        self._detail: tuple[tuple[int, int], History] | None = None  # the last, by the bytes that it spans
        self._settings: dict[str, object] = {}  # the operator's
        self._events.follow_settings(0, self._settings, ())
        self._lock, self._rereading = threading.Lock(), threading.Lock()

    @property
    def extent(self) -> tuple[int, int] | None:
        with self._lock:
            return self._outline.extent

    @property
    def events(self) -> list[Event]:
        with self._lock:
            return list(self._events.latest)

    def read_on(self, jobs: int = 1) -> Iterator[Batch]:
        """Take in what the log has gained, with ``jobs`` processes, and yield each batch."""
        for batch in self.cursor.batches(jobs):
            with self._lock:
                self._outline.add(batch.ticks, batch.ticks, batch.columns)
                self._note_events(batch)
                self._bookmark()
            self.steps = batch.digest.notable[len(batch.ticks) - 1].n + 1
            yield batch

    def window(self, start: int, end: int, keys: Sequence[Key]) -> Envelope:
        """Return the rows from tick ``start`` to ``end``: from the outline, or from the files if that is coarse."""
        with self._lock:
            rows, marks, read = self._outline.window(start, end, keys), list(self._bookmarks), self.cursor.place.passed
        if np.max(rows.last - rows.first, initial=0) * COARSEST <= max(end - start, 0):
            return rows
        first, after = (bisect_left(marks, tick, 1, key=lambda mark: mark.clock.tick) for tick in (start, end))
        span = marks[first - 1].place.passed, marks[after].place.passed if after < len(marks) else read
        if span[1] - span[0] > DETAIL_BYTES:
            return rows
        with self._rereading:
            if self._detail is None or self._detail[0] != span:
                self._detail = span, self._reread(marks[first - 1].fork(), span[1])
            fine = self._detail[1].window(start, end, keys)
        wanted = max(start, rows.first[0]), min(end, rows.last[-1])  # parts may have been deleted since
        whole = len(fine.last) and fine.first[0] <= wanted[0] and wanted[1] <= fine.last[-1]
        return fine if whole else rows

    @staticmethod
    def _reread(cursor: LogCursor, until: int) -> History:
        batches = []
        with suppress(InputError):  # the files have changed, and the outline must do
            for batch in cursor.batches():
                batches.append((batch.ticks, batch.columns))
                if cursor.place.passed >= until:
                    break
        detail = History(2 * sum(len(ticks) for ticks, _ in batches) + 2)
        for ticks, columns in batches:
            detail.add(ticks, ticks, columns)
        return detail

    def _note_events(self, batch: Batch) -> None:
        events, inputs = self._events, self.cursor.force.problem.inputs
        for place, step in batch.digest.notable.items():
            events.follow(tick := int(batch.ticks[place]), step)
            before = self._settings
            if step.checkpoint:  # its parameters are all that are in force
                before = {}
                if step.checkpoint.reloaded:
                    events.note(tick, "A new design took over")
            self._settings = {name: value for name, value in before.items() if name not in step.parameters} | {
                name: change.value for name, change in step.parameters.items() if change.source == "operator"
            }
            if step.checkpoint or self._settings != before:
                events.follow_settings(tick, self._settings, inputs)

    def _bookmark(self) -> None:
        if self.cursor.place.passed - self._bookmarks[-1].place.passed >= self._spacing:
            self._bookmarks.append(self.cursor.fork())
        if len(self._bookmarks) > MOST_BOOKMARKS:
            self._bookmarks, self._spacing = self._bookmarks[::2], 2 * self._spacing
