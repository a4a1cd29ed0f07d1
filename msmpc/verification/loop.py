"""One closed loop: the product's own controller on a simulated plant, in lockstep and without sockets."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import numpy as np
from msgspec.structs import replace

from controller.arrays import Matrix, Vector
from controller.problem.tables import Problem
from controller.runtime.controller import Controller
from controller.synthesis.constants import CONTROL_WINDOW
from msmpc.verification.campaign import LONGEST_LEAD_IN, Campaign, Parameter
from msmpc.verification.drawn import DrawnPlant, DrawnPlants, starting_outputs
from plant_sim.body import Diverged
from plant_sim.rig import Rig
from protocol.wire.messages import Command, Sample

HOPELESS = 1e6  # standard deviations of the log from its mean, at which a trial is cut short
_SENT_STEPS = 2000  # of a schedule, at one time

_controllers: dict[UUID, dict[bool, Controller]] = {}


@dataclass(frozen=True)
class History:
    """The counted steps, one a row, in the user's units. A row has a step's inputs and the outputs that followed."""

    problem: Problem
    outputs: Matrix  # as sound sensors would read them
    readings: Matrix  # as the controller got them
    inputs: Matrix  # as the actuators applied them
    commands: Matrix
    moves: Matrix
    statuses: list[str]  # the controller's, or "unanswered"
    parameters: dict[Parameter, Vector]  # the set-points, and whatever else is scheduled
    start: Vector  # the outputs before the first step, lead-in included
    lead_in: int
    upsets: list[int]  # the rows at which a drawn plant met one of the log's
    margins: dict[str, float]  # the adaptive ones, at the end
    drifted: bool  # these three: at some step
    suffered: bool
    shut_down: bool
    cut_short: bool

    def value(self, signal: str, key: str) -> Vector | float | None:
        """A parameter at each step, or the design's own value for all."""
        table = self.problem.outputs.get(signal) or self.problem.inputs[signal]
        return self.parameters.get((signal, key), getattr(table, key))

    def problem_at(self, row: int) -> Problem:
        """The problem with the parameters that are in force."""
        inputs, outputs = dict(self.problem.inputs), dict(self.problem.outputs)
        for (signal, key), values in self.parameters.items():
            if signal in inputs:
                inputs[signal] = replace(inputs[signal], **{key: float(values[row])})
            elif signal in outputs:
                outputs[signal] = replace(outputs[signal], **{key: float(values[row])})
        return replace(self.problem, inputs=inputs, outputs=outputs)


def close_loop(campaign: Campaign, number: int) -> History:
    """Steps count from the first whose plan keeps every limit: no promise is made for a plant that starts outside."""
    loop, design = _Loop(campaign, number), campaign.design
    outputs, inputs, plant = list(design.problem.outputs), list(design.problem.inputs), loop.plant
    start, logged = np.array([plant.outputs[name] for name in outputs]), design.identified.outputs
    hopeless = (np.abs(logged.centre) + HOPELESS * logged.spread).tolist()
    rows, statuses, lead_in = array("d"), list[str](), 0
    drifted = suffered = cut_short = False
    try:
        while len(statuses) < campaign.steps:
            before, status = plant.applied, loop.step()
            now = [plant.outputs[name] for name in outputs]
            if not all(abs(value) < most for value, most in zip(now, hopeless, strict=True)):
                raise Diverged("the loop has run away")
            if not statuses and status != "optimal" and lead_in < LONGEST_LEAD_IN * design.horizon:
                lead_in += 1
                continue
            statuses.append(status)
            rows.extend(now + [plant.measured[name] for name in outputs])
            rows.extend([values[name] for values in (plant.applied, loop.commanded, before) for name in inputs])
            rows.extend(loop.setpoints.values())
            drifted |= loop.controller.health != "ok"
            # The controller remembers the violations of a lead-in for a while, and they are not its doing.
            suffered |= loop.controller.suffering and (not lead_in or len(statuses) > 2 * CONTROL_WINDOW)
    except Diverged:
        cut_short = True
    widths = [len(outputs)] * 2 + [len(inputs)] * 3 + [len(loop.setpoints)]
    sound, read, applied, commanded, previous, aims = np.hsplit(
        np.array(rows).reshape(-1, sum(widths)), np.cumsum(widths[:-1])
    )
    parameters = {(name, "setpoint"): values for name, values in zip(loop.setpoints, aims.T, strict=True)}
    for (signal, key), values in campaign.scheduled.items():
        if signal in outputs or signal in inputs:
            parameters[signal, key] = values[lead_in + (signal in outputs) :][: len(statuses)]
    signals = sound, read, applied, commanded, applied - previous
    upsets = [k - lead_in - 1 for k in plant.upsets] if isinstance(plant, DrawnPlant) else []
    ending = loop.controller.margins, drifted, suffered, loop.shut_down, cut_short
    return History(design.problem, *signals, statuses, parameters, start, lead_in, upsets, *ending)


def fresh_controller(campaign: Campaign, stressed: bool = False) -> Controller:
    """Return a controller that has seen no plant, for an ordinary trial or a stress trial.

    A nonlinear design's tables take longer to work out than a trial to run, so a process does that once. Stress trials
    get a controller of their own only if their design differs, or if a schedule would leave its parameters behind.
    """
    if campaign.identity not in _controllers:
        _controllers.clear()
    kept = _controllers.setdefault(campaign.identity, {})
    apart = stressed and (campaign.stressed_design is not campaign.design or campaign.schedule is not None)
    if apart not in kept:
        kept[apart] = Controller(campaign.stressed_design if apart else campaign.design)
    kept[apart].reset()
    return kept[apart]


class _Loop:
    """Its first step sends every set-point and scheduled parameter, so none is left from the trial before."""

    def __init__(self, campaign: Campaign, number: int) -> None:
        self.controller, self._campaign = fresh_controller(campaign), campaign
        plants, seed = campaign.plants, campaign.seed_of(number)
        forecasts = {name: values for (name, key), values in campaign.scheduled.items() if key == "forecast"}
        scheduled = {name: float(values[0]) for (name, key), values in campaign.scheduled.items() if key == "setpoint"}
        start = starting_outputs(campaign.design, campaign.setpoints | scheduled)
        self._rig = plants.draw(seed, forecasts, start) if isinstance(plants, DrawnPlants) else Rig(plants, seed)
        self.plant = self._rig
        self.setpoints = dict(campaign.setpoints)  # those in force, whether or not the controller has heard of them
        self.commanded: Mapping[str, float] = self.plant.applied
        self.shut_down = False
        self._k: int | None = None
        # The set-points that the controller has, or that it gets from the schedule.
        self._sent = {name: aim for name, aim in self.setpoints.items() if (name, "setpoint") in campaign.scheduled}
        self._renewal = 0  # the step at which the schedule is next sent
        self._status = ""
        self._max_move = {name: u.max_move for name, u in campaign.design.problem.inputs.items() if u.max_move}

    def step(self) -> str:
        """Returns the step's status."""
        if not isinstance(self._rig, Rig):  # a drawn plant has no network
            plant, period = self._rig, self._campaign.design.period
            sample = Sample("", plant.k, plant.k * period, period, plant.measured, plant.applied, {}, True)
            plant.advance(self._answer(sample).inputs)
            return self._status
        self.setpoints |= self._tracked(self._rig.plant.setpoints)
        self._rig.step(self._answer)
        return self._status if self._rig.source == "command" else "unanswered"

    def _tracked(self, setpoints: Mapping[str, float]) -> dict[str, float]:
        return {name: value for name, value in setpoints.items() if name in self.setpoints}

    def _previews(self, k: int) -> dict[str, Any] | None:
        schedule, design = self._campaign.schedule, self._campaign.design
        if schedule is None or k < self._renewal:
            return None
        steps = schedule.steady_steps(k * design.period, _SENT_STEPS)
        self._renewal = k + steps
        return schedule.previews(k * design.period, steps + design.lookahead + 1)

    def _answer(self, sample: Sample) -> Command:
        aims = self._campaign.setpoints | self._tracked(sample.setpoints)
        changed = {name: value for name, value in aims.items() if self._sent.get(name) != value}
        decision = self.controller.step(
            sample.measured,
            sample.applied,
            changed or None,
            steps=1 if self._k is None else sample.k - self._k,
            held=sample.held or None,
            mode=sample.mode,
            parameters=self._previews(sample.k),
        )
        self._k, self._sent, self._status, self.commanded = sample.k, aims, decision.status, decision.inputs
        self.shut_down |= decision.cause == "shutdown"
        max_move = self._max_move | {
            name: float(values[sample.k])
            for (name, key), values in self._campaign.scheduled.items()
            if key == "max_move" and values[sample.k] > 0
        }
        answer = sample.run, sample.k, decision.inputs, decision.plan, decision.status, "verify"
        return Command(*answer, max_move=max_move, mode=decision.mode, shutdown=decision.cause == "shutdown")
