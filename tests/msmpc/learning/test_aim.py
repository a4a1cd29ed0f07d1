"""Aiming an excitation, judged by what a simulated column then does and shows."""

from functools import cache

import numpy as np
import pytest
from msgspec import structs

import msmpc
from controller.problem.tables import ModelSettings
from controller.runtime.closed_loop import closed_loop
from msmpc.designing import as_problem
from msmpc.learning.aim import LoopDoubt, Room
from msmpc.learning.rounds import plan_round
from msmpc.learning.waves import Burst, played
from scripts.studies.process.loops import Change, LoopPlant, logged_loop, make_loop

LOOP = make_loop("high_purity", 0)
ROOM = Room(np.full(2, 0.3), np.eye(2), np.full(2, 0.5))
PROBLEM = {
    "data": {"period": 1.0},
    "inputs": {name: {"min": -1, "max": 1} for name in LOOP.inputs},
    "outputs": {name: {"setpoint": 0} for name in LOOP.outputs},
    "model": {"nonlinear": False, "order": 3},
}


@cache
def column():
    inputs, readings = logged_loop(LOOP, "short", 0)
    return msmpc.design(PROBLEM, dict(zip(LOOP.inputs + LOOP.outputs, np.hstack([inputs, readings]).T, strict=True)))


def test_dither_is_aimed_along_the_weak_direction_and_stays_within_its_room():
    bursts, left = LoopDoubt(column()).aimed(ROOM, 300, setpoints=False)
    largest = max(bursts, key=lambda burst: abs(burst.dither["u0"]))
    assert largest.dither["u1"] / largest.dither["u0"] == pytest.approx(1.0, abs=0.1)
    assert abs(largest.dither["u0"]) > 5 * LOOP.amplitude
    assert left < 0.3 and not any(burst.setpoints for burst in bursts)

    controller, plant = msmpc.Controller(column()), LoopPlant(LOOP, Change(), np.zeros((1000, 2)))
    steps = closed_loop(controller, plant)
    for _, dither in played(bursts, {}):
        controller.stepper.dither(dither)
        next(steps)
    assert 0.1 < np.abs(plant.truth).max() < 0.6


def test_a_weak_direction_that_the_model_lacks_altogether_is_tried(tmp_path):
    problem = structs.replace(as_problem(PROBLEM), model=ModelSettings(order=1))
    table = np.column_stack([np.arange(250), *logged_loop(LOOP, "short", 0), np.full((250, 2), np.nan)])
    plan = plan_round(problem, table, LOOP.outputs, False, tmp_path / "round.npz")
    assert any("is not clear" in lack for lack in plan.lacks)
    assert any(min(abs(burst.dither.get(u, 0)) for u in LOOP.inputs) > LOOP.amplitude for burst in plan.bursts)


def test_a_wave_ends_where_it_began_and_keeps_to_max_move():
    burst = Burst(setpoints={"y": 2.0}, dither={"u": 1.0, "v": -3.0}, hold=9, steps=90, peaks={})
    setpoints, dither = zip(*played([burst], {"v": 0.5}), strict=True)
    assert sum(step["y"] for step in setpoints) == 0 == sum(step["u"] for step in dither)
    assert np.abs(np.diff([0, *(step["v"] for step in dither)])).max() == 0.5
    assert 70 < len(dither) < 115
