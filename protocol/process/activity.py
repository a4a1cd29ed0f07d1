"""Recording what a loop's thread did, and when and why it could not run.

The system's counters are read between the stretches of a period, and never between a message and its answer.
"""

import os
import signal
import sys
from contextlib import AbstractContextManager, suppress
from math import nan
from pathlib import Path
from time import perf_counter, process_time, thread_time
from typing import Any, NamedTuple, Self

if sys.platform == "linux":
    from resource import RUSAGE_THREAD, getrusage

# Why a thread did not run: a signal; no free processor, for it or for ZeroMQ's thread; a page that had to be read from
# the disk; another thread of the process; or a reason that the system does not give.
STALLS = ("stopped", "descheduled", "io_descheduled", "page_faults", "blocked", "paused")
SHORTEST_STALL = 100e-6  # seconds; less is within the error of the counters
TIMER_SLACK = 200e-6  # by which a sleep ends late even on an idle machine
_USUAL_SLEEPS = 4  # in a stretch. A thread that waits for the interpreter's lock wakes and sleeps far more often
MOST_SPANS = 32  # that wait to be taken
_RECENT_SECONDS, _NOTABLE_SECONDS = 0.02, 2e-3  # a span that is neither has delayed nothing worth a look

Gap = tuple[float, float, float]  # a start, an end, and the seconds between them for which the thread did not run


class Span(NamedTuple):
    """A piece of work, a stall or a write to a log. Times are in seconds.

    ``seconds`` is the CPU time of work, the length of a stall, which lies somewhere between ``start`` and ``end``, or
    the time for which a write waited. Of a stop by a signal it is the part that is certain.
    """

    kind: str
    start: float
    end: float
    seconds: float


class Usage(NamedTuple):
    """What a thread used between two readings. A count that the system does not keep is 0."""

    start: float
    end: float
    cpu: float  # seconds; NaN where the system counts it too coarsely
    other_cpu: float  # that of the process's other threads
    queued: float  # seconds for which it was ready, and waited for a processor
    io_queued: float  # the same for ZeroMQ's thread
    faults: int
    major_faults: int  # those that needed the disk
    sleeps: int
    preemptions: int


class Meter(AbstractContextManager["Meter"]):
    """Reads the system's counters for the thread that enters it."""

    def __init__(self) -> None:
        self._own: int | None = None  # descriptors of the scheduler's statistics
        self._io: int | None = None
        self._counts_cpu = thread_time() != thread_time()  # Windows and some sandboxes count in ticks of 10 ms or more
        self._last: tuple[Any, ...] = (perf_counter(), nan, nan, 0, 0, 0, 0, 0, 0)

    @property
    def cpu(self) -> float:
        """The thread's CPU time at the last reading."""
        return self._last[1]

    def __enter__(self) -> Self:
        with suppress(OSError):
            self._own = os.open("/proc/thread-self/schedstat", os.O_RDONLY)
        self.read()
        return self

    def __exit__(self, *_: object) -> None:
        for descriptor in (self._own, self._io):
            if descriptor is not None:
                os.close(descriptor)
        self._own = self._io = None

    def watch_transport(self) -> None:
        """Read the counters of ZeroMQ's first thread too. It is sure to be found only once a message has passed."""
        if self._io is not None:
            return
        with suppress(OSError):
            for task in sorted(Path("/proc/self/task").iterdir(), key=lambda task: int(task.name)):
                if (task / "comm").read_bytes().startswith(b"ZMQbg/IO"):
                    self._io = os.open(task / "schedstat", os.O_RDONLY)
                    self._last = (*self._last[:4], _queued(self._io), *self._last[5:])
                    break

    def read(self, brief: bool = False) -> Usage:
        """Return the usage since the last reading.

        A ``brief`` one, of a thread that has run nearly all that time, leaves the waits and the other threads to the
        next reading. They take as long to read as all the rest.
        """
        start, cpu0, other0, queued0, io0, minor0, major0, sleeps0, preemptions0 = self._last
        minor = major = sleeps = preemptions = 0
        if sys.platform == "linux":
            counts = getrusage(RUSAGE_THREAD)
            minor, major, sleeps, preemptions = counts[6], counts[7], counts[14], counts[15]
        cpu, end = thread_time() if self._counts_cpu else nan, perf_counter()
        other, queued, io = other0, queued0, io0
        if not (brief and end - start - (cpu - cpu0) < SHORTEST_STALL):
            other, io = process_time() - cpu, _queued(self._io)
            queued, end = _queued(self._own), perf_counter()  # last, since any call can end a time slice
        self._last = end, cpu, other, queued, io, minor, major, sleeps, preemptions
        return Usage(
            start,
            end,
            cpu - cpu0,
            other - other0,
            (queued - queued0) * 1e-9,
            (io - io0) * 1e-9,
            minor + major - minor0 - major0,
            major - major0,
            sleeps - sleeps0,
            preemptions - preemptions0,
        )


def _queued(descriptor: int | None) -> int:
    """Return the nanoseconds for which a thread has waited for a processor so far."""
    try:
        return 0 if descriptor is None else int(os.pread(descriptor, 64, 0).split()[1])
    except OSError:  # the thread has ended
        return 0


class Activity(Meter):
    """Collects the spans of the thread that enters it. Their times are counted from ``origin``, a ``perf_counter``.

    End each stretch of the loop with ``worked`` or ``waited``, or with ``read`` and ``explain``.
    """

    def __init__(self, origin: float = 0.0) -> None:
        super().__init__()
        self.origin = origin
        self._spans: list[Span] = []
        self._continued = nan  # when the process last went on after a stop
        self._handler: Any = None

    def __enter__(self) -> Self:
        with suppress(AttributeError, ValueError):  # only on POSIX, and in the main thread
            self._handler = signal.signal(signal.SIGCONT, self._note_continued)
        self.watch_transport()
        return super().__enter__()

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        if self._handler is not None:
            signal.signal(signal.SIGCONT, self._handler)

    def take(self) -> list[Span]:
        """Return the spans since the last call."""
        spans, self._spans = self._spans, []
        return spans

    def worked(self, kind: str) -> None:
        """End a stretch of work, in which the thread did not mean to sleep."""
        used = self.read(brief=True)
        length = used.end - used.start
        self._add(kind, used.start, used.end, used.cpu if used.cpu < length else length)
        if length - used.cpu >= SHORTEST_STALL or used.io_queued >= SHORTEST_STALL:
            self.explain(used, (used.start, used.end, length - used.cpu))

    def waited(self, kind: str) -> None:
        """End a stretch in which the thread chose to wait for some work, so that all of it counts as that work."""
        used = self.read()
        self._add(kind, used.start, used.end, used.end - used.start)

    def explain(self, used: Usage, *gaps: Gap, woke: float = nan) -> None:
        """Name the stalls in a stretch.

        ``gaps`` are in the order of time. ``woke`` is when a message ended a sleep: any wait for a processor that lies
        in no gap came just before that.
        """
        queued, stop = used.queued, None
        if self._continued >= used.start:
            # The signal's handler can run some time after the stop. So take the longest gap before it, or its own.
            begins = [used.start, *(gap[1] for gap in gaps)]
            since, stop = max(
                (pair for pair in zip(begins, gaps, strict=False) if pair[0] <= self._continued),
                key=lambda pair: (pair[1][2] if pair[1][2] >= SHORTEST_STALL else 0.0, pair[0]),
            )
            self._add("stopped", since, stop[1], max(0.0, stop[2] - queued))
        for gap in gaps:
            start, end, lost = gap
            lost = min(lost, used.end - used.start - used.cpu)  # a wait also ends late if it reads a flood
            if lost >= SHORTEST_STALL and gap is not stop:
                self._add(self._cause(used, lost, queued), start, end, lost)
            if lost > -TIMER_SLACK:
                queued -= lost + TIMER_SLACK
        if queued >= SHORTEST_STALL and woke > used.start:
            self._add("descheduled", max(woke - queued, used.start), woke, queued)
        if used.io_queued >= SHORTEST_STALL:  # the system counts a wait when it ends, so it may have begun earlier
            self._add("io_descheduled", used.start - used.io_queued, used.end, used.io_queued)

    def forget_routine(self) -> None:
        """Drop the spans that are both short and long past. Call it while the loop is idle."""
        recent = perf_counter() - self.origin - _RECENT_SECONDS
        self._spans = [span for span in self._spans if span.end > recent or _weight(span) > _NOTABLE_SECONDS]

    def _cause(self, used: Usage, lost: float, queued: float) -> str:
        if queued > lost / 2 or (self._own is None and used.preemptions):
            return "descheduled"
        if used.major_faults:
            return "page_faults"
        return "blocked" if used.other_cpu > lost / 2 or used.sleeps > _USUAL_SLEEPS else "paused"

    def _add(self, kind: str, start: float, end: float, seconds: float) -> None:
        if len(self._spans) >= MOST_SPANS:
            self._spans.remove(min(self._spans[: MOST_SPANS // 2 + 1], key=_weight))
        self._spans.append(rounded_span(kind, start - self.origin, end - self.origin, seconds))

    def _note_continued(self, *_: object) -> None:
        self._continued = perf_counter()


def overslept(deadline: float, woke: float) -> Gap:
    """Return the gap of a sleep that was to end by ``deadline``."""
    return min(deadline, woke), woke, woke - deadline - TIMER_SLACK


def rounded_span(kind: str, start: float, end: float, seconds: float) -> Span:
    """Return a span in whole microseconds, which are short to log."""
    return Span(kind, round(start * 1e6) / 1e6, round(end * 1e6) / 1e6, round(seconds * 1e6) / 1e6)


def _weight(span: Span) -> float:
    return span.end - span.start + 1.0 if span.kind == "stopped" else span.seconds
