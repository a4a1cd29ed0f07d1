"""Limits, bounds and set-points that are out of reach, now or as foretold."""

import numpy as np
import pytest

import msmpc
from scripts.studies.differential.cases import make_case
from scripts.studies.differential.compare import compare
from scripts.studies.limits.jumping import violated_shares
from scripts.studies.limits.overload import make_vessel, ratios
from tests.designs import design_of, innovation_model

OVEN = innovation_model([[0.97]], [[0.09, -0.09]], [[1.0]], 1e-6, 1e-6)
TABLES = {
    "inputs": {"heat": {"min": -1, "max": 1}},
    "disturbances": {"load": {}},
    "outputs": {"T": {"setpoint": 0.0, "min": -0.1, "max": 0.1}},
}
START = 60


@pytest.fixture(scope="module")
def oven():
    return design_of(OVEN, TABLES, doubt=0.001)


def course(design, load=0.0, measured=True, foretold=None, steps=120):
    """From START on there is this load, and each foretold parameter has its second value."""
    controller, temperature, rows = msmpc.Controller(design), 0.0, []
    for k in range(steps):
        later = np.arange(k, k + design.horizon + 1) >= START
        previews = {name: np.where(later, then, now).tolist() for name, (now, then) in (foretold or {}).items()}
        readings = {"T": temperature, "load": load * later[0] * measured}
        rows.append((temperature, heat := controller.step(readings, parameters=previews).inputs["heat"]))
        temperature = 0.97 * temperature + 0.09 * (heat - load * later[0])
    return np.transpose(rows)


@pytest.mark.parametrize(("load", "measured"), [(-1.8, True), (1.8, True), (-1.8, False)])
def test_an_overload_holds_the_input_at_the_bound_that_helps(oven, load, measured):
    heat = course(oven, load, measured)[1] * np.sign(load)
    assert heat[START:].min() > -0.01
    assert heat[START + (1 if measured else 8) :] == pytest.approx(1, abs=1e-6)


def test_an_overload_that_looks_like_a_fallen_out_sensor_costs_only_a_brief_probe(oven):
    """The rival has full heat from the very step at which the load comes, which nothing measures."""
    temperature, heat = course(oven, 1.8, measured=False)
    at_full_heat = -0.8 * 3 * (1 - 0.97 ** np.arange(len(heat) - START))
    assert np.sum(heat[START + 8 :] < 1 - 1e-6) <= 4
    assert np.sum((-0.1 - temperature[START:]).clip(0)) <= 1.2 * np.sum((-0.1 - at_full_heat).clip(0))


@pytest.mark.parametrize(
    ("load", "foretold"),
    [(1.8, {"load": (0, 1.8)}), (0, {"heat.min": (-1, 0.7)}), (0, {"heat.max": (1, -0.7)})],
    ids=["load", "lower bound", "upper bound"],
)
def test_what_is_foretold_breaks_no_limit_before_it_comes(oven, load, foretold):
    assert abs(course(oven, load, foretold=foretold)[0][: START + 1]).max() < 0.101


def test_a_foretold_limit_is_met_in_time_and_not_a_horizon_early(oven):
    temperature = course(oven, foretold={"T.min": (-1, 0.5), "T.max": (2, 2)})[0]
    assert abs(temperature[: START - 15]).max() < 0.03 and temperature[START:].min() > 0.49


@pytest.mark.parametrize(("gain", "late"), [(1 / 1.5, 1), (0.6, 2)])
def test_a_changed_servo_comes_to_rest_at_its_limit(gain, late):
    model = innovation_model([[1, 1e-3], [0, 0.98]], [[2e-4], [0.4]], [[1, 0]], 1e-8, 1e-8)
    tables = {"inputs": {"u": {"min": -5, "max": 5}}, "outputs": {"y": {"setpoint": 0.0, "max": 0.1}}}
    controller, state, inputs = msmpc.Controller(design_of(model, tables, doubt=1e-5)), np.zeros(2), [0.0] * late
    for k in range(1200):
        inputs.append(controller.step({"y": state[0]}, setpoints={"y": 0.2 * (k > 100)}).inputs["u"])
        state = model.A @ state + gain * model.B[:, 0] * inputs[-1 - late]
    assert np.ptp(inputs[-300:]) < 0.01 and state[0] == pytest.approx(0.1, abs=0.005)


def test_a_random_vessel_violates_little_more_than_under_a_pi_with_exact_feed_forward():
    vessel = make_vessel(102)
    for seed in range(6):
        plain, foretold = ratios(vessel, seed)
        assert foretold <= 1.001 * plain <= 1.15


def test_jumping_set_points_violate_no_more_often_than_under_a_nominal_mpc():
    ours, theirs = np.mean([violated_shares(seed) for seed in (102, 103)], axis=0)
    assert ours <= theirs


@pytest.mark.parametrize("seed", range(6))
def test_a_random_case_goes_about_as_well_as_with_the_true_model_and_a_long_horizon(seed):
    ours, theirs = compare(make_case(seed))
    assert ours.excess(theirs) <= 1
