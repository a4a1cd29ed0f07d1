"""The stress trials on one plant of the tolerance. One loop goes through them in turn, until one fails."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix, Vector
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.effects import dead_time
from msmpc.verify.campaign import Campaign
from msmpc.verify.loop import HOPELESS, fresh_controller
from msmpc.verify.stress.goals import Goals
from msmpc.verify.stress.plant import AlteredPlant
from msmpc.verify.stress.response import BAND, Ending, Patience, count_swings, follow
from msmpc.verify.stress.upsets import Side, Upsets, growth, limit_sides
from msmpc.verify.yardsticks import REACTION, reachable_range

SWINGS = 30  # beyond those of the plant itself: a loop that makes more has a damping ratio below 0.03
_STEPS = 4500  # the usual length of a response, times the number of plants
_STILL = 0.01  # of a signal's standard deviation in the log
_FAR = 5.0  # of the same, beyond its limits and its rest, at which an overload of a plant that never levels off ends

Kind = Literal["start", "setpoint", "load", "overload", "rest"]
Outcome = Ending | Literal["wrong_way", "no_recovery"]
GOOD = ("settled", "approaching")
T = TypeVar("T")


class StressTrial(Struct):
    """One upset and the return from it, as ``verify --json`` prints it."""

    kind: Kind
    subject: str | None  # the output whose set-point steps, or the way in which a load pushes, such as "T up"
    gains: dict[str, float]  # the factor on each input's effect
    delay: float  # added, in seconds
    steps: int
    outcome: Outcome
    verdict: Literal["pass", "fail"]


def run_stress(campaign: Campaign, number: int) -> list[StressTrial]:
    """Try the corner of that number. The first is the model itself, which alone gets the overloads."""
    corner, design, trials = campaign.corners[number], campaign.design, []
    gains = dict(zip(design.problem.inputs, corner.gains.round(6).tolist(), strict=True))
    loop = _Loop(campaign, number)
    for kind, subject, trial in loop.trials():
        before, outcome = loop.steps, trial()
        where = gains, round(corner.delay * design.period, 12)
        if kind != "start" or not number:  # every loop starts alike, on the model
            verdict: Literal["pass", "fail"] = "pass" if outcome in GOOD else "fail"
            trials.append(StressTrial(kind, subject, *where, loop.steps - before, outcome, verdict))
        if outcome not in GOOD:
            break
    return trials


class _Loop:
    def __init__(self, campaign: Campaign, number: int) -> None:
        self._design = design = campaign.stressed_design
        self._number, self._corners, problem = number, campaign.corners, design.problem
        self._controller = fresh_controller(campaign, stressed=True)
        self._plant = AlteredPlant(design, campaign.setpoints, campaign.seed_of(number))
        self._first_aims = self._aims = np.array([campaign.setpoints.get(name, 0.0) for name in problem.outputs])
        self._tracked = np.flatnonzero(tracking_weights(problem)).tolist()
        self._unsent: dict[str, float] | None = dict(campaign.setpoints)
        self.steps = 0

        found, count = design.identified, len(problem.inputs)
        # An output with neither a set-point nor a limit may go where it likes.
        watched = np.any([tracking_weights(problem), *(side.normal for side in limit_sides(design))], axis=0)
        floors = _STILL * np.r_[np.where(watched, found.outputs.spread, np.inf), found.drives.spread[:count]]
        late = max(dead_time(found, count), found.delays[:, :count].max()) + self._corners[number].delay
        shortest = max(3 * ceil(late + REACTION), 2 * design.horizon)
        self._patience = Patience(shortest, max(_STEPS // len(self._corners), 4 * shortest), SWINGS, floors)

    def trials(self) -> Iterator[tuple[Kind, str | None, Callable[[], Outcome]]]:
        """Yield each trial's kind, its subject and the function that runs it. Run each before asking for the next."""
        design, corner, names = self._design, self._corners[self._number], list(self._design.problem.outputs)
        self._upsets = Upsets(design, self._plant, corner)
        ringing = self._upsets.responses.reshape(len(self._upsets.responses), -1)
        swings = SWINGS + 2 * count_swings(ringing, BAND * np.ptp(ringing, axis=0).clip(1e-3 * np.ptp(ringing)))
        self._patience = replace(self._patience, swings=swings)
        yield "start", None, self._come_to_rest

        self._plant.alter(corner)
        self._upsets = Upsets(design, self._plant, corner)
        self._goals = Goals(design, self._plant.outputs, self._plant.inputs)
        for output in self._share(self._tracked, 1):
            if aims := self._upsets.setpoints(output):
                yield "setpoint", names[output], partial(self._step, output, aims)
        sides = self._upsets.sides()
        for side in self._share(sides, 2 if len(design.problem.inputs) == 1 else 1):
            if (np.abs(self._upsets.load(side)) > _STILL).any():
                yield "load", side.name, partial(self._load, side)
        for side in sides if not self._number and growth(design) == 1 else ():
            yield "overload", side.name, partial(self._overload, side)
        yield "rest", None, self._come_to_rest

    def _share(self, items: Sequence[T], least: int) -> list[T]:
        """This plant's items, so that each has at least so many and every item is tried on some plant."""
        count = min(max(least, ceil(len(items) / len(self._corners))), len(items))
        # The corners come in pairs, without and with the delay, so each pair starts one item further on.
        first = self._number * count + (self._number // 2 if count == least else 0)
        return [items[(first + place) % len(items)] for place in range(count)]

    def _come_to_rest(self) -> Outcome:
        """With no upset beside it, a small or slowly growing oscillation shows too."""
        return self._follow(lambda *_: 0.0, replace(self._patience, usual=3 * self._patience.usual))

    def _step(self, output: int, aims: list[float]) -> Outcome:
        for aim in aims:
            self._aim_at(np.where(np.arange(len(self._aims)) == output, aim, self._first_aims))
            if (ending := self._endure()) not in GOOD:
                return ending
        return self._recover()

    def _load(self, side: Side) -> Outcome:
        self._plant.load = self._upsets.load(side)
        return self._recover() if (ending := self._endure()) in GOOD else ending

    def _overload(self, side: Side) -> Outcome:
        """An input goes the wrong way if the plant would be better off with all of them left where they were."""
        upsets, count = self._upsets, len(self._aims)
        self._plant.load = load = upsets.overload(side)
        if (signals := self._while_overloaded(side)) is None:
            return "no_recovery"
        answer = signals[-(len(signals) // 3) :, count:].mean(axis=0)
        if self._goals.is_worse(upsets.heading(answer, load), upsets.heading(upsets.inputs, load), self._aims):
            return "wrong_way"
        return ending if (ending := self._recover()) in GOOD else "no_recovery"

    def _while_overloaded(self, side: Side) -> Matrix | None:
        """The signals until the outputs level off, or are far away if they never would."""
        spread, count, patience = self._design.identified.outputs.spread, len(self._aims), self._patience
        near = max(float(side.normal @ self._upsets.outputs), -np.inf if side.bound is None else side.bound)
        far = near + _FAR * float(np.abs(side.normal) @ spread) if reachable_range(self._design) is None else np.inf
        signals = self._run(patience.shortest)
        while signals is not None and len(signals) < patience.usual and side.normal @ signals[-1, :count] < far:
            bands = np.maximum(BAND * np.ptp(signals, axis=0), patience.floors)
            if (np.ptp(signals[-(len(signals) // 3) :], axis=0) <= bands).all():
                break
            more = self._run(REACTION)
            signals = None if more is None else np.vstack([signals, more])
        return signals

    def _endure(self) -> Ending:
        attainable = self._goals.meets(self._first_aims)
        return self._follow(lambda y, u: self._goals.miss_under_upset(y, u, self._aims, attainable), self._patience)

    def _recover(self) -> Outcome:
        self._aim_at(self._first_aims)
        self._plant.load = 0 * self._plant.load
        ending = self._follow(lambda y, _: self._goals.miss_after_return(y, self._aims), self._patience)
        return "no_recovery" if ending == "offset" else ending

    def _aim_at(self, aims: Vector) -> None:
        names = list(self._design.problem.outputs)
        self._unsent = {names[i]: float(aims[i]) for i in np.flatnonzero(aims != self._aims)} or None
        self._aims = aims

    def _follow(self, miss: Callable[[Vector, Vector], float], patience: Patience) -> Ending:
        return follow(self._run, lambda row: miss(*np.split(row, [len(self._aims)])), patience)

    def _run(self, steps: int) -> Matrix | None:
        """The outputs and the inputs of so many more steps, a row for each. None if the plant runs away."""
        problem, plant, logged = self._design.problem, self._plant, self._design.identified.outputs
        held, rows = dict(zip(problem.disturbances, plant.disturbances.tolist(), strict=True)), []
        hopeless = (np.abs(logged.centre) + HOPELESS * logged.spread).tolist()
        for _ in range(steps):
            outputs = plant.outputs.tolist()
            if not all(abs(value) < most for value, most in zip(outputs, hopeless, strict=True)):
                return None
            measured = dict(zip(problem.outputs, outputs, strict=True)) | held
            applied = None if self.steps else dict(zip(problem.inputs, plant.inputs.tolist(), strict=True))
            inputs = list(self._controller.step(measured, applied, self._unsent).inputs.values())
            plant.advance(np.array(inputs))
            rows.append(outputs + inputs)
            self._unsent, self.steps = None, self.steps + 1
        return np.array(rows)
