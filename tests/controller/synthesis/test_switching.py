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
from tests.designs import design_of, innovation_model, random_model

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


@pytest.mark.parametrize("seed", range(4))
def test_a_periodic_response_is_what_a_long_simulation_ends_in(seed):
    rng = np.random.default_rng(seed)
    model, on, off = random_model(rng, 4, 2, 2), int(rng.integers(1, 9)), int(rng.integers(1, 30))
    inputs = np.tile(np.arange(on + off) < on, 1500 // (on + off)) * 1.0
    outputs = signal.dlsim((model.A, model.B[:, 1:], model.C, np.zeros((2, 1)), 1), np.r_[inputs, 0])[1][-on - off :]
    assert periodic_response(model, 1, on, off) == pytest.approx(outputs - outputs.mean(axis=0), abs=1e-8)
