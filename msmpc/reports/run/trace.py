"""Runs in Chrome's trace format, which Perfetto opens: the whole of each period, on one time line."""

import json
from collections.abc import Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import chain, count, groupby, islice
from math import isfinite
from typing import Any

import numpy as np

from controller.arrays import Vector
from msmpc.reports.run.analysis.attribution import injected_during
from msmpc.reports.run.columns import CAUSES, PHASES
from msmpc.reports.run.data import BATCH, RunData
from msmpc.reports.run.journeys import Journeys, trace_journeys
from msmpc.reports.run.spans import WORK, Spans
from msmpc.reports.run.timing import SOURCES, PlantTiming
from protocol.process.activity import STALLS
from protocol.wire.messages import STATUSES

Slice = tuple[float, float, str, str]  # a start and an end in seconds, a name as JSON, and the members of its ``args``


def chrome_trace(runs: Sequence[RunData], timings: Sequence[PlantTiming | None]) -> bytes:
    """Return the trace as JSON. Each run and each run's plant is a process, with the times of the run log."""
    events, threads = list[Iterable[str]](), count(2 * len(runs) + 1)
    for pid, (run, timing) in enumerate(zip(runs, timings, strict=True), start=1):
        events.append(_controller_events(run, pid, threads))
        if timing is not None:
            events.append(_plant_events(run, timing, len(runs) + pid, threads))
    lines = chain.from_iterable(events)
    parts = [",\n".join(batch).encode() for batch in iter(lambda: list(islice(lines, BATCH)), [])]
    return b'{"displayTimeUnit":"ns","traceEvents":[\n%b\n]}\n' % b",\n".join(parts)


def _controller_events(run: RunData, pid: int, threads: Iterator[int]) -> Iterator[str]:
    yield _naming("process_name", run.name, pid, pid)
    yield _naming("thread_name", f"controller ({run.header.solver})", pid, pid)
    # Whole nanoseconds, rounded at the edges and not in the lengths, so that no phase juts out of its step.
    seconds = np.cumsum([run.seconds["received"].clip(0), *(run.seconds[phase] for phase in PHASES)], axis=0)
    edges = np.rint(seconds * 1e9).astype(np.int64)
    table = np.vstack([run.k, run.status, run.cause, run.missed, edges]).T
    usage = np.column_stack([run.loop.cpu, run.loop.preemptions, run.loop.page_faults])
    for first in range(0, run.steps, BATCH):
        for row, used in zip(table[first : first + BATCH].tolist(), usage[first : first + BATCH].tolist(), strict=True):
            yield _step_events(pid, used, *row)
    spans = run.loop.spans
    yield from _track("between steps", _spanned(spans, WORK, "cpu_us"), pid, threads)
    yield from _track("stalls", _spanned(spans, STALLS, "stalled_us"), pid, threads)
    yield from _track("log's writer", _spanned(spans, ["write"], "waited_us"), pid, threads)


def _step_events(pid: int, used: list[float], k: int, status: int, cause: int, missed: int, *edges: int) -> str:
    where = f'"ph":"X","pid":{pid},"tid":{pid}'
    more = f',"cause":"{CAUSES[cause]}"' if cause else ""
    if isfinite(cpu := used[0] * 1e6):
        more += f',"cpu_us":{cpu:.0f},"preemptions":{used[1]:.0f},"page_faults":{used[2]:.0f}'
    lines = [
        f'{{"name":"step",{where},"ts":{edges[0] / 1e3:.3f},"dur":{(edges[-1] - edges[0]) / 1e3:.3f},'
        f'"args":{{"k":{k},"status":"{STATUSES[status]}"{more},"missed":{"true" if missed else "false"}}}}}'
    ]
    for phase, start, end in zip(PHASES, edges, edges[1:], strict=False):
        lines.append(f'{{"name":"{phase}",{where},"ts":{start / 1e3:.3f},"dur":{(end - start) / 1e3:.3f}}}')
    if missed:
        lines.append(f'{{"name":"budget missed","ph":"i","s":"p","pid":{pid},"tid":{pid},"ts":{edges[-1] / 1e3:.3f}}}')
    return ",\n".join(lines)


def _plant_events(run: RunData, timing: PlantTiming, pid: int, threads: Iterator[int]) -> Iterator[str]:
    way = trace_journeys(run, timing)
    if way.shared_clock is None:
        return
    yield _naming("process_name", f"plant of {run.name}", pid, pid)
    ticks = timing.ticks
    sources = [f'"k":{k},"source":"{SOURCES[s]}"' for k, s in zip(ticks.k.tolist(), ticks.source.tolist(), strict=True)]
    yield from _track(
        "ticks", _slices("tick", way.tick_times - np.nan_to_num(ticks.jitter), way.tick_times, sources), pid, threads
    )
    samples = [f'"k":{k},"first_k":{first}' for k, first in zip(run.k.tolist(), way.first_k.tolist(), strict=True)]
    timed = np.where(way.timed, 0.0, np.nan)
    for track, name, (start, end), held in (
        ("transport of samples", "sample", (way.published, way.received), (way.ticked, way.published)),
        ("transport of commands", "command", (way.sent, way.read), (way.read, way.taken)),
    ):
        injected = np.where(injected_during(timing, way, *held) & (held[1] > held[0]), timed, np.nan)
        slices = _slices(f"{name} in transit", start + np.where(end > start, timed, np.nan), end, samples)
        slices += _slices(f"{name} held by a fault", held[0] + injected, held[1], samples)
        yield from _track(track, slices, pid, threads)
    first, last = np.nanmin(way.due), np.nanmax(way.taken)
    for track, kinds, key in (("simulation", WORK, "cpu_us"), ("stalls", STALLS, "stalled_us")):
        during = [one for one in _spanned(way.plant_spans, kinds, key) if one[1] >= first and one[0] <= last]
        yield from _track(track, during, pid, threads)
    yield from _track("injected faults", _fault_slices(timing, way), pid, threads)


def _fault_slices(timing: PlantTiming, way: Journeys) -> list[Slice]:
    """Return a slice for each stretch of ticks in which a fault acted."""
    times, faults, slices = np.append(way.tick_times, np.nanmax(way.taken)), timing.ticks.faults, []
    for name in sorted(set[str]().union(*set(faults))):
        first = 0
        for acts, group in groupby(name in names for names in faults):
            beyond = first + sum(1 for _ in group)
            if acts:
                where = f'"first_k":{timing.ticks.k[first]},"k":{timing.ticks.k[beyond - 1]}'
                slices += _slices(name, times[first : first + 1], times[beyond : beyond + 1], [where])
            first = beyond
    return slices


def _slices(name: str, start: Vector, end: Vector, arguments: Iterable[str]) -> list[Slice]:
    """Return slices of one name. One with an unknown time is left out."""
    rows, quoted = zip(start.tolist(), end.tolist(), arguments, strict=True), json.dumps(name)
    return [(begins, ends, quoted, members) for begins, ends, members in rows if begins <= ends]


def _spanned(spans: dict[str, Spans], kinds: Iterable[str], key: str) -> list[Slice]:
    def of(kind: str, own: Spans) -> list[Slice]:
        return _slices(kind, own.start, own.end, (f'"{key}":{seconds * 1e6:.0f}' for seconds in own.seconds.tolist()))

    return [one for kind in kinds for one in of(kind, spans[kind])]


def _track(name: str, slices: list[Slice], pid: int, threads: Iterator[int]) -> Iterator[str]:
    """Yield slices on as many threads of one name as it takes for none to overlap, which Perfetto would not draw."""
    free, busy = list[int](), list[tuple[int, int]]()
    for start, end, label, members in sorted(slices):
        begins, ends = round(max(start, 0.0) * 1e9), round(max(end, 0.0) * 1e9)
        while busy and busy[0][0] <= begins:
            heappush(free, heappop(busy)[1])
        if not free:
            free.append(next(threads))
            yield _naming("thread_name", name, pid, free[0])
        heappush(busy, (ends, tid := heappop(free)))
        times = f'"ts":{begins / 1e3:.3f},"dur":{(ends - begins) / 1e3:.3f}'
        yield f'{{"name":{label},"ph":"X","pid":{pid},"tid":{tid},{times},"args":{{{members}}}}}'


def _naming(kind: str, name: Any, pid: int, tid: int) -> str:
    return json.dumps({"name": kind, "ph": "M", "pid": pid, "tid": tid, "args": {"name": name}})
