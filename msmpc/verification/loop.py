"""Running one trial's closed loop, and recording its signals."""

from array import array
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from operator import lt
from typing import Any, Literal
from uuid import UUID

import numpy as np
from msgspec.structs import replace

from controller.arrays import Matrix, Vector
from controller.assess.plants import runaway_bounds
from controller.problem.tables import Problem
from controller.runtime.closed_loop import ByStep, closed_loop
from controller.runtime.controller import Controller
from controller.synthesis.constants import CONTROL_WINDOW
from msmpc.verification.campaign import Campaign, ParameterKey
from msmpc.verification.drawn import DrawnPlant
from msmpc.verification.plants import start_plant
from plant_sim.body import Diverged

_SENT_STEPS = 2000  # of a schedule, at one time

# "drifted": the plant differed from its log. "suffered": control itself was poor. Either counts at any step.
TrialEvent = Literal["drifted", "suffered", "shut_down", "diverged"]

_controllers: dict[UUID, dict[bool, Controller]] = {}


@dataclass(frozen=True)
class History:
    """The counted steps of a trial, in the user's units. A row has a step's inputs and the outputs that followed."""

    problem: Problem
    outputs: Matrix  # as sound and prompt sensors would read them
    readings: Matrix  # as the controller got them
    inputs: Matrix  # as the actuators applied them
    commands: Matrix
    moves: Matrix
    statuses: list[str]  # the controller's, or "unanswered"
    parameters: dict[ParameterKey, Vector]  # the set-points, and whatever else is scheduled
    start: Vector  # the outputs before the first step, lead-in included
    lead_in: int  # steps before the first row
    upsets: list[int]  # the rows at which a drawn plant met one of the log's upsets
    margins: dict[str, float]  # the adaptive ones, at the end
    events: set[TrialEvent]
    safe_steps: int = 0  # on the safe input, whether the controller ordered it or the plant fell back on it
    own_steps: int = 0  # on the plant's own controller

    def value(self, signal: str, key: str) -> Vector | float:
        """Return a parameter's value at each step, or the design's one value for all, or 0 if it has none."""
        table = self.problem.outputs.get(signal) or self.problem.inputs[signal]
        return self.parameters.get((signal, key), getattr(table, key) or 0.0)

    def problem_at(self, row: int) -> Problem:
        """Return the problem with the parameters that are in force at a row."""
        inputs, outputs = dict(self.problem.inputs), dict(self.problem.outputs)
        for (signal, key), values in self.parameters.items():
            tables: dict[str, Any] = inputs if signal in inputs else outputs
            tables[signal] = replace(tables[signal], **{key: float(values[row])})
        return replace(self.problem, inputs=inputs, outputs=outputs)


def record_trial(campaign: Campaign, number: int) -> History:
    """Run the closed loop of one trial.

    Steps count from the first whose plan keeps every limit, since no promise is made for a plant that starts outside.
    A plant that runs away ends the trial early.
    """
    design, controller, scheduled = campaign.design, fresh_controller(campaign), campaign.scheduled
    outputs, inputs, bounds = list(design.problem.outputs), list(design.problem.inputs), runaway_bounds(design).values()
    first_aims = {name: float(values[0]) for (name, key), values in scheduled.items() if key == "setpoint"}
    plant = start_plant(campaign.plants, campaign.seed_of(number), campaign.setpoints | first_aims, campaign.forecasts)
    # The first step sends every set-point and scheduled parameter, so none is left from the trial before.
    fixed_aims = {name: aim for name, aim in campaign.setpoints.items() if name not in first_aims}
    start = np.array([plant.outputs[name] for name in outputs])
    last: Mapping[str, float] = plant.applied
    rows, statuses, lead_in, commanded = array("d"), list[str](), 0, last
    events: set[TrialEvent] = set()
    safe_steps = own_steps = 0
    with suppress(Diverged):
        for step in closed_loop(controller, plant, setpoints=fixed_aims, parameters=_previews(campaign)):
            row = [*map(plant.outputs.__getitem__, outputs)]
            if not all(map(lt, map(abs, row), bounds)):
                break
            before, last, commanded = last, step.applied, commanded if step.decision is None else step.decision.inputs
            if not statuses and step.status != "optimal" and lead_in < campaign.longest_lead_in:
                lead_in += 1
                continue
            statuses.append(step.status)
            source = getattr(plant, "source", None)
            safe_steps += "safe" in (step.status, source)
            own_steps += source == "fallback" and step.status != "safe"
            row += map(plant.measured.__getitem__, outputs)
            for values in (last, commanded, before):
                row += map(values.__getitem__, inputs)
            row += step.setpoints.values()
            rows.fromlist(row)
            if controller.health != "ok":
                events.add("drifted")
            # The controller remembers the violations of a lead-in for a while, and they are not its doing.
            if controller.suffering and (not lead_in or len(statuses) > 2 * CONTROL_WINDOW):
                events.add("suffered")
            if len(statuses) == campaign.steps:
                break
    widths = [len(outputs)] * 2 + [len(inputs)] * 3 + [len(campaign.setpoints)]
    sound, read, applied, commands, previous, aims = np.hsplit(
        np.array(rows).reshape(-1, sum(widths)), np.cumsum(widths[:-1])
    )
    parameters = {(name, "setpoint"): values for name, values in zip(controller.setpoints, aims.T, strict=True)}
    for (signal, key), series in scheduled.items():
        if signal in outputs or signal in inputs:
            parameters[signal, key] = series[lead_in + (signal in outputs) :][: len(statuses)]
    signals = sound, read, applied, commands, applied - previous
    upsets = [k - lead_in - 1 for k in plant.upsets] if isinstance(plant, DrawnPlant) else []
    if controller.shutdown:
        events.add("shut_down")
    ending = controller.margins, events, safe_steps, own_steps
    return History(design.problem, *signals, statuses, parameters, start, lead_in, upsets, *ending)


def _previews(campaign: Campaign) -> ByStep | None:
    """Return a function that sends the schedule in long pieces, and again when a parameter without preview changes."""
    schedule, design, renewal = campaign.schedule, campaign.design, 0
    if schedule is None:
        return None

    def at(k: int) -> dict[str, Any] | None:
        nonlocal renewal
        if k < renewal:
            return None
        renewal = k + schedule.steady_steps(k * design.period, _SENT_STEPS)
        return schedule.previews(k * design.period, renewal - k + design.lookahead + 1)

    return at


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
