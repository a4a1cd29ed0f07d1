"""The research API, against a plant's own equations."""

import re
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import msmpc
from msmpc import InputError
from msmpc.research import (
    LinearModel,
    design_from_model,
    design_from_structure,
    estimate_state,
    plan_open_loop,
    reachable_sets,
)

HORIZON, LIMIT = 6, 0.6
RULES = ("nominal", "predictive", "halfspace", "ellipsoid")
MEAN, COVARIANCE = np.array([0.1, -0.2]), np.array([[2e-3, 5e-4], [5e-4, 1e-3]])
TRUTH = np.array([-0.3, 0.7, 0.5])


def form(parameters):
    stiffness, memory, gain = parameters
    return LinearModel([[0.9, 0.5], [stiffness, memory]], [0.2, gain], [1, 0], process_noise=1, sensor_noise=1)


A, B, C = np.array([[0.9, 0.5], [-0.3, 0.7]]), np.array([[0.2], [0.5]]), np.array([[1.0, 0.0]])
PLANT = LinearModel(A, B, C, 1e-3 * np.eye(2), 2e-3 * np.eye(1))


def tables(rule="halfspace", u=(), y=(), estimator="auto"):
    """The set-point is beyond the limit, so that the limit binds."""
    return {
        "data": {"period": 1.0},
        "inputs": {"u": {"min": -2, "max": 2, "weight": 0.1, **dict(u)}},
        "outputs": {"y": {"setpoint": 1.0, "weight": 1.0, "max": LIMIT, **dict(y)}},
        "model": {"estimator": estimator},
        "control": {"horizon": HORIZON, "tightening": rule},
    }


def logged(rows, seed=0):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=rows), np.zeros((rows + 1, 2))
    for t in range(rows):
        x[t + 1] = A @ x[t] + B[:, 0] * u[t] + np.sqrt(1e-3) * rng.normal(size=2)
    return {"u": u, "y": x[:-1, 0] + np.sqrt(2e-3) * rng.normal(size=rows)}


def moments(inputs, mean=MEAN, covariance=COVARIANCE):
    """The true plant's output means and deviations. The inputs may be cvxpy's."""
    means, deviations = [], []
    for k in range(inputs.shape[0]):
        mean, covariance = A @ mean + B @ inputs[k], A @ covariance @ A.T + PLANT.process_noise
        means.append(mean[0])
        deviations.append(np.sqrt(covariance[0, 0] + 2e-3))
    return means, np.array(deviations)


@pytest.fixture(scope="module")
def exact():
    return design_from_model(tables(), PLANT)


@pytest.fixture(scope="module")
def fitted():
    return design_from_structure(tables(estimator="ols"), form, [0, 0, 0.1], logged(300))


@pytest.fixture(scope="module")
def black_box():
    log = logged(1500)
    return msmpc.design(tables(y={"setpoint": 101.0, "max": 100 + LIMIT}), log | {"y": log["y"] + 100})


def test_the_example_in_the_docs_prints_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs/reference/paper.md").read_text(encoding="utf-8")
    code, printed = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == printed


def test_a_known_model_gives_the_plan_of_the_papers_quadratic_program():
    u = cp.Variable((HORIZON, 1))
    means, deviations = moments(u)
    y = cp.hstack(means)
    limits = [cp.abs(u) <= 2, y + stats.norm.ppf(0.9) * deviations <= LIMIT]
    cp.Problem(cp.Minimize(cp.sum_squares(y - 1) + 0.1 * cp.sum_squares(u)), limits).solve(cp.CLARABEL)
    plan = msmpc.plan_open_loop(design_from_model(tables("nominal"), PLANT), MEAN, COVARIANCE)
    assert plan.inputs == pytest.approx(u.value, abs=1e-3)
    assert plan.outputs[:, 0] == pytest.approx(y.value, abs=1e-3)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_every_solver_gives_the_same_plan_for_every_rule(rule, two_sided):
    problem = tables(rule, y={"min": -LIMIT, "two_sided": two_sided}, estimator="ols")
    design = design_from_structure(problem, form, TRUTH, logged(300))
    solvers = ["clarabel", "native", "ecos"] + ["osqp"] * (rule == "nominal")
    reference, *others = (plan_open_loop(design, MEAN, COVARIANCE, solver=solver) for solver in solvers)
    for plan in others:
        assert plan.inputs == pytest.approx(reference.inputs, abs=1e-3)
    # The plan presses against the limit: with the two-sided band exactly, or a little beyond it with one side.
    highest = reachable_sets(design, reference.inputs, MEAN, COVARIANCE).high.max()
    low, high = (-1e-5, 1e-5) if two_sided else (0.005, 0.1)
    assert low < highest - LIMIT < high


@pytest.mark.parametrize("solver", ["native", "ecos", "clarabel"])
def test_infeasible_is_an_answer(exact, solver):
    plan = plan_open_loop(exact, [5.0, 0.0], COVARIANCE, solver=solver)
    assert (plan.feasible, plan.inputs, plan.outputs) == (False, None, None)


def test_a_problem_without_limits_has_a_plan():
    plan = plan_open_loop(design_from_model(tables(u={"weight": 1e-6}, y={"max": None}), PLANT), 0)
    assert plan.outputs[-1, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("previous", "first"), [(-1.0, -0.9), (-50.0, -1.9)])
def test_moves_count_from_the_previous_input_only_if_there_is_one(previous, first):
    design = design_from_model(tables(u={"max_move": 0.1}), PLANT)
    plan = plan_open_loop(design, 0, previous=previous)
    assert plan.inputs[0, 0] == pytest.approx(first, abs=1e-5)
    assert np.abs(np.diff(plan.inputs[:, 0])).max() <= 0.1 + 1e-6
    assert plan_open_loop(design, 0).inputs[0, 0] > 0.15


def test_a_disturbance_is_held_and_a_known_model_warns_of_that():
    design = design_from_model(tables() | {"disturbances": {"d": {}}}, replace(PLANT, B=np.hstack([B, 2 * B])))
    assert [finding.code for finding in design.findings] == ["disturbances_held"]
    plan = plan_open_loop(design, MEAN, COVARIANCE, disturbances=0.3)
    assert plan.outputs[:, 0] == pytest.approx(moments(plan.inputs + 0.6)[0])
    assert reachable_sets(design, plan.inputs, MEAN, disturbances=[0.3]).centre == pytest.approx(plan.outputs)
    with pytest.raises(InputError, match="disturbances: the design has 1 disturbance"):
        plan_open_loop(design, MEAN)


def test_the_band_of_a_known_model_is_the_normal_one(exact):
    inputs = np.linspace(-1, 1, HORIZON - 2)
    means, deviations = moments(inputs[:, None])
    sets = reachable_sets(exact, inputs, MEAN, COVARIANCE, rule="nominal")
    assert np.array([sets.low[:, 0], sets.high[:, 0]]) == pytest.approx(
        np.array(stats.norm.interval(0.9, means, deviations))
    )


def test_bands_nest_and_sampling_is_close_inside_halfspace(fitted):
    def half(rule):
        sets = reachable_sets(fitted, np.full(HORIZON, 2.0), MEAN, COVARIANCE, rule=rule)
        return sets.high - sets.centre

    widths = np.array([half(rule) for rule in ("nominal", "predictive", "sampling", "halfspace", "ellipsoid")])
    assert np.all(np.diff(widths, axis=0) > 0)
    assert np.all(widths[3] < 1.1 * widths[2])
    assert half(None) == pytest.approx(widths[3])


def test_a_saved_design_plans_the_same(fitted, tmp_path):
    msmpc.save_design(fitted, tmp_path / "design.npz")
    again = plan_open_loop(msmpc.load_design(tmp_path / "design.npz"), MEAN, COVARIANCE)
    assert again.inputs == pytest.approx(plan_open_loop(fitted, MEAN, COVARIANCE).inputs)


def test_a_structure_is_fitted_to_a_file_as_to_arrays(fitted, tmp_path):
    np.savetxt(tmp_path / "log.csv", np.transpose([*logged(300).values()]), delimiter=",", header="u,y", comments="")
    design = design_from_structure(tables(estimator="ols"), form, [0, 0, 0.1], tmp_path / "log.csv")
    assert design.identified.predictors[-1].gain == pytest.approx(fitted.identified.predictors[-1].gain)


@pytest.mark.parametrize("missing", [False, True])
def test_the_estimated_state_is_the_kalman_filters(exact, missing):
    log = logged(60)
    if missing:
        log["y"][-5:-1] = np.nan
    mean, covariance = np.zeros(2), 10 * np.eye(2)
    for t, reading in enumerate(log["y"]):
        if t:
            mean, covariance = A @ mean + B[:, 0] * log["u"][t - 1], A @ covariance @ A.T + PLANT.process_noise
        if np.isfinite(reading):
            gain = covariance[0] / (covariance[0, 0] + 2e-3)
            mean, covariance = mean + gain * (reading - mean[0]), covariance - np.outer(gain, covariance[0])
    for inputs in (log["u"], log["u"][:-1]):
        found = estimate_state(exact, inputs, log["y"])
        assert found[0] == pytest.approx(mean, abs=1e-5)
        assert found[1] == pytest.approx(covariance, rel=1e-4)


def test_a_design_from_a_log_alone_plans_from_its_estimated_state(exact, black_box):
    recent = logged(40, seed=1)
    recent["u"][-20:], recent["y"][-20:] = 0.0, 0.0
    theirs = plan_open_loop(black_box, *estimate_state(black_box, recent["u"], recent["y"] + 100))
    ours = plan_open_loop(exact, *estimate_state(exact, recent["u"], recent["y"]))
    assert theirs.inputs == pytest.approx(ours.inputs, abs=0.15)
    assert theirs.outputs - 100 == pytest.approx(ours.outputs, abs=0.06)


@pytest.mark.parametrize("pole", [0.5, 1.0, 1.3])
def test_a_known_model_controls_its_plant_in_closed_loop(pole):
    problem = tables(u={"weight": 0, "move_weight": 1.0}, y={"max": None})
    controller, y = msmpc.Controller(design_from_model(problem, LinearModel(pole, 1, 1, 1e-4, 1e-4))), 0.0
    for _ in range(60):
        y = pole * y + controller.step({"y": y}).inputs["u"]
    assert y == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_outputs_unit_changes_no_plan(exact, unit):
    problem = tables(y={"setpoint": unit, "max": LIMIT * unit, "weight": unit**-2})
    design = design_from_model(problem, replace(PLANT, C=C * unit, sensor_noise=2e-3 * unit**2))
    expected = plan_open_loop(exact, MEAN, COVARIANCE).inputs
    assert plan_open_loop(design, MEAN, COVARIANCE).inputs == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, r"model\.A: the shape is \(2, 3\)"),
        ({"A": [[1, 2], [3]]}, r"model\.A: this is not an array of real numbers"),
        ({"A": A + 1j}, r"model\.A: this is not an array of real numbers"),
        ({"B": np.ones((2, 2))}, r"model\.B: .* Give \(2, 1\)"),
        ({"C": [1, np.nan]}, r"model\.C: a value is missing"),
        ({"process_noise": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"process_noise": [[1, 2], [2, 1]]}, "a variance is negative"),
        ({"process_noise": None}, "a value is missing"),
        ({"sensor_noise": 0}, r"model\.sensor_noise: the variance is zero"),
        ({"A": np.diag([0.5, 1.1])}, "no steady Kalman filter"),
        ({"A": 50 * A}, "grows 44.2 times a step"),
    ],
)
def test_a_bad_model_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        design_from_model(tables(), replace(PLANT, **change))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: design_from_model(tables(), (A, B, C)), "model: this is of type tuple"),
        (lambda d: design_from_model(tables() | {"data": {}}, PLANT), r"data\.period: this is missing"),
        (lambda d: design_from_model(tables(u={"min": None}), PLANT), r"inputs\.u: .* give both min and max"),
        (lambda d: design_from_structure(tables(), form, [], logged(50)), "guess: the shape"),
        (lambda d: design_from_structure(tables(), PLANT, TRUTH, logged(50)), "structure: this is not a function"),
        (lambda d: design_from_structure(tables(), lambda p: A, TRUTH, logged(50)), r"structure\(parameters\): "),
        (lambda d: plan_open_loop("design.npz", MEAN), "design: this is of type str"),
        (lambda d: plan_open_loop(d, [1, 2, 3]), r"mean: the shape is \(3,\), for 2 states"),
        (lambda d: plan_open_loop(d, MEAN, -1), "covariance: a variance is negative"),
        (lambda d: plan_open_loop(d, MEAN, np.eye(3)), "covariance: the shape"),
        (lambda d: plan_open_loop(d, MEAN, previous=np.inf), "previous: a value is missing, infinite"),
        (lambda d: plan_open_loop(d, MEAN, disturbances=[1.0]), "disturbances: .* 0 disturbances"),
        (lambda d: plan_open_loop(d, MEAN, disturbances=1.0), "disturbances: .* 0 disturbances"),
        (lambda d: plan_open_loop(d, MEAN, solver="gurobi"), "no solver"),
        (lambda d: reachable_sets(d, np.zeros(HORIZON + 1), MEAN), "inputs: there are 7 steps"),
        (lambda d: reachable_sets(d, np.zeros((3, 2)), MEAN), "inputs: the shape"),
        (lambda d: reachable_sets(d, [0], MEAN, rule="elipsoid"), 'Did you mean "ellipsoid"'),
        (lambda d: reachable_sets(d, [0], MEAN, rule="sampling", samples=0), "samples: 0 is not allowed"),
        (lambda d: reachable_sets(d, [0], MEAN, rule="sampling", seed=-1), "seed: -1 is not allowed"),
        (lambda d: estimate_state(d, [0], [0, 0, 0]), "Give as many, or one fewer"),
        (lambda d: estimate_state(d, [0], [0, np.nan]), "the last row has no reading"),
        (lambda d: estimate_state(d, [], []), "the last row has no reading"),
    ],
)
def test_a_bad_argument_is_refused_by_name(exact, call, message):
    with pytest.raises(InputError, match=message):
        call(exact)
