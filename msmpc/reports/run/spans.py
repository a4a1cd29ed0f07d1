"""What a process did and when it stalled, as arrays that can be asked about many intervals at once."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import nan

import numpy as np

from controller.arrays import Vector
from controller.runlog import Step
from controller.runlog.causes import longest_length
from protocol.process.activity import STALLS, Span

WORK = ("prepare", "log", "housekeeping", "simulate")
KINDS = frozenset((*STALLS, *WORK, "write"))  # any other is from a later release, and is passed over
LONGEST_SECONDS = 1e9
_ROUNDING = 2e-6  # seconds; spans that only meet an interval do not touch it


@dataclass(frozen=True)
class Spans:
    """The spans of one kind, by their starts. The fields are those of ``Span``, but a stop has its longest length."""

    start: Vector
    end: Vector
    seconds: Vector

    def within(self, start: Vector, end: Vector, touching: tuple[Vector, Vector] | None = None) -> Vector:
        """Return the most that the spans can have taken of each interval.

        With ``touching``, only the spans count that reach into this second interval.
        """
        if not self.start.size:
            return np.zeros(len(start))
        ends = np.maximum.accumulate(self.end)
        starts = np.maximum(self.start, np.append(self.start[0], ends[:-1]))
        edges = np.column_stack([starts, ends]).ravel()
        covered = np.cumsum(np.column_stack([np.zeros(len(ends)), ends - starts]).ravel())
        overlap = np.interp(end, edges, covered) - np.interp(start, edges, covered)
        low, high = touching or (start, end)
        totals = np.append(0.0, np.cumsum(self.seconds))
        touched = totals[np.searchsorted(self.start, high - _ROUNDING)] - totals[np.searchsorted(ends, low + _ROUNDING)]
        return np.minimum(overlap, touched).clip(0)

    def shifted(self, clock: Callable[[Vector], Vector]) -> "Spans":
        """Return the spans by another clock."""
        return Spans(clock(self.start), clock(self.end), self.seconds)


def sorted_spans(rows: Iterable[float] | Vector) -> Spans:
    """Return the spans whose starts, ends and seconds follow each other in ``rows``. Absurd ones are left out."""
    table = np.asarray(rows, float).reshape(-1, 3)
    table = table[(np.abs(table) <= LONGEST_SECONDS).all(axis=1) & (table[:, 0] <= table[:, 1]) & (table[:, 2] >= 0)]
    return Spans(*table[np.argsort(table[:, 0], kind="stable")].T)


class SpanCollector:
    """Collects spans by kind, in little memory."""

    def __init__(self) -> None:
        self._rows: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, kind: str, start: float, end: float, seconds: float) -> None:
        if kind in KINDS:
            self._rows[kind].extend((start, end, longest_length(Span(kind, start, end, seconds))))

    def joined(self) -> dict[str, Spans]:
        """Return the spans of each of the ``KINDS``."""
        return {kind: sorted_spans(self._rows[kind]) for kind in KINDS}


@dataclass(frozen=True)
class LoopRecord:
    """What a run log says of the controller's loop beyond the phases. The arrays have an entry for each step."""

    cpu: Vector  # NaN where the log does not say
    listened: Vector  # NaN if no wait for that sample ended in vain
    preemptions: Vector
    page_faults: Vector
    spans: dict[str, Spans] = field(repr=False)


class LoopCollector:
    """Collects a ``LoopRecord``: call ``add`` with each batch of steps, then ``joined``."""

    def __init__(self) -> None:
        self._rows, self._spans = array("d"), SpanCollector()

    def add(self, batch: list[Step]) -> None:
        for step in batch:
            cpu, listened = step.cpu_s, step.listened_s
            self._rows.extend((nan if cpu is None else cpu, nan if listened is None else listened))
            self._rows.extend((min(max(step.preemptions, 0), 2**31), min(max(step.page_faults, 0), 2**31)))
            for span in step.spans if step.written is None else (*step.spans, step.written):
                self._spans.add(*span)

    def joined(self) -> LoopRecord:
        cpu, listened, preemptions, faults = np.asarray(self._rows).reshape(-1, 4).T
        return LoopRecord(cpu, listened, preemptions, faults, self._spans.joined())
