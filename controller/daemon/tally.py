"""Totals of a run of any length, in fixed memory."""

from collections import Counter
from collections.abc import Sequence

from controller.daemon.runlog import Step
from controller.problem.limits import ChanceLimit
from protocol.process.durations import Durations
from protocol.wire.drops import describe_drops


class Tally:
    def __init__(self, limits: Sequence[ChanceLimit], budget: float) -> None:
        self.limits, self.budget = limits, budget
        self.steps = self.missed = 0
        self.statuses: Counter[str] = Counter()
        self.verdicts = [Counter[bool | None]() for _ in limits]  # by limit: steps violated (True), kept, or unread
        self.latency, self.solve = Durations(), Durations()
        self.last: Step | None = None

    def add(self, step: Step, violated: Sequence[bool | None]) -> None:
        self.last = step
        self.steps += 1
        self.missed += step.missed
        self.statuses[step.status] += 1
        self.latency.add(step.latency_s)
        self.solve.add(step.solve_s)
        for counts, verdict in zip(self.verdicts, violated, strict=True):
            counts[verdict] += 1

    def summary(self, dropped: dict[str, int]) -> str:
        if self.last is None:
            return f"summary: 0 steps; dropped messages: {describe_drops(dropped)}"
        statuses = ", ".join(f"{count} {status}" for status, count in self.statuses.most_common())
        lines = [
            f"summary: {self.steps} steps: {statuses}",
            f"  latency: {self.latency}; budget {self.budget * 1e3:g} ms, missed {self.missed} times",
            f"  solve: {self.solve}",
        ]
        for limit, counts in zip(self.limits, self.verdicts, strict=True):
            share = counts[True] / max(counts[True] + counts[False], 1)
            lines.append(
                f"  {limit.name}: violated on {share:.1%} of steps; promised at most {1 - limit.probability:.1%}"
            )
        return "\n".join(
            [*lines, f"  model health: {self.last.health}", f"  dropped messages: {describe_drops(dropped)}"]
        )
