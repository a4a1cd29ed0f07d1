"""Failed sensors and read-backs, judged by the plant's true state. `scripts.studies.faults` has the long campaigns."""

from functools import cache
from math import nan

import numpy as np
import pytest

import msmpc
from controller.core.stepper import Stepper
from examples.servo import servo
from scripts.studies.faults.healthy import healthy_run
from scripts.studies.faults.in_process import KINDS, Stepped, run_in_process
from scripts.studies.faults.rigs import RIGS, Process, design_for
from scripts.studies.faults.scenario import Fault, Scenario, draw
from scripts.studies.plants.case import Case
from tests.designs import ModelPlant, design_of, innovation_model


@cache
def _firmware(rig, guarded):
    return Stepped(design_for(rig, guarded))


def run(*faults, rig="oven", guarded=False, **plant):
    """Return the rig after these faults, and what the controller then holds of its sensors."""
    firmware = _firmware(rig, guarded).begin()
    ended = run_in_process(
        Scenario(rig, 1, tuple(Fault(*fault) for fault in faults), guarded=guarded, **plant), firmware
    )
    return ended, firmware.stepper.sensors


def drive(firmware, process, steps, reading=lambda value: value, valve=lambda value: value):
    """Return the commands. The read-back is true."""
    commands, position = [], 50.0
    for _ in range(steps):
        commands.append(firmware.step(reading(process.read()), position, process.rig.setpoint, False))
        process.drive(position := valve(commands[-1]))
    return np.array(commands)


@pytest.mark.parametrize("rig", ["oven", "cooler", "tank", "reactor"])
@pytest.mark.parametrize(("kind", "choice"), [("frozen", 0.1), ("frozen", 0.7), ("broken", 0.1), ("fallen out", 0.6)])
def test_a_dead_sensor_ends_in_the_safe_input_before_harm_is_done(rig, kind, choice):
    ended, _ = run((kind, 100, choice), rig=rig, load=2.0)
    assert ended.failure() is None
    assert ended.input == RIGS[rig].safe


@pytest.mark.parametrize("rig", ["oven", "cooler", "tank"])
def test_drawn_single_and_double_faults_do_no_harm(rig):
    scenarios = [draw(rig, seed, KINDS) for seed in range(5000, 5024)]
    failures = {str(one): run_in_process(one, _firmware(rig, one.guarded).begin()).failure() for one in scenarios}
    assert not any(failures.values()), failures


@pytest.mark.parametrize(
    "second", [("controller killed", 106, 0), ("plant restarted", 106, 0), ("read-back stuck", 99, 0)]
)
def test_a_second_fault_does_not_hide_a_sensor_that_is_falling_out(second):
    ended, sensors = run(("fallen out", 100, 0.3), second)
    assert ended.process.peak < 300 and sensors.distrusted == {"y": "low"}


def test_a_first_probe_that_shuts_the_heat_off_leaves_no_room_for_a_second_and_stands():
    ended, sensors = run(("fallen out", 153, 0.34), ("track and back", 268, 0.15), rig="lagging oven", gain=0.8)
    assert ended.process.peak < 260 and sensors.distrusted == {"y": "low"}


def test_a_sensor_that_freezes_on_the_set_point_is_found_though_no_input_moves():
    firmware, oven = _firmware("oven", False).begin(), Process(RIGS["oven"], 0)
    drive(firmware, oven, 200)
    drive(firmware, oven, 120, lambda _: 200.0)
    assert firmware.stepper.sensors.distrusted == {"y": "frozen"}


@pytest.mark.parametrize("guarded", [False, True])
def test_distrust_outlives_a_power_failure_until_the_reading_is_back(guarded):
    firmware, oven = _firmware("oven", guarded).begin(), Process(RIGS["oven"], 0)
    drive(firmware, oven, 50)
    drive(firmware, oven, 70, lambda _: 0.0)
    firmware.restart(power_failed=True)
    assert not drive(firmware, oven, 10, lambda _: 0.0).any()
    drive(firmware, oven, 300)
    assert oven.true == pytest.approx(200, abs=1) and not firmware.stepper.sensors.distrusted


def test_a_sensor_that_dies_under_saturated_inputs_is_found_too():
    firmware, oven = _firmware("oven", False).begin(), Process(RIGS["oven"], 0)
    oven.load = -70.0
    assert drive(firmware, oven, 400)[-1] > 50 and not firmware.stepper.sensors.distrusted
    stuck = oven.true
    drive(firmware, oven, 200, lambda value: stuck + value - oven.true)
    assert firmware.stepper.sensors.distrusted == {"y": "low"}


def test_a_controller_names_a_distrusted_sensor_until_it_is_reset():
    controller = msmpc.Controller(design_for("oven", False))
    decisions = [controller.step({"y": 190.0}) for _ in range(100)]
    assert (decisions[-1].cause, controller.distrusted) == ("blind", {"y": "frozen"})
    controller.reset()
    assert controller.step({"y": 190.0}).cause is None and not controller.distrusted


def test_a_runaway_is_fought_and_then_shut_down():
    firmware, oven = _firmware("oven", False).begin(), Process(RIGS["oven"], 0)
    drive(firmware, oven, 50)
    oven.load = 62.0
    commands = drive(firmware, oven, 200)
    assert commands[10:].max() < 1 and firmware.stepper.shutdown and not firmware.stepper.sensors.distrusted


@pytest.mark.parametrize("valve", [lambda u: 30.0, lambda u: min(u, 35.0)], ids=["stuck", "limited"])
def test_a_valve_that_its_read_back_shows_at_fault_is_not_taken_for_a_sensor(valve):
    firmware, oven = _firmware("oven", False).begin(), Process(RIGS["oven"], 0)
    drive(firmware, oven, 50)
    drive(firmware, oven, 200, valve=valve)
    assert not any(firmware.stepper.sensors)
    drive(firmware, oven, 100)
    assert oven.true == pytest.approx(200, abs=1) and oven.peak < 206


@pytest.mark.parametrize("step", [0.0, 0.5, 2.0])
def test_a_plant_at_rest_is_never_probed_however_coarse_its_sensor(step):
    firmware, oven = _firmware("oven", False).begin(), Process(RIGS["oven"], 0)
    commands = drive(firmware, oven, 1500, lambda value: step * round(value / step) if step else value)
    assert np.abs(commands - 50).max() < 1 + 6 * step and not firmware.stepper.sensors.distrusted


@pytest.mark.parametrize("kind", ["lag", "unstable"])
def test_nothing_trips_in_healthy_runs_and_probes_are_brief(kind):
    case = Case(kind, 0)
    design = case.design()
    outcomes = [healthy_run(case, design, seed, 2000) for seed in range(10)]
    assert not any(outcome.trips or outcome.lost for outcome in outcomes)
    assert sum(outcome.probing for outcome in outcomes) < 0.03 * 20_000


def test_a_motor_that_friction_holds_still_is_not_made_to_hunt():
    path = np.r_[np.zeros(100), np.full(servo.STEPS, 0.3)]
    errors, _ = servo.errors(servo.predictive(servo.designed(), path), path)
    assert np.abs(errors).max() < 2e3 * servo.COUNT


def test_max_rate_takes_a_sound_sensor_back_after_a_dropout():
    ended, _ = run(("dropout", 100, 0.9), guarded=True)
    assert min(ended.errors) < -100 and ended.failure() is None


@pytest.mark.parametrize(("choice", "load"), [(0.5, 0.0), (0.9, 0.0), (0.1, 9.0)], ids=["at 0", "at 100", "at rest"])
def test_max_move_does_not_tie_the_input_to_a_stuck_read_back(choice, load):
    ended, sensors = run(("read-back stuck", 10, choice), guarded=True, load=load)
    assert ended.process.peak < 212 and np.abs(ended.errors[-100:]).max() < 0.5
    assert sensors.readbacks == ("u",)


@pytest.mark.parametrize(
    ("pole", "keys", "goes_on"),
    [(0.9, {"max": 0.5}, True), (0.9, {"shutdown": 3.0}, False), (1.0, {"max": 0.5}, False), (1.0, {}, True)],
)
def test_a_lost_output_stops_control_only_if_it_has_a_shutdown_or_cannot_be_left_alone(pole, keys, goes_on):
    model = innovation_model(np.diag([0.8, pole]), [[0.2, 0.0], [0.1, 0.1]], np.eye(2), 1e-6, 1e-4)
    inputs = {name: {"min": -2, "max": 2} for name in "uv"}
    stepper = Stepper(design_of(model, {"inputs": inputs, "outputs": {"a": {"setpoint": 0.0}, "b": keys}}))
    plant, highest = ModelPlant(model), 0.0
    for k in range(250):
        a, b = plant.read()
        if k == 120:
            stepper.set_parameter("a", "setpoint", 1.0)
        decision = stepper.feedback({"a": a, "b": b if k < 50 else nan}, {})
        stepper.prepare()
        plant.drive(list(decision.inputs.values()))
        highest = max(highest, b)
    assert stepper.sensors.lost == ("b",)
    assert (decision.cause, a > 0.9) == ((None, True) if goes_on else ("blind", False))
    assert highest < keys.get("max", np.inf) + 0.05
