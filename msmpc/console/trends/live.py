"""The trends of a running loop: the steps that its endpoint has given, and its run logs where there are any."""

import threading
from collections import deque
from collections.abc import Sequence
from math import inf

import numpy as np

from controller.daemon.operator.messages import DaemonStatus
from controller.runlog import Step
from msmpc.console.trends.clock import PlantClock, restarts
from msmpc.console.trends.columns import Layout, signal_columns
from msmpc.console.trends.envelope import Envelope, History, Key, joined
from msmpc.console.trends.events import Event, Events, turning_points
from msmpc.console.trends.logged import LoggedTrends

CAPACITY = 4096  # rows of a tier. Half of them, thinned, still outnumber the pixels of most charts
MOST_LOGS = 4  # one for each start of the controller


class LiveTrends:
    """Joins the steps that were seen live with the logs, which count wherever they have any. It is thread-safe."""

    def __init__(self) -> None:
        self._clock, self._seen, self._events = PlantClock(), History(CAPACITY), Events()
        self._logs: deque[tuple[LoggedTrends, int]] = deque(maxlen=MOST_LOGS)  # each with the shift of its ticks
        self._controller, self._n, self._fingerprint = "", -1, ""
        self._lock = threading.Lock()

    @property
    def extent(self) -> tuple[int, int] | None:
        with self._lock:
            spans = [span for span in (self._seen.extent, *(span for span, *_ in self._spans())) if span]
            return (min(first for first, _ in spans), self._clock.tick) if spans else None

    @property
    def events(self) -> list[Event]:
        with self._lock:
            events, spans = list(self._events.latest), self._spans()
        for (first, last), log, shift in spans:
            logged = [event._replace(tick=event.tick + shift) for event in log.events]
            events = [event for event in events if not first < event.tick <= last] + logged
        return sorted(events, key=lambda event: event.tick)

    def next_step(self, controller: str) -> int:
        """Return the ``n`` of the first step that has not been seen."""
        return self._n + 1 if controller == self._controller else 0

    def has(self, log: LoggedTrends) -> bool:
        with self._lock:
            return any(log is known for known, _ in self._logs)

    def attach(self, log: LoggedTrends) -> None:
        """Show a log from now on, if it has been read as far as the plant's present run, which aligns the two."""
        clock = log.cursor.clock
        if not self.has(log):
            with self._lock:
                if clock.run is not None and clock.run == self._clock.run:
                    self._logs.append((log, self._clock.offset - clock.offset))

    def take(self, steps: Sequence[Step], status: DaemonStatus) -> None:
        """Add those of a controller's steps that are new. They need not be all that it took."""
        if not (steps := [step for step in steps if step.n >= self.next_step(status.controller)]):
            return
        inputs = tuple(signal.name for signal in status.signals if signal.role == "input")
        measured = tuple(signal.name for signal in status.signals if signal.role != "input")
        bounds = {(key, s.name): getattr(s, key) for s in status.signals for key in ("min", "max")}
        columns = signal_columns(steps, Layout(measured, inputs, tuple(status.setpoints)))
        settings = {name: given.value for name, given in status.parameters.items() if given.source == "operator"}
        with self._lock:
            restarted, before = status.controller != self._controller, self._clock.tick
            runs = [step.run for step in steps]
            ticks = self._clock.advance(np.array([step.k for step in steps]), restarts(runs), runs[0], runs[-1])
            unseen = np.diff([steps[0].n - 1 if restarted else self._n, *(step.n for step in steps)]) - 1
            first = ticks - np.minimum(unseen, np.diff(ticks, prepend=min(before, ticks[0] - 1)) - 1)
            self._seen.add(first, ticks, columns | {key: bound for key, bound in bounds.items() if bound is not None})
            if restarted and self._controller:
                self._events.note(before + 1, "The controller restarted")
            elif not restarted and status.fingerprint != self._fingerprint:
                self._events.note(ticks[-1], "A new design took over")
            for place in turning_points(steps):
                self._events.follow(int(ticks[place]), steps[place])
            self._events.follow_settings(ticks[-1], settings, inputs)
            self._controller, self._n, self._fingerprint = status.controller, steps[-1].n, status.fingerprint

    def window(self, start: int, end: int, keys: Sequence[Key]) -> Envelope:
        with self._lock:
            rows, spans, now = self._seen.window(start, end, keys), self._spans(), self._clock.tick
        for (first, last), log, shift in spans:
            if first <= end and start <= last:
                logged = log.window(start - shift, min(end, now) - shift, keys).shifted(shift)
                rows = joined([_between(rows, -inf, first), _between(logged, -inf, now + 1), _between(rows, last, inf)])
        return rows

    def _spans(self) -> list[tuple[tuple[int, int], LoggedTrends, int]]:
        found = [(log.extent, log, shift) for log, shift in self._logs]
        return [((span[0] + shift, span[1] + shift), log, shift) for span, log, shift in found if span]


def _between(rows: Envelope, after: float, before: float) -> Envelope:
    return rows.rows((after < rows.last) & (rows.last < before))
