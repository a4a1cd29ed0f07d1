"""The stress trials on one plant of the tolerance. One loop goes through them in turn, until one fails."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import ceil
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix, Vector
from controller.assess.plants import AlteredPlant, unseen_steps
from controller.problem.tables import Problem
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.effects import dead_time
from msmpc.verification.campaign import Campaign
from msmpc.verification.drawn import starting_outputs
from msmpc.verification.grades import Verdict
from msmpc.verification.loop import fresh_controller
from msmpc.verification.stress.goals import Goals
from msmpc.verification.stress.response import REST_BAND, Ending, SettlingRule, count_swings, follow
from msmpc.verification.stress.upsets import Push, Upsets, growth, input_responses, limit_pushes
from msmpc.verification.yardsticks import REACTION, linear_near, reachable_range
from plant_sim.spec import bounds

_STEPS = 4500  # the usual length of a response, times the number of plants
_SLOWER = 10  # times as long as a set-point step, at most, to remove most of a load's effect
_FAINT = 1e-3  # of the log's noise: enough that no reading repeats, which would look like a frozen sensor
_STILL = 0.01  # of a signal's standard deviation in the log
_FAR = 5.0  # of the same, beyond its limits and its rest, at which an overload of a plant that never levels off ends

StressKind = Literal["start", "setpoint", "load", "overload", "rest"]
StressOutcome = Ending | Literal["wrong_way", "no_recovery"]
_VERDICTS: dict[StressOutcome, Verdict] = {  # any other outcome fails
    "settled": "pass",
    "approaching": "pass",
    "sluggish": "undecided",
    "ringing": "undecided",
}
T = TypeVar("T")


class StressTrial(Struct):
    """A start, a set-point step, or a load and its removal, as ``verify --json`` prints it."""

    kind: StressKind
    subject: str | None  # the output whose set-point steps, or the way in which a load pushes, such as "T up"
    setpoint: float | None  # to which it steps
    beyond_limit: bool  # whether that is beyond a limit of its output, which then rides the limit
    gains: dict[str, float]  # the factor on each input's effect
    delay: float  # added, in seconds
    steps: int
    outcome: StressOutcome
    verdict: Verdict


def run_stress(campaign: Campaign, number: int) -> list[StressTrial]:
    """Run the stress trials of one corner. Corner 0 is the model itself, which alone gets the overloads."""
    corner, design, trials = campaign.corners[number], campaign.design, []
    gains = dict(zip(design.problem.inputs, corner.gains.round(6).tolist(), strict=True))
    loop = _StressLoop(campaign, number)
    where, before = (gains, round(corner.delay * design.period, 12)), 0
    for kind, subject, setpoint, outcome in loop.trials():
        verdict = _VERDICTS.get(outcome, "fail")
        if before or not number:  # every loop first comes to rest on the model, which is reported once
            upset = kind, subject, setpoint, _is_beyond_limit(design.problem, subject, setpoint)
            trials.append(StressTrial(*upset, *where, loop.steps - before, outcome, verdict))
        if verdict == "fail":
            break
        before = loop.steps
    return trials


def _is_beyond_limit(problem: Problem, name: str | None, setpoint: float | None) -> bool:
    if name is None or setpoint is None:
        return False
    low, high = bounds(problem.outputs[name].min, problem.outputs[name].max)
    return not low <= setpoint <= high


class _StressLoop:
    """One closed loop, which comes to rest on the model and then meets a corner's upsets."""

    def __init__(self, campaign: Campaign, number: int) -> None:
        self._design = design = campaign.stressed_design
        self._number, self._corners, problem = number, campaign.corners, design.problem
        self._controller = fresh_controller(campaign, stressed=True)
        start = starting_outputs(design, campaign.setpoints)
        self._plant = AlteredPlant(design, _FAINT, campaign.seed_of(number), start)
        self._first_aims = self._aims = np.array([campaign.setpoints.get(name, 0.0) for name in problem.outputs])
        self._tracked = np.flatnonzero(tracking_weights(problem)).tolist()
        self.steps = 0

        found, count = design.identified, len(problem.inputs)
        # An output with neither a set-point nor a limit may go where it likes.
        watched = np.any([tracking_weights(problem), *(push.normal for push in limit_pushes(design))], axis=0)
        floors = _STILL * np.r_[np.where(watched, found.outputs.std, np.inf), found.drives.std[:count]]
        late = max(dead_time(found, count), found.delays[:, :count].max()) + self._corners[number].delay
        shortest = max(3 * ceil(late + REACTION + unseen_steps(design)), 2 * design.horizon)
        usual = max(_STEPS // len(self._corners), 4 * shortest)
        own = input_responses(linear_near(design, self._plant.outputs, self._plant.inputs))
        own = own.reshape(len(own), -1)
        own_swings = 2 * count_swings(own, REST_BAND * np.ptp(own, axis=0).clip(1e-3 * np.ptp(own)))
        self._rule = SettlingRule(shortest, usual, own_swings, floors, campaign.wander, len(problem.outputs))

    def trials(self) -> Iterator[tuple[StressKind, str | None, float | None, StressOutcome]]:
        """Run one trial after another, and yield each one's kind, subject, set-point and outcome."""
        design, corner = self._design, self._corners[self._number]
        yield "start", None, None, self._come_to_rest()

        self._plant.alter(corner.gains, corner.delay)
        self._upsets = Upsets(design, self._plant, corner)
        self._goals = Goals(design, self._plant.outputs, self._plant.inputs)
        longest = 0
        for output in self._share(self._tracked, 1):
            before = self.steps
            for trial in self._steps(output):
                longest, before = max(longest, self.steps - before), self.steps
                yield trial
        pushes = self._upsets.pushes()
        for push in self._share(pushes, 2 if len(design.problem.inputs) == 1 else 1):
            if (np.abs(self._upsets.load(push)) > _STILL).any():
                yield "load", push.name, None, self._load(push, _SLOWER * longest or None)
        for push in pushes if not self._number and growth(design) == 1 else ():
            yield "overload", push.name, None, self._overload(push)
        yield "rest", None, None, self._come_to_rest()

    def _share(self, items: Sequence[T], least: int) -> list[T]:
        """Return this corner's items, so that each corner has at least ``least`` and every item is tried on one."""
        count = min(max(least, ceil(len(items) / len(self._corners))), len(items))
        # The corners come in pairs, without and with the delay, so each pair starts one item further on.
        first = self._number * count + (self._number // 2 if count == least else 0)
        return [items[(first + place) % len(items)] for place in range(count)]

    def _come_to_rest(self) -> StressOutcome:
        """Follow the loop for long with no upset, so that a small or slowly growing oscillation shows too."""
        return self._follow(lambda *_: 0.0, replace(self._rule, usual=3 * self._rule.usual))

    def _steps(self, output: int) -> Iterator[tuple[StressKind, str, float, StressOutcome]]:
        """Step a set-point up, down and back. The first step meets a fresh controller, as in commissioning."""
        name, aims = list(self._design.problem.outputs)[output], self._upsets.setpoints(output)
        for place, aim in enumerate(aims):
            if not place:
                self._controller.reset()
            self._aims = np.where(np.arange(len(self._aims)) == output, aim, self._first_aims)
            yield "setpoint" if place else "start", name, aim, self._endure()
        if aims:
            yield "setpoint", name, float(self._first_aims[output]), self._recover()

    def _load(self, push: Push, due: int | None) -> StressOutcome:
        self._plant.load = self._upsets.load(push)
        if (ending := self._endure(due)) not in _VERDICTS:
            return ending
        recovery = self._recover()
        return ending if _VERDICTS.get(recovery) == "pass" else recovery

    def _overload(self, push: Push) -> StressOutcome:
        """Try an overload. The inputs go the wrong way if the plant would be better off with them left alone."""
        upsets, count = self._upsets, len(self._aims)
        self._plant.load = load = upsets.overload(push)
        if (signals := self._while_overloaded(push)) is None:
            return "no_recovery"
        answer = signals[-(len(signals) // 3) :, count:].mean(axis=0)
        if self._goals.is_worse(upsets.heading(answer, load), upsets.heading(upsets.inputs, load), self._aims):
            return "wrong_way"
        # Any recovery will do, since nothing is promised for an overload. So swings count only if they go on.
        if (ending := self._recover()) == "oscillation":
            ending = self._recover()
        return "settled" if ending == "ringing" else ending if ending in _VERDICTS else "no_recovery"

    def _while_overloaded(self, push: Push) -> Matrix | None:
        """Return the signals until the outputs level off, or are far away if they never would."""
        scale, count, rule = self._design.identified.outputs.std, len(self._aims), self._rule
        near = max(float(push.normal @ self._upsets.outputs), -np.inf if push.bound is None else push.bound)
        far = near + _FAR * float(np.abs(push.normal) @ scale) if reachable_range(self._design) is None else np.inf
        signals = self._run(rule.shortest)
        while signals is not None and len(signals) < rule.usual and push.normal @ signals[-1, :count] < far:
            bands = np.maximum(REST_BAND * np.ptp(signals, axis=0), rule.floors)
            if (np.ptp(signals[-(len(signals) // 3) :], axis=0) <= bands).all():
                break
            more = self._run(REACTION)
            signals = None if more is None else np.vstack([signals, more])
        return signals

    def _endure(self, due: int | None = None) -> Ending:
        """Follow the loop while a step or a load lasts."""
        attainable, rule = self._goals.meets(self._first_aims), replace(self._rule, due=due)
        return self._follow(lambda y, u: self._goals.miss_under_upset(y, u, self._aims, attainable), rule)

    def _recover(self) -> StressOutcome:
        """Take back the step or the load, and follow the loop to its first rest."""
        self._aims = self._first_aims
        self._plant.load = 0 * self._plant.load
        ending = self._follow(lambda y, _: self._goals.miss_after_return(y, self._aims), self._rule)
        return "no_recovery" if ending == "offset" else ending

    def _follow(self, miss: Callable[[Vector, Vector], float], rule: SettlingRule) -> Ending:
        return follow(self._run, lambda row: miss(*np.split(row, [len(self._aims)])), rule)

    def _run(self, steps: int) -> Matrix | None:
        """Return a row of outputs and inputs for each of so many more steps, or None if the plant runs away."""
        aims = dict(zip(self._design.problem.outputs, self._aims.tolist(), strict=True))
        signals = self._plant.run(self._controller, steps, {name: aims[name] for name in self._controller.setpoints})
        self.steps += len(signals)
        return signals if len(signals) == steps else None
