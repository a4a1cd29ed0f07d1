"""Readings that come seldom or late: the filter, the back-off, blindness and the sensor tests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import block_diag

from controller.assess.stability import ClosedLoop
from controller.runtime.controller import Controller
from controller.storage.designfile import load_design, save_design
from controller.synthesis.design import tightening_profile
from controller.synthesis.linear import linear_loop
from protocol.errors import InputError
from tests.designs import ModelPlant, design_of, innovation_model

PERIOD = 0.5
LAG = innovation_model([[0.97]], [[0.03]], [[1.0]], 2e-5, 4e-4)
COLUMN = innovation_model(np.diag([0.8, 0.97]), [[0.2, 0.1], [0.02, -0.03]], np.eye(2), 2e-5, 4e-4)
INPUT = {"min": -5, "max": 5}


def timing(interval, age):
    return {"interval": interval * PERIOD, "age": age * PERIOD}


@cache
def lag_design(interval, age, **output):
    tables = {"inputs": {"u": INPUT}, "outputs": {"y": {"setpoint": 0.0, **timing(interval, age), **output}}}
    return design_of(LAG, tables | {"control": {"adapt_margin": False, "tightening": "nominal"}})


def run(design, steps, sensors, model=LAG, held=False, change=None, setpoints=None, stamped=False):
    """Close the loop through sensors of (interval, age). Return outputs, inputs, statuses and the controller."""
    plant, controller, names = ModelPlant(model), Controller(design), list(design.problem.outputs)
    outputs, inputs, statuses, shown = [], [], [], {}
    for k in range(steps):
        outputs.append(plant.read())
        shown = dict(shown) if held else dict.fromkeys(names)
        for i, (interval, age) in enumerate(sensors):
            if k % interval == 0:
                shown[names[i]] = outputs[max(k - age, 0)][i]
        given = change(k, dict(shown), plant) if change else shown
        ages = {name: age * PERIOD for name, (_, age) in zip(names, sensors, strict=True)} if stamped else None
        decision = controller.step(given, setpoints=setpoints, age=ages)
        inputs.append(list(decision.inputs.values()))
        statuses.append(decision.status)
        plant.drive(inputs[-1])
    return np.array(outputs), np.array(inputs), statuses, controller


@pytest.mark.parametrize("seed", range(6))
def test_the_filter_is_the_kalman_filter_of_the_plant_with_its_past_outputs_as_states(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), rng.normal(size=(2, 3))
    A *= rng.uniform(0.7, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    interval, age = int(rng.integers(1, 8)), int(rng.integers(1, 12))
    control = {"promise": "plan", "offset_free": False, "horizon": 4}
    outputs = {name: timing(interval, age) if seed % 2 else {} for name in "ab"}  # else the age comes with each reading
    tables = {"inputs": {"u": {**INPUT, "weight": 1.0}}, "outputs": outputs, "control": control}
    controller = Controller(design_of(innovation_model(A, B / 10, C), tables))
    size = 3 * (age + 1)
    F, H = np.eye(size, k=-3) + block_diag(A, np.zeros((size - 3, size - 3))), np.pad(C, ((0, 0), (size - 3, 0)))
    G, Q = np.pad(B[:, 0] / 10, (0, size - 3)), 1e-3 * np.diag(np.arange(size) < 3)
    state, mean, covariance, u = np.zeros(size), np.zeros(size), Q, 0.0
    for k in range(300):
        reading = H @ state + np.sqrt(1e-3) * rng.normal(size=2) if k % interval == 0 else np.full(2, np.nan)
        if k % interval == 0:
            gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + 1e-3 * np.eye(2))
            mean, covariance = mean + gain @ (reading - H @ mean), covariance - gain @ H @ covariance
        ages = None if seed % 2 else dict.fromkeys("ab", age * PERIOD)
        decision = controller.step(dict(zip("ab", reading, strict=True)), {"u": u}, age=ages)
        expected = C @ (F @ mean + G * decision.inputs["u"])[:3]
        if k > 250:
            assert [decision.predicted[name][0] for name in "ab"] == pytest.approx(expected, abs=2e-3 * np.sqrt(1e-3))
        u = rng.normal()
        state = F @ state + G * u + np.sqrt(Q.diagonal()) * rng.normal(size=size)
        mean, covariance = F @ mean + G * u, F @ covariance @ F.T + Q


def test_repeats_between_readings_give_the_same_inputs_as_gaps():
    gaps, repeats = (run(lag_design(30, 20), 400, [(30, 20)], held=held, setpoints={"y": 1.0}) for held in (0, 1))
    assert np.array_equal(gaps[1], repeats[1]) and set(gaps[2]) == {"optimal"}
    assert abs(gaps[0][-100:].mean() - 1) < 0.05


def test_a_value_that_only_grows_older_is_no_new_reading():
    once, aging = Controller(lag_design(1, 0)), Controller(lag_design(1, 0))
    for k in range(20):
        value = 0.05 * (k // 5)
        expected = once.step({"y": None if k % 5 else value}, age={"y": 0.0}).inputs
        assert aging.step({"y": value}, age={"y": k % 5 * PERIOD}).inputs == expected


def test_a_design_for_a_punctual_sensor_stays_calm_if_it_is_told_the_age():
    told, ignorant = (run(lag_design(1, 0), 600, [(1, 40)], setpoints={"y": 1.0}, stamped=s)[0] for s in (True, False))
    assert np.abs(told[100:] - 1).max() < 0.15 < 1 < np.abs(ignorant[100:] - 1).max()


def test_a_readings_own_age_overrides_a_given_one_but_is_never_less_than_one_found_in_the_log(tmp_path):
    given = lag_design(10, 8)
    save_design(replace(given, found_ages=("y",)), tmp_path / "found.npz")
    found = load_design(tmp_path / "found.npz")

    def inputs(design, age, stamped):
        return run(design, 60, [(10, age)], setpoints={"y": 1.0}, stamped=stamped)[1]

    assert np.array_equal(inputs(found, 3, True), inputs(given, 3, False))
    assert np.array_equal(inputs(found, 15, True), inputs(given, 15, True))
    assert not np.allclose(inputs(given, 3, True), inputs(given, 3, False))


def test_a_reading_older_than_the_filter_remembers_is_rejected():
    controller = Controller(lag_design(1, 0))
    controller.step({"y": 0.0})
    assert controller.step({"y": 1.0}, age={"y": 86_400}).inputs["u"] == pytest.approx(0, abs=1e-9)
    assert "age" in controller.stepper.rejected["y"]


@pytest.mark.parametrize(("age", "cause"), [({"z": 1}, "no output"), ({"y": -1}, "future"), ({"y": "x"}, "number")])
def test_a_bad_age_is_refused(age, cause):
    with pytest.raises(InputError, match=cause):
        Controller(lag_design(1, 0)).step({"y": 0.0}, age=age)


def test_the_linear_loop_is_the_running_one_when_readings_are_only_late():
    design = lag_design(1, 12)
    plant, controller, outputs = ModelPlant(LAG), Controller(design), []
    for k in range(700):
        plant.noise, plant.bias = 0, 0.01 * (k >= 500)
        outputs.append(plant.read()[0] + 1e-9 * (-1) ** k)
        plant.drive([controller.step({"y": outputs[max(k - 12, 0)]}).inputs["u"]])
    expected = 0.01 * ClosedLoop.of(linear_loop(design), LAG).step_responses(200)[:, 0, 1]
    assert outputs[500:] == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("sensor", [(30, 20), (6, 0), (1, 25)])
def test_the_back_off_is_that_of_the_outputs_real_spread(sensor):
    design = lag_design(*sensor, max=-0.5)
    outputs, inputs, statuses, _ = run(design, 20_000, [sensor])
    assert tightening_profile(design)[0].total[0] == pytest.approx(1.2816 * outputs[500:].std(), rel=0.1)
    assert 0.05 < np.mean(outputs[500:] > -0.5) < 0.115 and "safe" not in statuses
    free = run(lag_design(*sensor), 3000, [sensor])[1]
    assert np.abs(np.diff(inputs[500:], axis=0)).mean() < 1.5 * np.abs(np.diff(free[500:], axis=0)).mean()


def test_the_actuator_stays_where_it_is_until_the_first_reading_is_overdue():
    controller = Controller(lag_design(10, 0))
    decisions = [controller.step({"y": None}, {"u": 2.0}) for _ in range(32)]
    assert [(one.status, one.inputs["u"]) for one in decisions[29:31]] == [("optimal", 2.0), ("safe", 0.0)]


def test_two_readings_may_be_lost_but_a_silent_sensor_ends_in_the_safe_input():
    def silent(k, shown, plant):
        return {"y": None} if 100 < k < 180 or k > 300 else shown

    statuses = run(lag_design(30, 20), 420, [(30, 20)], change=silent)[2]
    assert statuses.index("safe") == 300 + 3 * 30 + 11


def test_a_frozen_slow_sensor_is_distrusted_before_the_plant_is_driven_far():
    def frozen(k, shown, plant):
        return {"y": 0.5} if k >= 300 else shown

    outputs, _, statuses, controller = run(
        lag_design(30, 20), 1500, [(30, 20)], held=True, change=frozen, setpoints={"y": 1.0}
    )
    assert controller.distrusted == {"y": "frozen"} and statuses[-1] == "safe" and outputs.max() < 3


def test_a_slow_sensor_does_not_slow_the_loop_of_a_fast_one():
    def pushed(k, shown, plant):
        plant.bias = np.array([0.5, 0.0]) * (k >= 600)
        return shown

    errors = {}
    for sensor in [(1, 0), (40, 25)]:
        outputs = {"fast": {"setpoint": 0.0}, "slow": {"setpoint": 0.5, **timing(*sensor)}}
        design = design_of(COLUMN, {"inputs": {"u": INPUT, "v": INPUT}, "outputs": outputs})
        values, _, statuses, _ = run(design, 1500, [(1, 0), sensor], COLUMN, change=pushed)
        assert set(statuses) == {"optimal"} and np.abs(values[-300:].mean(axis=0) - [0, 0.5]).max() < 0.03
        errors[sensor] = np.abs(values[600:700, 0]).mean()
    assert errors[40, 25] < 1.3 * errors[1, 0]
