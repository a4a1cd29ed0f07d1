"""A finished loop, from its run log."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from heapq import nlargest
from operator import attrgetter
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from joblib import cpu_count
from joblib.externals.loky import get_reusable_executor

from controller.daemon.operator.messages import (
    DaemonStatus,
    Histogram,
    ParameterStatus,
    Percentiles,
    SignalStatus,
)
from controller.daemon.tally import SlowStep
from controller.explain.logged import LogExplainer
from controller.explain.results import Why
from controller.problem.checks import check_problem
from controller.runlog import RunLog, Step, find_runs
from controller.runlog.writing import design_beside
from controller.storage.designfile import fingerprint, load_design
from controller.synthesis.design import Design
from msmpc.console.loops.loop import turn
from msmpc.console.trends.chart import MOST_EVENTS, Window, chart_data
from msmpc.console.trends.columns import NUMBER
from msmpc.console.trends.digest import SLOWEST, Digest
from msmpc.console.trends.logged import LoggedTrends
from msmpc.console.view.notices import Notice
from msmpc.console.view.page import loop_view
from msmpc.operating.lines import json_line
from msmpc.terminal.progress import progress_bar
from protocol.errors import InputError
from protocol.process.logfiles import is_stream

CAPACITY = 16384  # rows of a tier of the trends
BYTES_A_JOB = 100e6  # of a log, that are worth the start of another process
MOST_JOBS = 4
_EDGES = np.geomspace(1e-7, 1e3, 2001)  # seconds, 200 to a decade: a percentile is then within 0.6 %
_MERGED = 20  # of those bins make one bar

_latency = attrgetter("latency_s")


def open_logs(paths: Sequence[Path], design_files: Sequence[Path]) -> list["RecordedLoop"]:
    """Read run logs, a loop for each run. Its designs are among ``design_files``, or are the copies beside it."""
    for path in paths:
        if is_stream(path):
            raise InputError(f"{path}: the console reads a log again to zoom in, so it needs a file. Save it first.")
    designs, loops = {fingerprint(design): design for design in map(load_design, design_files)}, []

    def design_of(log: RunLog, wanted: str) -> Design | None:
        if wanted not in designs and (path := design_beside(log.path, wanted)).is_file():
            designs[wanted] = load_design(path)
        return designs.get(wanted)

    for log in find_runs(paths):
        with progress_bar(stage := f"Reading {log.path}") as progress:
            loops.append(RecordedLoop(log, partial(design_of, log), partial(progress, stage)))
    return loops


class RecordedLoop:
    """A ``ShownLoop`` with a log's trends and timing, and the state at its last step. It reads the log at once."""

    def __init__(
        self, log: RunLog, design_of: Callable[[str], Design | None], progress: Callable[[float], None]
    ) -> None:
        header = log.header
        check_problem(header.problem, f"{log.path}: line 1")
        if header.problem.data.period is None:
            raise InputError(f"{log.path}: line 1: the header lacks a period. Use the log as `run` wrote it.")
        self.name, self.period = os.fsencode(log.path.name).decode(errors="replace"), header.problem.data.period
        self.trends, self._log = LoggedTrends(log, CAPACITY), log
        self._explainer, self._explaining = LogExplainer(log, design_of), threading.Lock()
        size, timing = sum(map(os.path.getsize, log.headers)), _Timing()
        jobs, batch = max(min(int(size / BYTES_A_JOB), cpu_count(), MOST_JOBS), 1), None
        for batch in self.trends.read_on(jobs):
            timing.add(batch.digest)
            progress(self.trends.cursor.place.passed / size)
        if jobs > 1:
            get_reusable_executor(reuse=True).shutdown()  # or else its processes would wait for more
        if batch is None:
            raise InputError(f"{log.path}: the log has no steps. Give one of a run that the plant's samples reached.")
        self._status = self._last_status(batch.digest.notable[len(batch.ticks) - 1], timing)
        self.signals = [signal.name for signal in self._status.signals]
        self._view = {"kind": "log", "source": self.name, "stale": False, "changeable": False}
        self._view |= loop_view(self._status, self.trends)
        self._view["events"] = [(event.tick * self.period, event.text) for event in self.trends.events[-MOST_EVENTS:]]

    def notices(self) -> list[Notice]:
        advice = f"It began at {self._log.header.started}. The values are those of its last step."
        return [Notice("note", "This is a run log, and not live", advice)]

    def view(self, explained: bool) -> dict[str, Any]:
        return self._view

    def charts(self, window: Window) -> dict[str, Any] | None:
        return chart_data(self.trends, self.period, *window)

    def status_json(self) -> str:
        return json_line(self._status, None)

    def why_at(self, seconds: float) -> Why:
        """Explain the step nearest to a time of the trends."""
        first, last = self.trends.extent or (0, 0)
        tick = round(min(max(seconds / self.period, first), last))
        rows = self.trends.window(tick, tick, [NUMBER])
        with turn(self._explaining, "another explanation"):
            return self._explainer.why(int(rows.high[np.argmin(np.abs(rows.last - tick)), 0]))

    def what_if(self, _: object) -> NoReturn:
        raise InputError("this is a run log, and no running loop.")

    change = rule = what_if

    def _last_status(self, last: Step, timing: "_Timing") -> DaemonStatus:
        force = self.trends.cursor.force
        problem, bounds = force.problem, self.trends.cursor.bounds_now()
        roles: dict[Any, Any] = {
            "output": problem.outputs,
            "disturbance": problem.disturbances,
            "input": problem.inputs,
        }
        if missing := problem.inputs.keys() - last.inputs.keys():
            raise InputError(f"{self._log.path}: the last step lacks the input {missing.pop()!r}. Remove its line.")
        return DaemonStatus(
            controller=self._log.header.controller,
            design=self.name,
            period_s=self.period,
            budget_s=last.budget_s,
            shadow=self._log.header.shadow,
            signals=[
                SignalStatus(name, role, bounds.get(("min", name)), bounds.get(("max", name)))
                for role, names in roles.items()
                for name in names
            ],
            trend=[],
            setpoints={name: ParameterStatus(value, "design") for name, value in last.setpoints.items()},
            limits=[],
            steps=timing.statuses.total(),
            statuses=dict(timing.statuses),
            missed=timing.missed,
            latency_s=timing.percentiles(),
            last=last,
            age_s=0.0,
            health_cause="",
            dropped={},
            bad_requests=0,
            fingerprint=force.design,
            mode=last.mode,
            mode_source=last.mode_source,
            shutdown=last.shutdown,
            manual=last.manual,
            histogram=timing.histogram(),
            slowest=list(map(_slow_step, timing.slowest)),
            log=self.name,
        )


def _slow_step(step: Step) -> SlowStep:
    """Describe a slow step by its longest phase. `msmpc report` looks further for the cause."""
    phases = {phase: getattr(step, f"{phase}_s") for phase in ("decode", "filter", "solve", "send")}
    longest = max(phases, key=phases.__getitem__)
    decode, estimate, solve, send = phases.values()
    times = step.latency_s, decode, estimate, solve, send, 0.0
    return SlowStep(step.n, step.k, step.t, step.status, *times, longest, f"most of it in the phase {longest}")


class _Timing:
    """The latency of a log's steps, in fixed memory."""

    def __init__(self) -> None:
        self.statuses, self.missed, self.slowest = Counter[str](), 0, list[Step]()
        self._counts = np.zeros(len(_EDGES) - 1, int)

    def add(self, digest: Digest) -> None:
        self._counts += np.bincount(np.searchsorted(_EDGES[1:-1], digest.latency), minlength=len(self._counts))
        self.statuses += digest.statuses
        self.missed += digest.missed
        self.slowest = nlargest(SLOWEST, self.slowest + digest.slowest, key=_latency)

    def percentiles(self) -> Percentiles:
        longest, seen = self.slowest[0].latency_s, np.cumsum(self._counts)
        places = np.searchsorted(seen, np.array([0.5, 0.99]) * seen[-1])
        median, p99 = np.minimum(np.sqrt(_EDGES[places] * _EDGES[places + 1]), longest).tolist()
        return Percentiles(median, p99, longest)

    def histogram(self) -> Histogram:
        counts = self._counts.reshape(-1, _MERGED).sum(axis=1)
        first, last = np.flatnonzero(counts)[[0, -1]]
        return Histogram(_EDGES[::_MERGED][first : last + 2].tolist(), counts[first : last + 1].tolist())
