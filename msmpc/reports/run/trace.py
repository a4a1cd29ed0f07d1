"""Runs in Chrome's trace format, which Perfetto opens: a slice for each step, with its phases inside."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from msmpc.reports.run.columns import CAUSES, PHASES
from msmpc.reports.run.data import BATCH, RunData
from protocol.wire.messages import STATUSES


def chrome_trace(runs: Sequence[RunData]) -> bytes:
    """Return the trace as JSON. Each run is a process, with time counted from when its controller was ready."""
    parts = [part.encode() for pid, run in enumerate(runs, start=1) for part in _events(run, pid)]
    parts[0] = b'{"displayTimeUnit":"ns","traceEvents":[\n' + parts[0]
    parts[-1] += b"\n]}\n"
    return b",\n".join(parts)


def _events(run: RunData, pid: int) -> Iterator[str]:
    for kind, name in (("process_name", run.name), ("thread_name", f"controller ({run.header.solver})")):
        yield json.dumps({"name": kind, "ph": "M", "pid": pid, "tid": pid, "args": {"name": name}})
    # Whole nanoseconds, rounded at the edges and not in the lengths, so that no phase juts out of its step.
    seconds = np.cumsum([run.seconds["received"].clip(0), *(run.seconds[phase] for phase in PHASES)], axis=0)
    edges = np.rint(seconds * 1e9).astype(np.int64)
    table = np.vstack([run.k, run.status, run.cause, run.missed, edges]).T
    for first in range(0, run.steps, BATCH):
        yield ",\n".join([_step_events(pid, *row) for row in table[first : first + BATCH].tolist()])


def _step_events(pid: int, k: int, status: int, cause: int, missed: int, *edges: int) -> str:
    where = f'"ph":"X","pid":{pid},"tid":{pid}'
    why = f',"cause":"{CAUSES[cause]}"' if cause else ""
    lines = [
        f'{{"name":"step",{where},"ts":{edges[0] / 1e3:.3f},"dur":{(edges[-1] - edges[0]) / 1e3:.3f},'
        f'"args":{{"k":{k},"status":"{STATUSES[status]}"{why},"missed":{"true" if missed else "false"}}}}}'
    ]
    for phase, start, end in zip(PHASES, edges, edges[1:], strict=False):
        lines.append(f'{{"name":"{phase}",{where},"ts":{start / 1e3:.3f},"dur":{(end - start) / 1e3:.3f}}}')
    if missed:
        lines.append(f'{{"name":"budget missed","ph":"i","s":"p","pid":{pid},"tid":{pid},"ts":{edges[-1] / 1e3:.3f}}}')
    return ",\n".join(lines)
