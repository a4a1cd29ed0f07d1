"""One closed loop: the product's own controller on a simulated rig, in lockstep and without sockets."""

import logging
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from threadpoolctl import threadpool_limits

from controller.arrays import Vector
from controller.daemon.controller import Controller
from controller.problem.limits import chance_limits
from controller.runtime.credible import ABSURD, ABSURD_JUMP, known_range
from controller.runtime.margin import is_violated
from controller.synthesis.design import Design
from msmpc.verify.campaign import Campaign
from plant_sim.body import Diverged
from plant_sim.rig import Rig
from protocol.wire.messages import Command, Sample

LONGEST_LEAD_IN = 5  # horizons
HOPELESS = 1e6  # spreads astray at which a trial is cut short
PARTS = 10  # of a trial, that are counted apart

_Range = tuple[str, list[float], float]  # an output, values that it may take, and its spread

_alone = threading.Lock()


@dataclass
class Trial:
    """Totals over the counted steps. Those that a diverged trial did not reach count as violated."""

    violations: list[list[int]]  # by limit, then by part of the trial
    squared_errors: dict[str, float]  # by tracked output
    cost: float = 0.0
    statuses: Counter[str] = field(default_factory=Counter)  # the controller's, or "unanswered"
    lead_in: int = 0
    drifted: bool = False  # the health signal fired at some step
    diverged: bool = False


def run_trial(campaign: Campaign, number: int) -> Trial:
    """Steps count from the first whose plan keeps every limit: no promise is made for a plant that starts outside."""
    # Threads in BLAS would let the rounding vary. That limit is the whole process's, so trials in threads take turns.
    with _alone, threadpool_limits(1), _quiet():
        loop, design = _Loop(campaign, number), campaign.design
        limits = chance_limits(design.problem)
        trial = Trial([[0] * PARTS for _ in limits], dict.fromkeys(campaign.setpoints, 0.0))
        counted = 0
        try:
            while counted < campaign.steps:
                before = loop.rig.plant.applied
                status = loop.step()
                if not counted and status != "optimal" and trial.lead_in < LONGEST_LEAD_IN * design.horizon:
                    trial.lead_in += 1
                    continue
                for counts, limit in zip(trial.violations, limits, strict=True):
                    counts[counted * PARTS // campaign.steps] += bool(is_violated(limit, loop.rig.plant.outputs))
                _charge(trial, loop, before)
                trial.statuses[status] += 1
                trial.drifted |= loop.controller.health != "ok"
                counted += 1
            trial.diverged = loop.has_run_away()
        except Diverged:
            trial.diverged = True
            for step in range(counted, campaign.steps):
                for counts in trial.violations:
                    counts[step * PARTS // campaign.steps] += 1
    return trial


class _Loop:
    """A new controller for each trial, so that no result depends on which trials a worker has run before."""

    def __init__(self, campaign: Campaign, number: int) -> None:
        self.controller, self.rig = Controller(campaign.design), Rig(*campaign.plant(number))
        self._chosen = campaign.setpoints
        self.setpoints = dict(campaign.setpoints)  # those in force, whether or not the controller has heard of them
        self._k: int | None = None
        self._status = ""
        logged = campaign.design.identified.outputs
        self._logged = _ranges(campaign.design, logged.low, logged.high)
        low, high = (logged.physical(end[: len(logged.low)]) for end in known_range(campaign.design))
        self._reachable = _ranges(campaign.design, low, high)

    def step(self) -> str:
        self.setpoints |= self._tracked(self.rig.plant.setpoints)
        self.rig.step(self._answer)
        if self._astray(self._logged) > HOPELESS:
            raise Diverged("the loop has run away")
        return self._status if self.rig.source == "command" else "unanswered"

    def has_run_away(self) -> bool:
        """A runaway may halt where the controller stops believing its sensors, so that distance counts too."""
        return self._astray(self._logged) > ABSURD or self._astray(self._reachable) > ABSURD_JUMP

    def _astray(self, ranges: list[_Range]) -> float:
        """How many spreads an output lies beyond its range and its set-point."""
        outputs, farthest = self.rig.plant.outputs, 0.0
        for name, known, spread in ranges:
            value, aim = outputs[name], self.setpoints.get(name, known[0])
            farthest = max(farthest, (value - max(*known, aim)) / spread, (min(*known, aim) - value) / spread)
        return farthest

    def _tracked(self, setpoints: Mapping[str, float]) -> dict[str, float]:
        return {name: value for name, value in setpoints.items() if name in self._chosen}

    def _answer(self, sample: Sample) -> Command:
        aims = self._chosen | self._tracked(sample.setpoints)
        steps = 1 if self._k is None else sample.k - self._k
        changed = not aims.items() <= self.controller.setpoints.items()
        decision = self.controller.step(sample.measured, sample.applied, aims if changed else None, steps=steps)
        self._k, self._status = sample.k, decision.status
        return Command(sample.run, sample.k, decision.inputs, decision.plan, decision.status, "verify")


def _ranges(design: Design, low: Vector, high: Vector) -> list[_Range]:
    ends = zip(low.tolist(), high.tolist(), design.identified.outputs.spread.tolist(), strict=True)
    return [
        (name, [lowest, highest, *(limit for limit in (y.min, y.max) if limit is not None)], spread)
        for (name, y), (lowest, highest, spread) in zip(design.problem.outputs.items(), ends, strict=True)
    ]


def _charge(trial: Trial, loop: _Loop, before: Mapping[str, float]) -> None:
    """Add the problem's cost of the step that was just taken."""
    problem, plant = loop.controller.design.problem, loop.rig.plant
    for name, setpoint in loop.setpoints.items():
        error = plant.outputs[name] - setpoint
        trial.squared_errors[name] += error * error
        trial.cost += (problem.outputs[name].weight or 0.0) * error * error
    for name, signal in problem.inputs.items():
        level, move = plant.applied[name] - signal.target, plant.applied[name] - before[name]
        trial.cost += signal.weight * level * level + (signal.move_weight or 0.0) * move * move


@contextmanager
def _quiet() -> Iterator[None]:
    """What the rig would say to an operator, it would say again in every trial."""
    logger = logging.getLogger("msmpc")
    disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = disabled
