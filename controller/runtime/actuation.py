"""The inputs' side of a step: what acted on the plant, and what is sent to it, with or without a fresh plan."""

from collections.abc import Mapping
from math import nan

import numpy as np

from controller.arrays import Matrix
from controller.core.decision import Cause, Decision, Status
from controller.problem.input_set import input_bounds
from controller.runtime.confine import Confinement
from controller.runtime.credible import ABSURD
from controller.synthesis.design import Design

FALLBACK_STEPS = 5  # for which the last good plan is trusted
FOLLOWED_STEPS = 3  # for which a plant that hears nothing is taken to follow the last plan


class Actuation:
    """In the user's units."""

    def __init__(self, design: Design, shadow: bool) -> None:
        self._names, self._horizon, self._shadow = list(design.problem.inputs), design.horizon, shadow
        self.confinement = Confinement(design.problem, design.horizon)
        count, logged = len(self._names), design.identified.drives
        low, high = input_bounds(design.problem)
        beyond = ABSURD * logged.spread[:count]
        credible = np.minimum(low, logged.low[:count]) - beyond, np.maximum(high, logged.high[:count]) + beyond
        self._credible = list(zip(self._names, *(bound.tolist() for bound in credible), strict=True))
        self.reset()

    def reset(self) -> None:
        self.acted = self.previous = self.confinement.safe  # over the last period; and the allowed input nearest that
        self._sent = [[value] for value in self.confinement.safe]  # the last plan, by input
        self._good: list[list[float]] = []  # the last one that came from the solver
        self._age = 0

    def hear(self, applied: Mapping[str, float], steps: int) -> None:
        """Take the input that the plant reports ``steps`` after the last report, or else the one it likely applied."""
        acted: list[float] = []
        for name, low, high in self._credible:
            value = applied.get(name, nan)
            acted.append(value if low <= value <= high else self._presumed(len(acted), steps - 1))
        self.acted, self.previous = acted, self.confinement.project(acted)
        self._age += steps

    def unreported(self, steps: int) -> Matrix:
        """A guess of the inputs before each of the samples that were lost since the last report."""
        places = range(len(self._names))
        followed = [[self._presumed(place, ahead) for place in places] for ahead in range(FOLLOWED_STEPS + 1)]
        return np.array([*followed, *[self.acted] * steps][: steps - 1])

    def follow(self, plan: Matrix, status: Status) -> Decision:
        """Send the solver's plan, which is (inputs, horizon)."""
        rows = self.confinement.confine(plan, self.previous)
        return self.fall_back("failed") if rows is None else self.accept(rows, status)

    def accept(self, rows: list[list[float]], status: Status) -> Decision:
        """Send a plan of the solver's that has been confined."""
        self._good, self._age = rows, 0
        return self._decision(rows, status, None)

    def fall_back(self, cause: Cause) -> Decision:
        """Send what is left of the last good plan, or the safe input once that is too old."""
        age = self._age
        if self._good and age <= min(FALLBACK_STEPS, self._horizon - 1):
            shifted = np.array([row[age:] + row[-1:] * age for row in self._good])
            rows = self.confinement.confine(shifted, self.previous)
            if rows is not None:
                return self._decision(rows, "fallback", cause)
        return self.go_safe(cause)

    def go_safe(self, cause: Cause) -> Decision:
        self._good = []
        return self._decision([[value] * self._horizon for value in self.confinement.safe], "safe", cause)

    def _presumed(self, place: int, ahead: int) -> float:
        if self._shadow:  # nothing that is decided here reaches the plant
            return self.acted[place]
        row = self._sent[place]
        return row[ahead] if ahead < min(len(row), FOLLOWED_STEPS + 1) else self.confinement.safe[place]

    def _decision(self, rows: list[list[float]], status: Status, cause: Cause | None) -> Decision:
        self._sent = rows
        inputs, plan = {}, {}
        for name, row in zip(self._names, rows, strict=True):
            inputs[name], plan[name] = row[0], row[1:]
        return Decision(inputs, plan, status, cause)
