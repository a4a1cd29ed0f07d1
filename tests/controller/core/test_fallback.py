"""A step whose solve does not finish: the regulator's input, with what is known of the limits."""

from functools import cache

import numpy as np
import pytest

import msmpc
from controller.problem.input_set import input_polytope
from tests.c.test_minimum_times import timed
from tests.designs import ModelPlant, design_of, innovation_model
from tests.export.designs import oven

SMALL_BUDGET = 4000


@cache
def axis(promise="loop"):
    """A mass that must brake in time, with a limit just beyond its set-point."""
    model = innovation_model([[1, 0.1], [0, 0.95]], [[0.005], [0.1]], [[1, 0]], 1e-7, 1e-6)
    tables = {
        "inputs": {"u": {"min": -1, "max": 1, "safe": 0, "move_weight": 0.01}},
        "outputs": {"y": {"setpoint": 0.0, "max": 1.0}},
        "control": {"horizon": 20, "promise": promise},
    }
    return design_of(model, tables, doubt=2e-4)


def limited(design, budget):
    controller = msmpc.Controller(design, precision="single")
    controller.stepper.limit_work(budget, SMALL_BUDGET)
    return controller


def drive(controller, setpoints, late=()):
    """Return the readings and the decisions of a loop on the design's own model."""
    plant, readings, decisions = ModelPlant(controller.design.identified.model), [], []
    for k, setpoint in enumerate(setpoints):
        controller.budget = 1e-9 if k in late else np.inf
        readings.append(plant.read()[0])
        decisions.append(controller.step({"y": readings[-1]}, setpoints={"y": setpoint}))
        plant.drive([*decisions[-1].inputs.values()])
    return np.array(readings), decisions


@pytest.mark.parametrize("promise", ["loop", "plan"])
def test_with_no_solver_at_all_a_set_point_beyond_the_limit_is_held_inside_it(promise):
    readings, decisions = drive(msmpc.Controller(axis(promise)), [3.0] * 300 + [-2.0] * 200, late=range(500))
    assert {(decision.status, decision.cause) for decision in decisions} == {("fallback", "late")}
    assert 0.95 < readings[150:300].mean() < 1 and np.mean(readings[150:300] > 1) < 0.1
    assert decisions[303].inputs["u"] == -1  # nothing has wound up
    assert readings[-50:] == pytest.approx(-2, abs=0.02)


def test_every_budget_controls_and_a_small_one_keeps_the_limit_that_the_regulator_overshoots():
    setpoints = np.repeat([-3.0, 2.0, -1.0, 0.98], 90)
    budgets = [1, *np.geomspace(2000, 30_000, 8).astype(int).tolist(), 2**30]
    runs = {budget: drive(limited(axis(), budget), setpoints) for budget in budgets}
    costs = [np.mean((readings - setpoints) ** 2) for readings, _ in runs.values()]
    assert costs == pytest.approx([costs[-1]] * len(costs), rel=0.15)
    assert runs[1][0].max() > 1.3
    for budget in budgets[-3:-1]:
        readings, decisions = runs[budget]
        assert readings.max() < 1.02
        assert {decision.status for decision in decisions} >= {"fallback", "optimal"}


def test_a_solve_that_no_one_step_can_pay_for_is_finished_over_several():
    def statuses(controller):
        return [controller.step({"y": 0.0}, {"u": 0.0}, {"y": -30.0}).status for _ in range(8)]

    whole = limited(axis(), 2**30)
    whole.step({"y": 0.0}, {"u": 0.0}, {"y": -30.0})
    found = statuses(limited(axis(), whole.stepper.engine.state["plan_solver"].c.work // 3))
    assert found[:2] == ["fallback"] * 2 and found[-2:] == ["optimal"] * 2


def test_late_steps_go_on_braking_as_the_last_plan_did():
    setpoints = np.repeat([-3.0, 2.0], 90)
    _, solved = drive(msmpc.Controller(axis()), setpoints)
    braking = next(k for k in range(95, 180) if solved[k].inputs["u"] < 0)
    late = range(braking - 1, braking + 4)
    _, decisions = drive(msmpc.Controller(axis()), setpoints, late)
    assert [decisions[k].status for k in late] == ["fallback"] * 5
    assert [decisions[k].inputs["u"] for k in late] == pytest.approx([solved[k].inputs["u"] for k in late], abs=0.3)


def test_a_late_step_drops_a_correction_that_was_for_another_set_point():
    setpoints = [0.0] * 50 + [-30.0] + [0.0] * 2
    solved, late = (drive(msmpc.Controller(axis()), setpoints, late)[1][-1] for late in ((), (51, 52)))
    assert late.inputs["u"] == pytest.approx(solved.inputs["u"], abs=0.5) and abs(late.inputs["u"]) < 1


@pytest.mark.parametrize("budget", [1, 8000])
def test_a_fallback_keeps_the_bounds_the_moves_the_polytope_and_a_manual_value(budget):
    controller, rng, last, statuses = limited(oven(), budget), np.random.default_rng(0), None, []
    normals, offsets = input_polytope(oven().problem)
    for k in range(150):
        controller.stepper.set_manual("fan", 0.75 if k >= 100 else None)
        measured = dict(zip(["T", "wall", "ambient"], rng.uniform(-2, 0.5, 3), strict=True))
        decision = controller.step(measured, setpoints={"T": rng.uniform(-3, 3)})
        plan = np.array([[decision.inputs[name], *decision.plan[name]] for name in decision.inputs]).T
        assert (np.abs(plan) <= [2, 1]).all() and (plan @ normals.T <= offsets + 1e-5).all()
        assert k == 100 or np.abs(np.diff(plan[:, 0], prepend=plan[0, 0] if last is None else last)).max() <= 0.5
        assert k < 100 or decision.inputs["fan"] == 0.75
        last = plan[0, 0]
        statuses.append(decision.status)
    assert statuses.count("fallback") > 50 and "safe" not in statuses


def test_an_on_off_input_keeps_its_band_with_no_solver():
    readings, decisions = drive(msmpc.Controller(timed()), [0.5] * 400, late=range(400))
    assert {decision.inputs["u"] for decision in decisions} == {0, 1}
    assert readings[100:].min() > 0.25 and readings[100:].max() < 0.75


def test_a_reading_that_is_older_than_designed_is_paid_for_from_the_budget():
    def rejected(budget, periods):
        controller = limited(axis(), budget)
        controller.step({"y": 0.0}, age={"y": periods * 0.5})
        return bool(controller.stepper.rejected)

    assert [rejected(1, 2), rejected(1, 60), rejected(20_000, 60)] == [False, True, False]
