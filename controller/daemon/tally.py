"""Totals of a run of any length, in fixed memory."""

from collections import Counter
from collections.abc import Sequence

from controller.problem.limits import ChanceLimit
from controller.runlog import Step
from controller.wording import counted
from protocol.process.durations import Durations
from protocol.wire.drops import describe_drops


class Tally:
    """Counts the statuses, latencies and violations of a run."""

    def __init__(self, limits: Sequence[ChanceLimit], budget: float) -> None:
        self.limits, self.budget = limits, budget
        self.steps = self.missed = self.tracked = self.reloads = 0
        self.statuses: Counter[str] = Counter()
        self.verdicts = [Counter[bool | None]() for _ in limits]  # by limit: steps violated (True), kept, or not judged
        self.changed: set[str] = set()  # parameters that have not always been the design's
        self.latency, self.solve = Durations(), Durations()
        self.last: Step | None = None

    def add(self, step: Step, violated: Sequence[bool | None]) -> None:
        """Count a step. ``violated`` has an entry for each limit, which is None where it could not be judged."""
        self.last = step
        self.steps += 1
        self.missed += step.missed
        self.tracked += step.mode == "track"
        self.statuses[step.status] += 1
        self.latency.add(step.latency_s)
        self.solve.add(step.solve_s)
        for counts, verdict in zip(self.verdicts, violated, strict=True):
            counts[verdict] += 1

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
