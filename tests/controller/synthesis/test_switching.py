"""How often an input with levels switches, and what that does to the outputs. The plants are the study's."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import signal

import msmpc
from controller.synthesis.switching import Switching, periodic_response
from scripts.studies.lab.loops import trace
from scripts.studies.on_off.main import figures
from scripts.studies.on_off.plants import Case, Room, thermostat
from tests.designs import ModelPlant, design_of, innovation_model, random_model

STEPS = 1440
COMPRESSOR = Case("lag", 0, lag=50, second_lag=0, delay=0, gain=1, duty=0.5, half_band=4, noise=0.03)
SLUGGISH = replace(COMPRESSOR, second_lag=4, delay=3, duty=0.4, min_on=8, min_off=10)


@cache
def designed(case, **keys):
    problem = case.problem()
    problem["inputs"]["u"] = problem["inputs"]["u"] | keys
    return msmpc.design(problem | {"model": {"nonlinear": False}}, case.log())


def with_output(design, **keys):
    """A controller whose output has these live parameters."""
    controller = msmpc.Controller(design)
    for key, value in keys.items():
        controller.stepper.set_parameter("y", key, value)
    return controller


def outcome(law, plant):
    return figures(plant, trace(law, Room(plant), STEPS))


@pytest.mark.parametrize("keys", [{}, {"move_weight": 1.0}], ids=str)
def test_a_compressor_keeps_its_band_with_about_the_starts_of_a_thermostat(keys):
    controller = msmpc.Controller(designed(COMPRESSOR, **keys))
    ours, theirs = outcome(controller, COMPRESSOR), outcome(thermostat(COMPRESSOR), COMPRESSOR)
    assert ours.outside == 0 and ours.switches <= 1.1 * theirs.switches
    assert not controller.suffering and controller.health == "ok"


def test_a_switch_comes_early_enough_for_dead_time_and_lags_and_keeps_the_minimum_times():
    ours, theirs = outcome(msmpc.Controller(designed(SLUGGISH)), SLUGGISH), outcome(thermostat(SLUGGISH), SLUGGISH)
    assert ours.outside < 0.005 and theirs.outside > 0.1
    assert ours.switches < 1.4 * theirs.switches and not ours.cut_short


def test_it_learns_to_switch_earlier_on_a_plant_that_has_become_quicker_and_later():
    changed = replace(SLUGGISH, lag=40, delay=4)
    assert outcome(msmpc.Controller(designed(SLUGGISH)), changed).outside < 0.03


def test_a_set_point_off_the_middle_of_the_band_is_still_the_mean():
    outputs = trace(with_output(designed(COMPRESSOR), setpoint=38.0), Room(COMPRESSOR), STEPS).readings[400:, 0]
    assert outputs.mean() == pytest.approx(38, abs=0.1) and outputs.min() > 36 and np.ptp(outputs) > 2.5


def test_a_set_point_beyond_a_limit_does_not_make_the_input_chatter_along_it():
    found = outcome(with_output(designed(COMPRESSOR), setpoint=50.0), COMPRESSOR)
    assert found.outside < 0.01 and found.switches < STEPS / 8 and found.offset > 0.5


def test_the_prediction_shows_the_ripple():
    controller, plant, errors = msmpc.Controller(designed(COMPRESSOR)), Room(COMPRESSOR), []
    for _ in range(200):
        decision = controller.step(plant.measured)
        plant.advance(decision.inputs)
        errors.append(plant.measured["y"] - decision.predicted["y"][0])
    assert np.std(errors) < 0.06


def test_an_on_off_input_rests_while_a_continuous_one_can_do_the_work():
    case = replace(COMPRESSOR, kind="trim", duty=0.7)
    found = outcome(msmpc.Controller(designed(case)), case)
    assert found.switches <= 2 and found.offset < 0.02 and found.deviation < 0.03


def lag(pole=0.98, inputs=None, **output):
    """A lag of gain 1 from an input of 0 or 1, with a period of 0.5 s."""
    tables = {"inputs": {"u": {"levels": [0, 1]} | (inputs or {})}, "outputs": {"y": {"setpoint": 0.5} | output}}
    return design_of(innovation_model([[pole]], [[1 - pole]], [[1]], 1e-8, 1e-6), tables)


def ripple(design):
    return Switching(design.problem, design.identified).ripple[0]


def test_limits_that_are_only_there_for_safety_do_not_widen_the_ripple():
    assert ripple(lag(min=0.1, max=0.9)) == ripple(lag()) < ripple(lag(min=0.3, max=0.7)) == pytest.approx(0.2)


@pytest.mark.parametrize(("seconds", "warned"), [(8, False), (12, True)])
def test_design_warns_if_the_minimum_times_swing_further_than_the_band(seconds, warned):
    swing = np.tanh(-np.log(0.98) * 2 * seconds / 2)  # of a lag under a square wave
    design = lag(inputs={"min_on": seconds}, min=0.4, max=0.6)
    messages = [finding.message for finding in design.findings if finding.code == "cycle_too_wide"]
    assert (swing > 0.2) == bool(messages) == warned
    assert all(f"a swing of {swing:.3g}," in message for message in messages)


def driven(design, steps, start=0.0):
    """The outputs and inputs of a loop on the design's own model, without their first third."""
    controller, plant, rows = msmpc.Controller(design), ModelPlant(design.identified.model), []
    plant.state += start
    for _ in range(steps):
        outputs = plant.read()
        inputs = list(controller.step(dict(zip(design.problem.outputs, outputs, strict=True))).inputs.values())
        plant.drive(inputs)
        rows.append([*outputs, *inputs])
    return np.hsplit(np.array(rows[steps // 3 :]), [len(outputs)])


def test_a_minimum_time_too_long_for_the_band_is_not_put_off_and_breaks_both_limits_alike():
    outputs, _ = driven(lag(inputs={"min_on": 15}, min=0.4, max=0.6), 900)
    assert np.ptp(outputs) < 1.1 * np.tanh(-np.log(0.98) * 15) and outputs.mean() == pytest.approx(0.5, abs=0.03)


def test_each_of_two_coupled_rooms_is_kept_by_its_own_heater():
    model = innovation_model([[0.96, 0.015], [0.015, 0.965]], np.diag([0.03, 0.0225]), np.eye(2), 1e-8, 1e-6)
    tables = {
        "inputs": {"a": {"levels": [0, 1], "min_on": 2, "min_off": 2}, "b": {"levels": [0, 1], "min_off": 2.5}},
        "outputs": {"p": {"setpoint": 0.5, "min": 0.42, "max": 0.58}, "q": {"setpoint": 0.6, "min": 0.55, "max": 0.65}},
    }
    outputs, _ = driven(design_of(model, tables), 600, 0.55)
    assert np.all(np.abs(outputs - [0.5, 0.6]) < [0.08, 0.05])


def test_a_heater_is_not_started_to_stop_a_cooler():
    tables = {
        "inputs": {"heat": {"levels": [0, 1]}, "cool": {"levels": [0, 1], "min_on": 1.5}},
        "outputs": {"y": {"setpoint": -0.25, "min": -0.33, "max": -0.17}},
    }
    outputs, inputs = driven(design_of(innovation_model([[0.98]], [[0.02, -0.02]], [[1]], 1e-8, 1e-6), tables), 600)
    assert not inputs[:, 0].any() and np.abs(outputs + 0.25).max() < 0.08


def test_a_motorised_valve_goes_to_its_set_point_and_stays_there():
    tables = {"inputs": {"u": {"levels": [-1, 0, 1]}}, "outputs": {"y": {"setpoint": 0.303, "min": -1, "max": 1}}}
    outputs, inputs = driven(design_of(innovation_model([[1.0]], [[0.02]], [[1]], 1e-12, 1e-7), tables), 600)
    assert not inputs.any() and np.abs(outputs - 0.303).max() < 0.011


@pytest.mark.parametrize("seed", range(4))
def test_a_periodic_response_is_what_a_long_simulation_ends_in(seed):
    rng = np.random.default_rng(seed)
    model, on, off = random_model(rng, 4, 2, 2), int(rng.integers(1, 9)), int(rng.integers(1, 30))
    inputs = np.tile(np.arange(on + off) < on, 1500 // (on + off)) * 1.0
    outputs = signal.dlsim((model.A, model.B[:, 1:], model.C, np.zeros((2, 1)), 1), np.r_[inputs, 0])[1][-on - off :]
    assert periodic_response(model, 1, on, off) == pytest.approx(outputs - outputs.mean(axis=0), abs=1e-8)
