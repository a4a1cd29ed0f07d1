"""Trajectories, schedules, prices, forecasts and levels, each designed from a log with default weights."""

import numpy as np
import pytest

import msmpc
from controller.core.stepper import Stepper
from examples.building import building
from examples.servo import servo
from tests.designs import design_of, innovation_model
from tests.loops import close_loop, lag_plant


def test_a_servo_with_a_preview_beats_a_pid_with_feed_forward_that_moves_its_input_more():
    design = servo.designed()
    assert design.horizon == 80  # its angle is still gathering speed after the usual 20 steps
    for hertz in (1, 5):
        path = servo.trajectory(hertz)
        (ours, calm), (theirs, busy) = (
            servo.errors(law, path) for law in (servo.predictive(design, path), servo.pid(path, 80))
        )
        assert ours.std() < theirs.std()
        assert np.abs(np.diff(calm)).mean() < np.abs(np.diff(busy)).mean()


def test_a_room_pays_little_more_than_economic_mpc_and_is_seldom_cold_even_with_a_poor_forecast():
    days, design = building.Days(6, 2), building.designed()
    rival = days.bill(building.economic(days)[1])
    for bias, noise in ((0.0, 0.0), (3.0, 1.5)):
        readings, heat = building.controlled(design, days, bias, noise)
        assert days.bill(heat) <= 1.08 * rival
        assert days.cold_share(readings) <= 0.11


def test_a_forecasts_bias_is_taken_off_and_its_noise_adds_to_the_back_off():
    model = innovation_model([[0.9, 0.1], [0, 0.8]], [[0, 0.1], [0.2, 0]], [[1, 0]], process=1e-6, sensor=1e-4)
    tables = {
        "inputs": {"u": {"min": -9, "max": 9}},
        "outputs": {"y": {"setpoint": 1.0, "max": 0.0}},
        "disturbances": {"w": {}},
    }
    tables["control"] = {"adapt_margin": False}
    gaps = []
    for noise in (0.0, 0.5):
        stepper, rng = Stepper(design_of(model, tables)), np.random.default_rng(0)
        for _ in range(1500):
            stepper.set_parameter("w", "forecast", (2 + noise * rng.normal(size=21)).tolist())
            decision = stepper.feedback({"y": 0.0, "w": 0.0}, {"u": 0.0})
            stepper.prepare()
        learned = stepper.engine.state["memory"]["forecast"]
        assert learned["mean"][0, 1:] == pytest.approx(-2, abs=0.1)
        assert np.sqrt(learned["square"][0, 1:]) == pytest.approx(noise, abs=0.08)
        gaps.append(-decision.targets["y"])
    assert gaps[1] > 2 * gaps[0] > 0


def heater(seed):
    return lag_plant(seed, pole=0.95, gain=0.6, noise=0.1)


@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize("aim", [{"setpoint": 30}, {"setpoint": 45, "max": 40}], ids=str)
def test_an_on_off_heater_gets_its_levels_meets_its_setpoint_and_keeps_its_limit(aim, promise):
    plant, readings = heater(1), []
    switched = np.repeat(np.random.default_rng(0).choice([0.0, 100.0], 150), 10)
    for value in switched:
        readings.append(plant.measured["y"])
        plant.advance({"u": value})
    tables = {
        "data": {"period": 1},
        "inputs": {"u": {"levels": [0, 100]}},
        "outputs": {"y": aim},
        "control": {"promise": promise},
    }
    controller = msmpc.Controller(msmpc.design(tables, {"u": switched, "y": readings}))
    run = close_loop(controller, heater(2), 2000)
    assert set(run["u"]) | set(controller.step({"y": 30.0}).plan["u"]) == {0.0, 100.0}
    if "max" in aim:
        assert np.mean(run["y"][200:] > 40) <= 0.1
        assert run["y"][200:].mean() > 37.5
    else:
        assert run["y"][200:].mean() == pytest.approx(30, abs=0.05)
