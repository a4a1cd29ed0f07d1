"""Totals of a run of any length, in fixed memory."""

from collections import Counter
from collections.abc import Sequence

from msgspec import Struct

from controller.problem.limits import ChanceLimit
from controller.runlog import Step
from controller.runlog.causes import PREDICATES, latency_cause, worst_stall
from controller.wording import counted, duration
from protocol.process.durations import Durations
from protocol.wire.drops import describe_drops

SLOWEST_STEPS = 10


class SlowStep(Struct):
    """One of a run's slowest steps. ``waited_s`` is how long its sample waited for a controller that was stalled."""

    n: int
    k: int
    t: float
    status: str
    latency_s: float
    decode_s: float
    filter_s: float
    solve_s: float
    send_s: float
    waited_s: float
    cause: str  # of most of the wait and the latency
    text: str  # the cause in words


class Tally:
    """Counts the statuses, latencies and violations of a run."""

    def __init__(self, limits: Sequence[ChanceLimit], budget: float) -> None:
        self.limits, self.budget = limits, budget
        self.steps = self.missed = self.tracked = self.reloads = 0
        self.statuses: Counter[str] = Counter()
        self.verdicts = [Counter[bool | None]() for _ in limits]  # by limit: steps violated (True), kept, or not judged
        self.changed: set[str] = set()  # parameters that have not always been the design's
        self.latency, self.solve = Durations(), Durations()
        self.slowest: list[SlowStep] = []  # by wait and latency together, slowest first; replaced and never changed
        self._slow_from = 0.0
        self.last: Step | None = None

    def add(self, step: Step, violated: Sequence[bool | None], overdue: float = 0.0) -> None:
        """Count a step, whose sample came ``overdue`` seconds late.

        ``violated`` has an entry for each limit, which is None where it could not be judged.
        """
        self.last = step
        self.steps += 1
        self.missed += step.missed
        self.tracked += step.mode == "track"
        self.statuses[step.status] += 1
        self.latency.add(step.latency_s)
        self.solve.add(step.solve_s)
        for counts, verdict in zip(self.verdicts, violated, strict=True):
            counts[verdict] += 1
        if step.latency_s + overdue > self._slow_from:
            self._rank(step, overdue)

    def change_design(self, limits: Sequence[ChanceLimit], budget: float) -> None:
        """Switch to a new design's limits. One that the old design had too goes on counting."""
        counts = {(limit.name, limit.probability): c for limit, c in zip(self.limits, self.verdicts, strict=True)}
        self.limits, self.budget, self.reloads = limits, budget, self.reloads + 1
        self.verdicts = [counts.get((limit.name, limit.probability), Counter()) for limit in limits]

    def summary(self, dropped: dict[str, int]) -> str:
        """Return the lines that `run` prints as it ends."""
        if self.last is None:
            return f"summary: 0 steps; dropped messages: {describe_drops(dropped)}"
        statuses = ", ".join(f"{count} {status}" for status, count in self.statuses.most_common())
        statuses += f"; {self.tracked} of them in track" * bool(self.tracked)
        statuses += f"; {counted(self.reloads, 'reload')}" * bool(self.reloads)
        lines = [
            f"summary: {self.steps} steps: {statuses}",
            f"  latency: {self.latency}; budget {self.budget * 1e3:g} ms, missed {self.missed} times",
            f"  solve: {self.solve}",
        ]
        lines += [
            f"  slowest: step {slow.k}, {duration(slow.waited_s + slow.latency_s)}; {slow.text}"
            for slow in self.slowest[:1]
        ]
        for limit, counts in zip(self.limits, self.verdicts, strict=True):
            judged = counts[True] + counts[False]
            keys = ["max" if sign > 0 else "min" for sign, _ in limit.sides]
            moved = any(f"{name}.{key}" in self.changed for name in limit.coefficients for key in keys)
            name = limit.name + " (as changed while running)" * (moved and len(limit.coefficients) == 1)
            share = f"violated on {counts[True] / judged:.1%} of steps" if judged else "judged at no step"
            share += f" ({judged} judged)" * (0 < judged < self.steps)
            lines.append(f"  {name}: {share}; promised at most {1 - limit.probability:.1%}")
        lines += ["  shutdown: latched until `msmpc set --mode auto`"] * self.last.shutdown
        return "\n".join(
            [*lines, f"  model health: {self.last.health}", f"  dropped messages: {describe_drops(dropped)}"]
        )

    def _rank(self, step: Step, overdue: float) -> None:
        """Put a step among the slowest, if it belongs there."""
        waited, cause = worst_stall(step, step.received_s - overdue, step.received_s)
        if waited + step.latency_s <= self._slow_from:
            return
        cause = cause if waited > step.latency_s else latency_cause(step)
        text = f"the controller {PREDICATES[cause]}" if cause in PREDICATES else "the cause is not known"
        times = step.latency_s, step.decode_s, step.filter_s, step.solve_s, step.send_s, waited
        ranked = [*self.slowest, SlowStep(step.n, step.k, step.t, step.status, *times, cause, text)]
        self.slowest = sorted(ranked, key=lambda slow: -slow.waited_s - slow.latency_s)[:SLOWEST_STEPS]
        if len(self.slowest) == SLOWEST_STEPS:
            self._slow_from = self.slowest[-1].waited_s + self.slowest[-1].latency_s
