"""The status of a running daemon. It is gathered between steps, so that a step pays nothing for it."""

from collections import deque
from collections.abc import Callable
from math import isfinite, nan
from pathlib import Path
from time import monotonic

from msgspec.structs import replace

from controller.daemon.loop import Daemon
from controller.daemon.operator.history import ChangeHistory
from controller.daemon.operator.messages import (
    AdaptationStatus,
    DaemonStatus,
    Histogram,
    LimitStatus,
    ParameterStatus,
    Percentiles,
    SignalStatus,
)
from controller.daemon.operator.recent import RecentSteps
from controller.runlog import Step

TREND_POINTS = 60
LATELY_STEPS, LATELY_MARKS = 500, 10  # "lately" is counted from a mark, so it is a little longer than this
PERCENTILE_SECONDS = 1.0  # between two updates of them, since they are the costliest part of a status
BINS_PER_DECADE = 10  # of the latency's histogram

Counts = dict[str, tuple[int, int]]  # by limit: steps violated, and steps judged


class StatusBoard:
    """Keeps a short trend and recent violation counts, and builds the status that `watch` and the metrics show."""

    def __init__(self, daemon: Daemon, design_file: Path, log: Path | None) -> None:
        self._daemon, self._design_name = daemon, _as_text(design_file.name)
        self._log = None if log is None else _as_text(log.absolute())
        self.history = ChangeHistory()
        self.adaptation: Callable[[], AdaptationStatus | None] = lambda: None
        self.recent = RecentSteps(daemon, self.history)
        self._trend: deque[Step] = deque(maxlen=TREND_POINTS)
        self._marks = deque([(0, self._counts())])
        self._seen_steps, self._seen_at = 0, monotonic()
        self._latency: Percentiles | None = None
        self._histogram: Histogram | None = None
        self._latency_due = 0.0

    @property
    def last_step(self) -> Step | None:
        return self._daemon.tally.last

    def refresh(self) -> None:
        """Note the newest step, if there is one. In a fast loop the trend thus skips steps, but the counts do not."""
        tally, marks = self._daemon.tally, self._marks
        if tally.last is None or tally.steps == self._seen_steps:
            return
        self._seen_steps, self._seen_at = tally.steps, monotonic()
        self._trend.append(self._daemon.journal.as_shown(tally.last))
        if tally.steps - marks[-1][0] >= LATELY_STEPS // LATELY_MARKS:
            marks.append((tally.steps, self._counts()))
            while tally.steps - marks[1][0] >= LATELY_STEPS:
                marks.popleft()

    def status(self, bad_requests: int = 0) -> DaemonStatus:
        """Return the status as of the last logged step."""
        daemon = self._daemon
        tally, supervisor, decision = daemon.tally, daemon.supervisor, daemon.journal.decision
        stepper, parameters, last = supervisor.controller.stepper, supervisor.controller.parameters, tally.last
        problem, by_name = stepper.design.problem, parameters.names.by_name
        changed = {
            name: ParameterStatus(value, parameters.in_force(name)[1])
            for layer in parameters.layers.values()
            for name in layer
            if (value := parameters.value(by_name[name])) is not None
        }
        values = {name: parameter.value for name, parameter in changed.items()}
        measured = [*problem.outputs, *problem.disturbances]
        by_plant = last is not None and last.mode_source == "plant"
        return DaemonStatus(
            controller=daemon.identity,
            design=self._design_name,
            period_s=stepper.design.period,
            budget_s=tally.budget,
            shadow=stepper.shadow,
            signals=self._signals(values),
            trend=[_row(step, measured, list(problem.inputs)) for step in self._trend],
            setpoints={
                parameter.signal: changed.get(name, ParameterStatus(parameter.designed, "design"))
                for name, parameter in by_name.items()
                if parameter.key == "setpoint" and parameter.designed is not None
            },
            limits=self._limits(values),
            steps=tally.steps,
            statuses=dict(tally.statuses),
            missed=tally.missed,
            latency_s=self._percentiles(),
            last=last and _brief(daemon.journal.as_shown(last), measured, list(problem.inputs)),
            age_s=monotonic() - self._seen_at,
            health_cause=stepper.health.cause,
            dropped=daemon.link.dropped,
            bad_requests=bad_requests,
            fingerprint=supervisor.fingerprint,
            reloads=tally.reloads,
            mode="track" if supervisor.track or by_plant else "auto",
            mode_source="operator" if supervisor.track else "plant" if by_plant else None,
            shutdown=stepper.shutdown,
            manual={name: values[name] for name in problem.inputs if name in values},
            dither={name: abs(offset) for name, offset in stepper.offsets.items()},
            parameters=changed,
            targets=dict(decision.targets) if decision else {},
            predicted=dict(decision.predicted) if decision else {},
            band=stepper.band() if decision and decision.predicted else {},
            rejected=dict(stepper.rejected),
            ignored=daemon.plant.ignored,
            trend_k=[step.k for step in self._trend],
            trend_status=[step.status for step in self._trend],
            planned=decision.plan if decision else {},
            histogram=self._histogram,
            slowest=tally.slowest,
            changes=self.history.changes(),
            log=self._log,
            adaptation=self.adaptation(),
        )

    def _signals(self, values: dict[str, float]) -> list[SignalStatus]:
        controller = self._daemon.supervisor.controller
        problem, by_key = controller.design.problem, controller.parameters.names.by_key
        inputs, outputs = problem.inputs.items(), problem.outputs.items()

        def in_force(name: str, key: str) -> float | None:
            parameter = by_key.get((name, key))
            return None if parameter is None else values.get(parameter.name, parameter.designed)

        def bounds(name: str) -> tuple[float | None, float | None]:
            return in_force(name, "min"), in_force(name, "max")

        return [
            *(SignalStatus(name, "output", *bounds(name), None, y.shutdown, y.interval) for name, y in outputs),
            *(SignalStatus(name, "disturbance", None, None) for name in problem.disturbances),
            *(SignalStatus(name, "input", *bounds(name), list(u.levels) if u.levels else None) for name, u in inputs),
        ]

    def _limits(self, values: dict[str, float]) -> list[LimitStatus]:
        controller, counts, marked = self._daemon.supervisor.controller, self._counts(), self._marks[0][1]
        names, active, limits = controller.parameters.names, controller.stepper.active, []
        for limit, designed in zip(names.limits(values), names.limits({}), strict=True):
            (violated, read), before = counts[limit.name], marked.get(limit.name, (0, 0))
            before = before if before[0] <= violated and before[1] <= read else (0, 0)  # a reload began the count anew
            low, high = (bound if isfinite(bound) else None for bound in (limit.low, limit.high))
            figures = violated, read, violated - before[0], read - before[1]
            limits.append(
                LimitStatus(limit.name, limit.probability, *figures, low, high, limit != designed, limit.name in active)
            )
        return limits

    def _counts(self) -> Counts:
        pairs = zip(self._daemon.tally.limits, self._daemon.tally.verdicts, strict=True)
        return {limit.name: (counts[True], counts[True] + counts[False]) for limit, counts in pairs}

    def _percentiles(self) -> Percentiles | None:
        latency = self._daemon.tally.latency
        if latency.count and monotonic() >= self._latency_due:
            self._latency_due = monotonic() + PERCENTILE_SECONDS
            self._latency = Percentiles(latency.percentile(50), latency.percentile(99), latency.longest)
            self._histogram = Histogram(*latency.histogram(BINS_PER_DECADE))
        return self._latency


def _as_text(path: Path | str) -> str:
    """Return a path as valid text, which a file's name need not be."""
    return str(path).encode(errors="replace").decode()


def _row(step: Step, measured: list[str], inputs: list[str]) -> list[float]:
    readings = [nan if (value := step.measured.get(name)) is None else value for name in measured]
    return [*readings, *(step.inputs[name] for name in inputs)]


def _brief(step: Step, measured: list[str], inputs: list[str]) -> Step:
    """Return the step without what only a log needs. A plant may send hundreds of signals that are not used."""
    return replace(
        step,
        measured={name: step.measured.get(name) for name in measured},
        applied={name: step.applied.get(name) for name in inputs},
        held={name: step.held[name] for name in inputs if name in step.held},
        age={name: step.age[name] for name in measured if name in step.age},
        parameters={},
        checkpoint=None,
    )
