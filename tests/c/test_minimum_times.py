"""min_on and min_off hold whatever the plant, the wire and the operator do."""

from functools import cache
from itertools import groupby

import numpy as np
import pytest

import msmpc
from tests.designs import ModelPlant, design_of, innovation_model
from tests.operating import oven_design, oven_loop, replayed

ON, OFF = 5, 8  # steps
TIMES = {"min_on": 0.5 * ON - 0.2, "min_off": 0.5 * OFF}  # the first is rounded up


@cache
def timed(levels=(0, 1), promise="loop"):
    tables = {
        "inputs": {"u": {"levels": levels, **TIMES}},
        "outputs": {"y": {"setpoint": 0.5, "min": 0.25, "max": 0.75, "shutdown": 5}},
        "control": {"horizon": 12, "promise": promise},
    }
    return design_of(innovation_model([[0.96]], [[0.04]], [[1]], 1e-6, 1e-5), tables)


def runs(inputs):
    """Each time on or off, as (whether it is on, its first step, its length)."""
    found, first = [], 0
    for on, steps in groupby(value > 0 for value in inputs):
        found.append((on, first, length := len(list(steps))))
        first += length
    return found


def answers(controller, reading, count, **keywords):
    """The inputs for a reading that stays. Far below the band, it asks for the input to be on."""
    return [controller.step({"y": reading}, **keywords).inputs["u"] for _ in range(count)]


@pytest.fixture
def running():
    """A controller that has just started its input."""
    controller = msmpc.Controller(timed())
    assert answers(controller, 0.0, OFF + 1) == [0] * OFF + [1]
    return controller


def test_min_off_holds_after_a_reset_and_after_a_gap_too_long_to_bridge(running):
    running.reset()
    assert answers(running, 0.0, OFF + 1) == [0] * OFF + [1]
    assert answers(running, 0.0, 1, applied={"u": 0}, steps=10**6) + answers(running, 0.0, OFF) == [0] * OFF + [1]


def test_an_actuator_that_is_found_running_is_not_stopped():
    assert answers(msmpc.Controller(timed()), 0.95, ON + 1, applied={"u": 1}) == [1] * ON + [0]


def test_the_safe_input_overrides_min_on_and_then_min_off_holds(running):
    running.stepper.latch()
    assert answers(running, 0.0, 1) == [0]
    assert not running.stepper.rearm()
    assert answers(running, 0.0, OFF) == [0] * (OFF - 1) + [1]


@pytest.mark.parametrize("report", [{"applied": {"u": 0}}, {"steps": 6}, {"applied": {"u": 0}, "steps": 2}], ids=str)
def test_min_off_holds_after_the_plants_own_end_has_stopped_the_actuator(running, report):
    answers(running, 0.0, 1)
    assert answers(running, 0.0, 1, **report) + answers(running, 0.0, OFF - 2) == [0] * (OFF - 1)
    assert answers(running, 0.0, 2)[-1] == 1


def test_min_on_holds_after_a_start_that_the_plant_took_from_an_older_plan():
    controller = msmpc.Controller(timed())
    assert not any(answers(controller, 0.7, OFF + 1))
    assert answers(controller, 0.7, ON - 1, applied={"u": 1}) == [1] * (ON - 1)


def test_a_read_back_that_is_late_does_not_cancel_a_start(running):
    assert answers(running, 0.0, 2, applied={"u": 0}) + answers(running, 0.0, 2) == [1] * 4


def test_a_manual_value_waits_for_the_minimum_times(running):
    running.stepper.set_manual("u", 0.0)
    assert answers(running, 0.0, ON) == [1] * (ON - 1) + [0]
    running.stepper.set_manual("u", 1.0)
    assert answers(running, 0.0, OFF) == [0] * (OFF - 1) + [1]


def test_what_happened_in_track_counts_on_the_return_to_auto(running):
    answers(running, 0.0, 3, applied={"u": 0}, mode="track")
    assert answers(running, 0.0, OFF) == [0] * (OFF - 3) + [1] * 3


def test_a_live_max_ends_min_on_but_a_live_min_waits_for_min_off(running):
    assert answers(running, 0.0, 1, parameters={"u.max": 0}) == [0]
    assert answers(running, 0.0, OFF, parameters={"u.max": None, "u.min": 1}) == [0] * (OFF - 1) + [1]


def test_no_start_is_made_that_a_previewed_bound_would_cut_short():
    controller = msmpc.Controller(timed())
    first = answers(controller, 0.0, 1, parameters={"u.max": [1] * (OFF + ON - 1) + [0, 1]})
    assert first + answers(controller, 0.0, OFF + ON) == [0] * (OFF + ON) + [1]


def test_a_limit_that_a_minimum_time_breaks_makes_the_step_softened():
    assert msmpc.Controller(timed()).step({"y": 0.3}).status == "softened"
    assert msmpc.Controller(timed()).step({"y": 0.5}).status == "optimal"


@pytest.mark.parametrize(("levels", "promise"), [((0, 1), "loop"), ((0, 0.6, 1), "loop"), ((0, 1), "plan")])
def test_the_actuator_and_every_plan_keep_the_minimum_times_through_random_trouble(levels, promise):
    controller, rng = msmpc.Controller(timed(levels, promise)), np.random.default_rng(0)
    plant, stepper, acted, by_safe = ModelPlant(controller.design.identified.model), controller.stepper, [0.0], set()
    lost, decision, blind = 0, None, 0
    for k in range(1, 2500):
        reading, blind = plant.read()[0], 12 if rng.random() < 0.005 else blind - 1
        if rng.random() < 0.03:
            stepper.set_parameter("y", "setpoint", rng.uniform(0, 1))
            stepper.set_manual("u", rng.choice([None, None, None, *levels]))
            stepper.dither({"u": rng.uniform(-0.5, 0.5)})
            plant.bias = rng.uniform(-0.3, 0.3)
        if decision and rng.random() < (0.6 if lost else 0.03):  # the plant follows the plan, and then goes safe
            value, lost = decision.plan["u"][lost] if lost < 3 else 0.0, lost + 1
            by_safe |= {k} if lost > 3 else set()
        else:
            measured, applied = {"y": np.nan if blind > 0 else reading}, {"u": acted[-1]} if k // 400 % 2 else {}
            decision = stepper.feedback(measured, applied, lost + 1, discard="late" if rng.random() < 0.1 else None)
            stepper.prepare()
            value, lost = decision.inputs["u"], 0
            by_safe |= {k} if decision.status == "safe" else set()
            assert all(length >= (ON if on else OFF) for on, _, length in runs(decision.plan["u"])[1:-1])
        acted.append(value)
        plant.drive([value])
    times = runs(acted)[:-1]
    assert all(length >= OFF for on, _, length in times if not on)
    short = [first + length for on, first, length in times if on and length < ON]
    assert len(times) > 60 and short and set(short) <= by_safe


def test_a_reload_keeps_the_timers_and_the_run_replays(tmp_path):
    heat, wide = {"min": 0, "max": 1, "levels": [0, 1], "min_off": 15.0}, {"min": -5.0, "max": 5.0}
    design = oven_design(heat, wide)
    with oven_loop(design, log=tmp_path / "run.jsonl") as loop:
        loop.oven.steps(20)
        loop.operator.reload()
        loop.oven.steps(100)
    times = runs(command["inputs"]["heat"] for command in loop.oven.commands)
    assert times[0] == (False, 0, 30) and all(length >= 30 for on, _, length in times[:-1] if not on)
    assert not replayed(design, tmp_path / "run.jsonl")[1]


def test_a_checkpoint_from_before_the_timers_opens_as_after_a_restart(running):
    memory = running.stepper.engine.state["memory"]["switching"]
    running.stepper.restore(running.snapshot()[: -8 * sum(block[field.name].size for block, field in memory.leaves())])
    assert answers(running, 0.0, OFF + 1, applied={"u": 0}) == [0] * OFF + [1]
