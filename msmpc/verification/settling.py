"""Judging whether a trial settled at its set-points, and if not, why."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, get_args

import numpy as np

from controller.arrays import Vector
from controller.assess.steady import at_bound, best_steady_state
from controller.problem.limits import chance_limits
from controller.problem.tables import Problem
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.design import Design, tightening_profile
from controller.synthesis.limits import limit_coefficients
from controller.synthesis.switching import Switching
from msmpc.verification.loop import History
from msmpc.verification.yardsticks import linear_near, memory_steps, noise_deviation, robust_deviation

SHORTEST, SHORTEST_HORIZONS = 100, 5  # steps for which the parameters must stay the same; the last third is judged
CLOSE = 0.05  # of an output's standard deviation in the log: a smaller error is no miss, however quiet the loop
SLACK = 1.5  # times the error of the best steady state; a finite horizon strikes a slightly different balance
SWING = 5.0  # times the noise's standard deviation
WANDER = 2.0  # times the standard deviation that the noise gives an output in the linear loop
SHRINKING = 0.95  # an error that shrinks to less than this share within the judged steps is still settling

# Why a set-point cannot be met, or why the problem prefers something else.
Obstacle = Literal["limit", "input_bound", "input_cost", "other_setpoints"]
# Why a set-point was missed that could be met.
MissCause = Literal[
    "unstable", "no_control", "sensor", "actuator", "oscillation", "slow", "wrong_way", "not_offset_free", "offset"
]
OBSTACLES = get_args(Obstacle)


@dataclass(frozen=True)
class Settled:
    """Where an output ended, relative to its set-point."""

    error: float  # the output less its set-point; for an oscillation, its standard deviation
    cause: Obstacle | MissCause | None  # None: the set-point is met

    @property
    def severity(self) -> tuple[int, float]:
        rank = 0 if self.cause is None else 1 if self.cause in OBSTACLES else 2 if self.cause == "slow" else 3
        return rank, abs(self.error)


def settled(design: Design, history: History, wander: Vector) -> dict[str, Settled]:
    """Return the worst that each tracked output did in the stretches that are long enough to judge.

    ``wander`` is each output's standard deviation in a sound loop, which for a calm one is far above its noise.
    """
    steps, worst = len(history.outputs), dict[str, Settled]()
    changes = (
        np.flatnonzero(np.diff(np.nan_to_num(list(history.parameters.values())).reshape(-1, steps)).any(axis=0)) + 1
    )
    for first, end in pairwise([0, *changes.tolist(), steps]):
        if end - first >= min(max(SHORTEST, SHORTEST_HORIZONS * memory_steps(design)), max(SHORTEST, steps)):
            for name, found in _Window(design, history, slice(end - (end - first) // 3, end), wander).judge().items():
                # More steps would not help a stretch that the next change ends.
                if found.cause != "slow" or end == steps:
                    worst[name] = max(worst.get(name, found), found, key=lambda one: one.severity)
    return worst


class _Window:
    """The end of a stretch with fixed parameters. Medians and quartiles describe it, so that one upset does not."""

    def __init__(self, design: Design, history: History, rows: slice, wander: Vector) -> None:
        self._design, self._history, self._rows = design, history, rows
        self._problem: Problem = history.problem_at(rows.start)
        self._weights = tracking_weights(self._problem)
        self._aims = np.array([output.setpoint or 0.0 for output in self._problem.outputs.values()])
        self._outputs, self._inputs = history.outputs[rows], history.inputs[rows]
        self._level, self._used = np.median(self._outputs, axis=0), self._inputs.mean(axis=0)
        self._deviation = robust_deviation(self._outputs)
        self._local = linear_near(design, self._level, self._used)
        noise = np.array([noise_deviation(self._local, normal) for normal in np.eye(len(self._aims))])
        close = CLOSE * design.identified.outputs.std
        self._ripple = Switching(design.problem, self._local.identified).ripple * design.identified.outputs.std
        self._swinging = (
            self._deviation > np.max([SWING * noise, WANDER * wander, 2 * close], axis=0) + 2 * self._ripple
        )
        self._tolerance = np.max([close, WANDER * wander, 2 * np.clip(self._deviation, noise, SWING * noise)], axis=0)
        self._tolerance += self._ripple / 2  # the median of a ripple is not its mean

    def judge(self) -> dict[str, Settled]:
        errors, causes = self._level - self._aims, dict[str, Settled]()
        off = (np.abs(errors) > self._tolerance) & (self._weights > 0)
        missed, obstacle = self._compared_with_best(errors) if off.any() else (off, None)
        for i, name in enumerate(self._problem.outputs):
            if not self._weights[i]:
                continue
            cause = self._cause_of_miss(i) if missed[i] or self._swinging[i] else obstacle if off[i] else None
            causes[name] = Settled(float(self._deviation[i] if cause == "oscillation" else errors[i]), cause)
        return causes

    def _compared_with_best(self, errors: Vector) -> tuple[np.ndarray, Obstacle]:
        """Return the outputs that the best steady state serves clearly better, and what keeps it off the set-points."""
        problem, backoffs = self._problem, self._backoffs()
        outputs, inputs = best_steady_state(problem, self._local.identified, self._level, self._used, backoffs)
        best, tracked = np.abs(outputs - self._aims), self._weights > 0
        missed = tracked & (np.abs(errors) > SLACK * best + self._tolerance)
        traded = (tracked & (best > np.abs(errors) + self._tolerance)).any()
        missed &= not traded or self._weights @ errors**2 > SLACK**2 * self._weights @ best**2
        totals = limit_coefficients(problem) @ outputs
        for limit, total, backoff in zip(chance_limits(problem), totals, backoffs, strict=True):
            if any(bound - sign * total <= 1.01 * backoff for sign, bound in limit.sides):
                return missed, "limit"
        if at_bound(problem, inputs):
            return missed | (tracked & self._went_wrong_way()), "input_bound"
        costly = any(signal.weight or signal.price for signal in problem.inputs.values())
        return missed, "input_cost" if costly else "other_setpoints"

    def _cause_of_miss(self, i: int) -> MissCause:
        history, rows = self._history, self._rows
        statuses = history.statuses[rows]
        if statuses.count("optimal") + statuses.count("softened") < len(statuses) / 2:
            return "no_control"
        if np.median(np.nan_to_num(np.abs(history.readings[rows, i] - self._outputs[:, i]))) > self._tolerance[i] / 2:
            return "sensor"
        unheeded = np.abs(np.median(history.commands[rows] - self._inputs, axis=0))
        if (unheeded > CLOSE * self._design.identified.drives.std[: len(unheeded)]).any():
            return "actuator"
        errors = self._outputs[:, i] - self._aims[i]
        early, late = (np.sqrt(np.mean(half**2)) for half in np.array_split(errors, 2))
        if self._swinging[i] and np.abs(np.median(errors)) < 2 * self._deviation[i] and late > early / 2:
            return "oscillation"
        if late < SHRINKING * early:
            return "slow"
        usual = np.median(self._inputs, axis=0)  # probes of the sensor take an input off its bound now and then
        if at_bound(self._problem, usual) and self._went_wrong_way():
            return "wrong_way"
        return "offset" if self._problem.control.offset_free else "not_offset_free"

    def _backoffs(self) -> list[float]:
        """Return the distance from each limit within which the limit may be what holds an output back."""
        leeways, margins = (
            1.5 * np.abs(limit_coefficients(self._problem)) @ (self._tolerance + self._ripple),
            self._history.margins,
        )
        return [
            float(taken.total.max() + margins.get(taken.limit.name, 0.0) + leeway)
            for taken, leeway in zip(tightening_profile(self._local), leeways, strict=True)
        ]

    def _went_wrong_way(self) -> bool:
        """Return whether the loop ended further from these set-points than the plant began."""
        began = np.abs(self._history.start - self._aims) + self._tolerance + self._design.identified.outputs.std / 2
        return bool(self._weights @ (self._level - self._aims) ** 2 > self._weights @ began**2)
