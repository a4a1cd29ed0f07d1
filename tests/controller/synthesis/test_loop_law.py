"""The loop law's mathematics, against SciPy, cvxpy and Monte Carlo."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg

import msmpc
from controller.arrays import spectral_radius
from controller.core.stepper import Stepper
from controller.synthesis.laws.blocking import fine_ends
from controller.synthesis.linear import linear_loop
from controller.synthesis.riccati import lqr, stationary
from tests.designs import ModelPlant, design_of, innovation_model, random_model

WIDE = {"min": -1e3, "max": 1e3}


@pytest.mark.parametrize("seed", range(10))
def test_doubling_solves_the_riccati_and_lyapunov_equations(seed):
    rng = np.random.default_rng(seed)
    A, B, root = 0.6 * rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), rng.normal(size=(8, 7))
    (Q, cross), (_, R) = (np.hsplit(rows, [5]) for rows in np.vsplit(root.T @ root, [5]))
    K, P, _ = lqr(A, B, Q, R, cross)
    np.testing.assert_allclose(P, linalg.solve_discrete_are(A, B, Q, R, s=cross), rtol=1e-8)
    np.testing.assert_allclose(stationary(A - B @ K, Q), linalg.solve_discrete_lyapunov(A - B @ K, Q), rtol=1e-7)


@pytest.mark.parametrize("horizon", [1, 20, 48, 49, 200])
@pytest.mark.parametrize("tail", [0, 3, 200])
def test_blocks_cover_the_horizon_and_the_tail(horizon, tail):
    ends = fine_ends(horizon, 1, tail)
    assert horizon in ends
    assert ends[-1] == horizon + tail
    assert ends[0] == 1
    assert np.diff(ends).min(initial=1) >= 1
    assert len(ends) <= 54


@pytest.mark.parametrize(("price", "change", "error"), [(0.0, 1.0, 2e-3), (0.1, 0.0, 2e-3), (0.1, 1.0, 2e-2)])
@pytest.mark.parametrize("horizon", [6, 60])
@pytest.mark.parametrize("seed", range(3))
def test_with_previews_or_a_price_the_first_input_is_that_of_a_very_long_horizon(seed, horizon, price, change, error):
    """A price gives the target an inertia of 2 %, so with both a preview's lasting change is that much short."""
    rng = np.random.default_rng(seed)
    model, steps = random_model(rng, 3, 3, 2), 300
    inputs = {"a": WIDE | {"move_weight": 0.7, "weight": 0.2}, "b": WIDE | {"move_weight": 2.0}}
    inputs["a"] |= {"price": price} if price else {}
    outputs = {"y": {"setpoint": 0.0, "weight": 1.5}, "z": {"setpoint": 0.3, "weight": 0.5}}
    tables = {"inputs": inputs, "outputs": outputs, "disturbances": {"w": {}}, "control": {"horizon": horizon}}
    stepper = Stepper(design_of(model, tables))
    setpoint, target, weather = (np.pad(change * rng.normal(size=5), (0, steps - 4), "edge") for _ in range(3))
    weather[0] = 0.0
    for _ in range(300):  # lets the target settle, which a price moves by degrees
        stepper.set_parameter("y", "setpoint", setpoint[:9].tolist())
        stepper.set_parameter("a", "target", target[:9].tolist())
        stepper.set_parameter("w", "forecast", weather[:9].tolist())
        decision = stepper.feedback({"y": 0.0, "z": 0.0, "w": 0.0}, {"a": 0.0, "b": 0.0})
        stepper.prepare()
        stepper.engine.state["memory"]["forecast"]["mean"][:] = 0.0  # this forecast never comes true

    u, s = cp.Variable((steps, 2)), cp.Variable((steps + 1, 3))
    y, moves = s[1:] @ model.C.T, cp.diff(cp.vstack([np.zeros((1, 2)), u]), axis=0)
    cost = 1.5 * cp.sum_squares(y[:, 0] - setpoint[1:]) + 0.5 * cp.sum_squares(y[:, 1] - 0.3)
    cost += 0.2 * cp.sum_squares(u[:, 0] - target[:-1]) + price * cp.sum(u[:, 0]) + cp.sum(moves**2 @ [0.7, 2.0])
    dynamics = s[1:] == s[:-1] @ model.A.T + u @ model.B[:, :2].T + np.outer(weather[:-1], model.B[:, 2])
    cp.Problem(cp.Minimize(cost), [s[0] == 0, dynamics]).solve(solver="CLARABEL", canon_backend="SCIPY")
    assert list(decision.inputs.values()) == pytest.approx(u.value[0], abs=error)
    assert decision.predicted["y"][:5] == pytest.approx(y.value[:5, 0], abs=5e-3)
    if not change:
        assert [decision.targets[name] for name in "ab"] == pytest.approx(u.value[steps // 2], abs=2e-2)


def drive(controller, plant, steps, **parameters):
    names, rows = list(controller.design.problem.outputs), []
    for k in range(steps):
        y = plant.read()
        decision = controller.step(dict(zip(names, y, strict=True)), parameters=None if k else parameters)
        plant.drive(list(decision.inputs.values()))
        rows.append(y)
    return np.array(rows), decision


@pytest.mark.parametrize("seed", range(4))
def test_the_back_off_is_the_quantile_of_the_loops_own_variance(seed):
    model = random_model(np.random.default_rng(seed), 4, 1, 1)
    control = {"tightening": "nominal", "adapt_margin": False}
    tables = {"inputs": {"u": WIDE}, "outputs": {"y": {"setpoint": 2.0, "max": 1.0}}, "control": control}
    readings, decision = drive(msmpc.Controller(design_of(model, tables)), ModelPlant(model, seed), 12_000)
    assert 1 - decision.targets["y"] == pytest.approx(1.2816 * readings[200:].std(), rel=0.04)
    assert np.mean(readings[200:] > 1) == pytest.approx(0.1, abs=0.015)


PLANTS = {
    "slow inverse response": ([[0.97, 0], [0, 0.9]], [[0.09], [0.2]], [[1, -1]]),
    "unstable": ([[1.3, 0.1], [0, 0.5]], [[0], [1]], [[1, 0]]),
    "double integrator": ([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]]),
    "drifting ambient": ([[0.9, 0], [0, 1]], [[0.2], [0]], [[1, 1]]),
}


@pytest.mark.parametrize("horizon", [1, 5, 100])
@pytest.mark.parametrize("name", PLANTS)
def test_no_horizon_makes_the_loop_unstable(name, horizon):
    model = innovation_model(*PLANTS[name], process=1e-6, sensor=1e-5)
    tables = {"inputs": {"u": WIDE}, "outputs": {"y": {"setpoint": 1.0}}, "control": {"horizon": horizon}}
    design = design_of(model, tables, doubt=0.0)
    readings, _ = drive(msmpc.Controller(design), ModelPlant(model), 600)
    assert readings[400:].mean() == pytest.approx(1, abs=0.01)
    loop = linear_loop(design)
    closed = np.block(
        [[model.A + model.B @ loop.D[:, :1] @ model.C, model.B @ loop.C], [loop.B[:, :1] @ model.C, loop.A]]
    )
    assert spectral_radius(closed) < 1 + 1e-9 * (name == "drifting ambient")


@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize("first", ["y", "z"])
def test_of_two_limits_that_conflict_the_higher_priority_is_kept(first, promise):
    model = innovation_model(np.diag([0.8, 0.7]), [[0.2], [0.6]], np.eye(2), process=1e-5, sensor=1e-4)
    outputs = {"y": {"min": 1.0, "setpoint": 0.0}, "z": {"max": 1.0}}  # z is twice y
    outputs[first]["priority"] = 2
    tables = {
        "inputs": {"u": {"min": -5, "max": 5}},
        "outputs": outputs,
        "control": {"promise": promise, "adapt_margin": False},
    }
    readings, decision = drive(msmpc.Controller(design_of(model, tables, doubt=0.0)), ModelPlant(model), 600)
    broken = {"y": np.mean(readings[100:, 0] < 1), "z": np.mean(readings[100:, 1] > 1)}
    assert broken.pop(first) <= 0.1
    assert (*broken.values(), decision.status) == (1.0, "softened")


def test_an_upset_is_held_by_the_limit():
    model = innovation_model([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]], process=1e-8, sensor=1e-5)
    peaks = []
    for limit in ({}, {"max": 0.08}):
        tables = {
            "inputs": {"u": {"min": -9, "max": 9, "move_weight": 30.0}},
            "outputs": {"y": {"setpoint": 0.0, **limit}},
        }
        controller, plant = msmpc.Controller(design_of(model, tables, doubt=0.0)), ModelPlant(model)
        drive(controller, plant, 200)
        plant.state[1] += 0.15
        peaks.append(drive(controller, plant, 100)[0].max())
    assert peaks[0] > 0.12
    assert peaks[1] < 0.08 + 5 * 0.004


def test_control_suffers_only_when_a_target_is_missed_without_progress():
    model = innovation_model([[0.9]], [[0.2]], [[1.0]], process=1e-5, sensor=1e-4)
    tables = {"inputs": {"u": {"min": -2, "max": 2}}, "outputs": {"y": {"setpoint": 1.0}}}
    controller, plant = msmpc.Controller(design_of(model, tables)), ModelPlant(model)
    plant.bias = 0.4
    drive(controller, plant, 600)
    assert (controller.health, controller.suffering) == ("drifted", False)
    plant.noise = 30.0
    drive(controller, plant, 400)
    assert (controller.health, controller.suffering) == ("drifted", True)


def test_the_way_out_of_track_does_not_overshoot():
    model = innovation_model([[0.95]], [[0.1]], [[1.0]], process=1e-7, sensor=1e-6)
    tables = {"inputs": {"u": WIDE}, "outputs": {"y": {"setpoint": 1.0, "max": 1.8}}}
    controller, plant = msmpc.Controller(design_of(model, tables, doubt=0.0)), ModelPlant(model)
    for _ in range(300):
        controller.step({"y": plant.read()[0]}, {"u": 1.0}, mode="track")
        plant.drive([1.0])
    readings, _ = drive(controller, plant, 150)
    assert readings.min() > 1 - 0.005
    assert readings[-50:].mean() == pytest.approx(1, abs=0.002)
