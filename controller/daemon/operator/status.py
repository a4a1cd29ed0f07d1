"""What an operator is shown of a running daemon. It is gathered between steps, so that a step pays nothing for it."""

from collections import deque
from math import nan
from time import monotonic

from msgspec.structs import replace

from controller.daemon.loop import Daemon
from controller.daemon.operator.messages import LimitStatus, Percentiles, SetpointStatus, SignalStatus, Status
from controller.daemon.runlog import Step

TREND_POINTS = 60
LATELY_STEPS, LATELY_MARKS = 500, 10  # "lately" is counted from a mark, so it is a little longer than this
PERCENTILE_SECONDS = 1.0  # they are the dearest part of a status


class Observer:
    def __init__(self, daemon: Daemon, identity: str, design_name: str) -> None:
        self._daemon, self._identity, self._design_name = daemon, identity, design_name
        problem = daemon.stepper.design.problem
        self._measured, self._inputs = [*problem.outputs, *problem.disturbances], list(problem.inputs)
        self._signals = [
            *(SignalStatus(name, "output", y.min, y.max) for name, y in problem.outputs.items()),
            *(SignalStatus(name, "disturbance", None, None) for name in problem.disturbances),
            *(SignalStatus(name, "input", u.min, u.max) for name, u in problem.inputs.items()),
        ]
        self._trend: deque[list[float]] = deque(maxlen=TREND_POINTS)
        self._marks = deque([(0, self._counts())])
        self._seen_steps, self._seen_at = 0, monotonic()
        self._latency: Percentiles | None = None
        self._latency_due = 0.0

    def look(self) -> None:
        """Note the newest step, if there is one. In a fast loop the trend so skips steps; the counts do not."""
        tally, marks = self._daemon.tally, self._marks
        if tally.last is None or tally.steps == self._seen_steps:
            return
        self._seen_steps, self._seen_at = tally.steps, monotonic()
        self._trend.append(self._values(tally.last))
        if tally.steps - marks[-1][0] >= LATELY_STEPS // LATELY_MARKS:
            marks.append((tally.steps, self._counts()))
            while tally.steps - marks[1][0] >= LATELY_STEPS:
                marks.popleft()

    def status(self, bad_requests: int) -> Status:
        daemon = self._daemon
        tally, stepper, setpoints = daemon.tally, daemon.stepper, daemon.setpoints
        limits = [
            LimitStatus(limit.name, limit.probability, violated, read, violated - before[0], read - before[1])
            for limit, (violated, read), before in zip(tally.limits, self._counts(), self._marks[0][1], strict=True)
        ]
        return Status(
            controller=self._identity,
            design=self._design_name,
            period_s=stepper.design.period,
            budget_s=tally.budget,
            shadow=stepper.shadow,
            signals=self._signals,
            trend=list(self._trend),
            setpoints={name: SetpointStatus(aim, setpoints.source(name)) for name, aim in setpoints.current.items()},
            limits=limits,
            steps=tally.steps,
            statuses=dict(tally.statuses),
            missed=tally.missed,
            latency_s=self._percentiles(),
            last=tally.last and self._without_strangers(tally.last),
            age_s=monotonic() - self._seen_at,
            health_cause=stepper.health.verdict.cause,
            dropped=daemon.link.dropped,
            bad_requests=bad_requests,
        )

    def _values(self, step: Step) -> list[float]:
        readings = [nan if (value := step.measured[name]) is None else value for name in self._measured]
        return [*readings, *(step.inputs[name] for name in self._inputs)]

    def _without_strangers(self, step: Step) -> Step:
        """A plant may send hundreds of signals that the design does not know."""
        measured = {name: step.measured[name] for name in self._measured}
        return replace(step, measured=measured, applied={name: step.applied.get(name) for name in self._inputs})

    def _counts(self) -> list[tuple[int, int]]:
        return [(counts[True], counts[True] + counts[False]) for counts in self._daemon.tally.verdicts]

    def _percentiles(self) -> Percentiles | None:
        latency = self._daemon.tally.latency
        if latency.count and monotonic() >= self._latency_due:
            self._latency_due = monotonic() + PERCENTILE_SECONDS
            self._latency = Percentiles(latency.percentile(50), latency.percentile(99), latency.longest)
        return self._latency
