"""The plan of a verification: the design, its plants, and the length of the trials."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from uuid import UUID, uuid4

import numpy as np
from msgspec import structs

from controller.arrays import Vector
from controller.assess.plants import unseen_steps
from controller.problem.input_set import minimum_steps
from controller.problem.tables import Tolerance, designed_setpoints
from controller.schedule.schedule import Schedule
from controller.synthesis.design import Design
from controller.synthesis.tolerance import Corner, corners, filled_tolerance
from controller.wording import quoted
from msmpc.verification.plants import PlantSource, place_of, plant_source
from msmpc.verification.yardsticks import loop_deviations, memory_steps
from plant_sim.spec import PlantSpec
from protocol.errors import InputError

_USUAL_STEPS, _LONGEST_DEFAULT = 1000, 10_000
_CYCLES = 20  # times an input's minimum times together, so that a third of a trial shows the mean of its ripple
_AFTERMATH = 10  # horizons that are simulated after the last thing that a plant file schedules
_LONGEST_LEAD_IN = 5  # horizons
_SLOW_RESPONSES = 30  # times a slow sensor's interval and age: enough for the loop to settle, and then be judged

ParameterKey = tuple[str, str]  # a signal, and its key in the problem file or "forecast"

logger = logging.getLogger("msmpc")


@dataclass(frozen=True)
class Campaign:
    """All that a process needs to run any of the trials."""

    design: Design
    plants: PlantSource
    setpoints: dict[str, float]  # one for each tracked output; those that the plant sends take their place
    steps: int
    seed: int
    schedule: Schedule | None
    corners: list[Corner]  # the plants of the stress trials, of which the first is the model itself
    wander: Vector  # the standard deviation that noise gives each output, and then each input, in a sound loop
    lead_in: bool = True  # whether the steps before the first plan that keeps every limit go uncounted
    identity: UUID = field(default_factory=uuid4)  # a worker gets a new copy of the campaign with each trial

    @cached_property
    def longest_lead_in(self) -> int:
        """The most steps that a trial leaves uncounted at its start, where a minimum time may hold an input too."""
        held = min(int(np.max(minimum_steps(self.design.problem))), _LONGEST_DEFAULT)
        return _LONGEST_LEAD_IN * memory_steps(self.design) + 2 * held if self.lead_in else 0

    @cached_property
    def scheduled(self) -> dict[ParameterKey, Vector]:
        """The schedule's values at each step of a trial, from the start of its lead-in."""
        if self.schedule is None:
            return {}
        rows = self.schedule.rows(0.0, self.steps + self.longest_lead_in + 1)
        return {(parameter.signal, parameter.key): column[rows] for parameter, column in self.schedule.columns.items()}

    @property
    def forecasts(self) -> dict[str, Vector]:
        """The schedule's value at each step for each disturbance that it forecasts."""
        return {name: values for (name, key), values in self.scheduled.items() if key == "forecast"}

    @cached_property
    def stressed_design(self) -> Design:
        """The design without what would hide whether its loop settles: the ripple of levels, and the guards.

        A guard would trip or not by the size of an upset, which is the trial's choice and says nothing of the loop.
        """
        problem = self.design.problem
        inputs = {
            name: structs.replace(signal, levels=None, min_on=None, min_off=None)
            for name, signal in problem.inputs.items()
        }
        outputs = {
            name: structs.replace(signal, shutdown=None, valid=None, max_rate=None)
            for name, signal in problem.outputs.items()
        }
        plain = structs.replace(problem, inputs=inputs, outputs=outputs)
        return self.design if plain == problem else replace(self.design, problem=plain)

    def seed_of(self, trial: int) -> int:
        """Return the seed of a trial's plant and noise. It depends only on the campaign's seed and the number."""
        return int(np.random.SeedSequence([self.seed, trial]).generate_state(1, np.uint64)[0])


def plan_campaign(
    design: Design,
    plant: Any,
    setpoints: dict[str, float],
    steps: int | None,
    seed: int,
    schedule: Schedule | None = None,
    stress: bool = True,
) -> Campaign:
    """Plan the trials on a ``plant`` as ``plant_source`` takes it. By default, they outlast all that is scheduled."""
    designed = designed_setpoints(design.problem)
    plants, sent, last_event = plant_source(design, plant), [], 0.0
    if isinstance(plants, PlantSpec):
        sent = [name for name, output in plants.all_outputs.items() if output.setpoint is not None]
        last_event = max(_event_times(plants), default=0.0)
    for name in sent:
        if name in setpoints:
            cause = f"the plant sends the set-point of {quoted(name)}"
            raise InputError(f"{place_of(plant)}: {cause}. Change it there, not with --set.")
        if name not in designed:
            logger.warning("the plant's set-point for %s is ignored: the design does not track it.", quoted(name))
    if schedule is not None:
        outranked = {(name, "setpoint") for name in (*setpoints, *sent)}
        columns = {p: column for p, column in schedule.columns.items() if (p.signal, p.key) not in outranked}
        schedule = replace(schedule, columns=columns)
        last_event = max(last_event, min(float(schedule.times[-1]), schedule.repeat or math.inf))
    if steps is None:
        cycles = min(_CYCLES * int(np.sum(minimum_steps(design.problem), axis=0).max()), _LONGEST_DEFAULT)
        aftermath = _AFTERMATH * memory_steps(design)
        steps = max(_USUAL_STEPS, math.ceil(min(last_event / design.period, _LONGEST_DEFAULT)) + aftermath)
        steps = max(steps, cycles, _SLOW_RESPONSES * unseen_steps(design))
    if last_event >= steps * design.period:
        logger.warning(
            "a change is scheduled at %g s, but a trial lasts %g s. Raise --steps to reach it.",
            last_event,
            steps * design.period,
        )
    stressed = corners(tried_tolerance(design), len(design.problem.inputs), design.period) if stress else []
    return Campaign(design, plants, designed | setpoints, steps, seed, schedule, stressed, loop_deviations(design))


def tried_tolerance(design: Design) -> Tolerance:
    """Return the tolerance that the problem states, even if the loop could not be tuned for all of it.

    The default says nothing about the user's plant, so of that only the part that the loop is tuned for is tried.
    """
    problem, found = design.problem, design.identified
    stated, usual = (filled_tolerance(one, found) for one in (problem, structs.replace(problem, tolerance=Tolerance())))
    return design.tolerance if stated == usual else stated


def _event_times(plant: PlantSpec) -> Iterator[float]:
    yield from (fault.start for fault in plant.faults)
    for schedule in (
        *(y.setpoint for y in plant.all_outputs.values()),
        *(d.value for d in plant.disturbances.values()),
    ):
        if isinstance(schedule, list):
            yield from (time for time, _ in schedule)
