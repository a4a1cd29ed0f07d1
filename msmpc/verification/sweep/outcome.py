"""Judging the trials with a fault beside the same trials, with the same noise, without it."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Mask, Matrix, Vector
from controller.assess.excursions import FAR, noise_level
from controller.assess.intervals import run_interval
from controller.problem.limits import chance_limits
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.limits import limit_coefficients
from msmpc.verification.loop import History
from msmpc.verification.settling import SHORTEST, SHRINKING, settled
from msmpc.verification.stress.response import REST_BAND
from msmpc.verification.sweep.scenario import Scenario
from msmpc.verification.trial import beyond_limits
from msmpc.verification.verdict import MOST_SAFE
from msmpc.verification.yardsticks import memory_steps

# Times a signal's own standard deviation. A plan that is four steps old lets a random walk go twice as far as a fresh
# one, and a cycle of an on/off input differs from itself in another phase by √2 times; neither is a failure.
_RESTLESS = 3.0
_APPROACHING = 0.5  # the share of an offset that counts while it shrinks, since the loop is then only slow

SweepOutcome = Literal[
    "holds", "diverged", "shut_down", "no_control", "oscillation", "offset", "excursion", "violations"
]


class SweepPoint(Struct):
    """What the loop did with one amount of the fault."""

    amount: float  # seconds of delay, a factor on the gain, or a share of lost commands
    outcome: SweepOutcome
    subject: str | None  # the signal or the limit that failed
    unrest: float  # of the signal that settled worst, where 1 is the most that holds
    uncontrolled: float  # the share of steps on the safe input or the plant's own controller
    violated: float  # the largest share of judged steps beyond a limit
    rms_errors: dict[str, float]  # over all steps, by tracked output


class Baseline:
    """The trials without the fault. A fault is blamed only for what is worse than in them."""

    def __init__(self, scenario: Scenario, histories: Sequence[History]) -> None:
        self._scenario, self._histories, self._design = scenario, histories, scenario.campaign.design
        problem = self._design.problem
        self._tracked, self._names = tracking_weights(problem) > 0, [*problem.outputs, *problem.inputs]
        # An output with neither a set-point nor a limit may go where it likes.
        self._watched = np.r_[self._tracked | limit_coefficients(problem).any(axis=0), [True] * len(problem.inputs)]
        self._windows = _settled_windows(histories[0])

    def own_point(self, amount: float) -> SweepPoint:
        """Judge these trials themselves, which must at least stay in control and settle."""
        point, campaign = self.judge(amount, self._histories), self._scenario.campaign
        if point.outcome != "holds":
            return point
        if sum(history.safe_steps for history in self._histories) > MOST_SAFE * campaign.steps * len(self._histories):
            point.outcome = "no_control"
        for name, found in settled(self._design, self._histories[0], campaign.wander[: len(self._tracked)]).items():
            if found.cause in ("oscillation", "wrong_way"):
                point.outcome, point.subject = "oscillation" if found.cause == "oscillation" else "offset", name
        return point

    def judge(self, amount: float, histories: Sequence[History], gain: float = 1.0) -> SweepPoint:
        """Judge the same trials with a fault. Where it lowers the ``gain``, the inputs must move further."""
        if any(len(history.statuses) < self._scenario.campaign.steps for history in histories):
            return SweepPoint(amount, "diverged", None, np.inf, np.nan, np.nan, {})
        uncontrolled, unrest = _uncontrolled(histories), self._unrest(histories, min(gain, 1.0))
        kind, signal = np.unravel_index(np.argmax(unrest), unrest.shape)
        limits = list(self._limits(histories))
        failures: list[tuple[bool, SweepOutcome, str | None]] = [
            (any("shut_down" in history.events for history in histories), "shut_down", None),
            (uncontrolled > _uncontrolled(self._histories) + MOST_SAFE, "no_control", None),
            (unrest.max() > 1, "offset" if kind else "oscillation", self._names[signal]),
            *((outcome != "holds", outcome, name) for name, _, outcome in limits),
        ]
        _, outcome, subject = next((one for one in failures if one[0]), (False, "holds", None))
        errors = np.vstack([history.outputs - _setpoints(history) for history in histories])
        rms = zip(self._names, np.sqrt(np.mean(errors**2, axis=0)).tolist(), strict=False)
        violated = max((share for _, share, _ in limits), default=0.0)
        tracked = {name: error for name, error in rms if name in self._scenario.campaign.setpoints}
        return SweepPoint(amount, outcome, subject, float(unrest.max()), uncontrolled, violated, tracked)

    def _unrest(self, histories: Sequence[History], input_scale: float) -> Matrix:
        """Return how far each signal swings, and below that how far it is off its set-point, over what is allowed."""
        count, variances, offsets, own = len(self._tracked), [], [], []
        for faulty, sound in zip(histories, self._histories, strict=True):
            before = np.hstack([sound.outputs, sound.commands])
            after, aims = np.hstack([faulty.outputs, input_scale * faulty.commands]), _setpoints(sound)
            for rows in self._windows:
                length = rows.stop - rows.start
                early, late = (_offset(half) for half in np.array_split(after[rows, :count] - aims[rows], 2))
                counted = self._tracked * np.where(late > SHRINKING * early, 1.0, _APPROACHING)
                added = (late - _offset(before[rows, :count] - aims[rows])).clip(0.0)
                variances.append(length * np.var(after[rows] - before[rows], axis=0))
                offsets.append(length * (counted * added) ** 2)
                own.append(length * np.var(before[rows], axis=0))
        steps = len(histories) * sum(rows.stop - rows.start for rows in self._windows)
        swing, offset, usual = (np.sqrt(np.sum(parts, axis=0) / steps) for parts in (variances, offsets, own))
        found, first = self._design.identified, self._histories[0]
        scales = np.r_[found.outputs.std, found.drives.std[: first.commands.shape[1]]]
        moved = np.maximum(np.ptp(np.hstack([first.outputs, first.commands]), axis=0), REST_BAND * scales)
        allowed = np.where(self._watched, np.maximum(REST_BAND * moved, _RESTLESS * usual), np.inf)
        return np.array([swing, np.r_[offset, np.zeros(len(swing) - count)]]) / allowed

    def _limits(self, histories: Sequence[History]) -> Iterator[tuple[str, float, SweepOutcome]]:
        """Yield each limit's name, its share of violations, and whether ``report`` would call that poor."""
        judged, memory = self._judged_steps(), memory_steps(self._design)
        distances = [
            np.hstack([beyond_limits(history)[:, judged] for history in group])
            for group in (histories, self._histories)
        ]
        totals = limit_coefficients(self._design.problem) @ self._histories[0].outputs.T
        for limit, total, after, before in zip(chance_limits(self._design.problem), totals, *distances, strict=True):
            explained = max(FAR * noise_level(total, memory), REST_BAND * np.ptp(total))
            often = run_interval(after > 0, memory)[0] > max(1 - limit.probability, np.mean(before > 0))
            # A late loop repeats an excursion a little later, as at a start beyond the limit.
            own = sliding_window_view(np.pad(before.clip(0.0), memory), 2 * memory + 1).max(axis=1)
            far = bool(np.any(after > explained + own))
            yield limit.name, float(np.mean(after > 0)), "excursion" if far else "violations" if often else "holds"

    def _judged_steps(self) -> Mask:
        judged = np.full(self._scenario.campaign.steps, not self._scenario.added_steps)
        for rows in self._windows:
            judged[rows] = True
        return judged


def _settled_windows(history: History) -> list[slice]:
    """Return the second half of each stretch in which the set-points and the other parameters stay the same."""
    steps = len(history.outputs)
    values = np.nan_to_num(list(history.parameters.values())).reshape(len(history.parameters), steps)
    edges = [0, *(np.flatnonzero(np.diff(values).any(axis=0)) + 1).tolist(), steps]
    # Where they change all the time, nothing ever settles, and the whole trial is compared.
    stretches = [(first, end) for first, end in pairwise(edges) if end - first >= SHORTEST] or [(0, steps)]
    return [slice((first + end) // 2, end) for first, end in stretches]


def _offset(errors: Matrix) -> Vector:
    return np.abs(errors.sum(axis=0)) / max(len(errors), 1)


def _setpoints(history: History) -> Matrix:
    steps = len(history.outputs)
    return np.transpose([np.broadcast_to(history.value(name, "setpoint"), steps) for name in history.problem.outputs])


def _uncontrolled(histories: Sequence[History]) -> float:
    return float(np.mean([(one.safe_steps + one.own_steps) / max(len(one.statuses), 1) for one in histories]))
