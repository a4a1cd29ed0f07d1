"""How fast the demo can run on this machine, with this solver, just now."""

from dataclasses import dataclass
from math import ceil
from time import perf_counter, sleep

import numpy as np

from controller.daemon.controller import Controller
from controller.synthesis.design import Design
from msmpc.demo.chain import RUN_SEED, SETPOINTS
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec

SPEEDS = (100, 50, 25, 20, 10, 8, 5, 4, 3, 2)  # times real time
BUDGET_SHARE = 0.7  # of the sped-up period; the plant waits for 0.8 of it

_STEP_HEADROOM, _DELAY_HEADROOM = 2.5, 1.3  # a softened step is solved twice
_REHEARSED_STEPS = 9
_NAPS, _NAP_SECONDS = 100, 5e-4


@dataclass(frozen=True)
class Pace:
    speed: float
    budget: float


def measure_pace(design: Design, solver: str) -> Pace:
    needed = _STEP_HEADROOM * _step_seconds(design, solver) + _DELAY_HEADROOM * _delay_seconds()
    return fitting_pace(design.period, needed)


def fitting_pace(period: float, needed: float) -> Pace:
    """The fastest round speed whose budget is at least ``needed``; slower than real time, if it must be."""
    fitting = (speed for speed in SPEEDS if BUDGET_SHARE * period / speed >= needed)
    speed = next(fitting, None) or 1 / ceil(needed / (BUDGET_SHARE * period))
    return Pace(speed, round(BUDGET_SHARE * period / speed, 9))


def _step_seconds(design: Design, solver: str) -> float:
    controller, plant, seconds = Controller(design, solver), Simulator(PlantSpec(), RUN_SEED), []
    for k in range(_REHEARSED_STEPS):
        began = perf_counter()
        decision = controller.step(plant.measured, plant.applied, {"x3": SETPOINTS[k % len(SETPOINTS)]})
        seconds.append(perf_counter() - began)
        plant.advance(decision.inputs)
    return float(np.quantile(seconds, 0.75))


def _delay_seconds() -> float:
    """How long a busy machine holds up a process that sleeps and works by turns, as the loop's do."""
    seconds = []
    for _ in range(_NAPS):
        began = perf_counter()
        sleep(_NAP_SECONDS)
        woken = perf_counter()
        while perf_counter() < woken + _NAP_SECONDS:
            pass
        seconds.append(perf_counter() - began - 2 * _NAP_SECONDS)
    return float(np.quantile(seconds, 0.97))
