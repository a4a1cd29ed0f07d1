"""The driver of closed loops, on each kind of plant."""

from functools import cache

import msgspec
import numpy as np
import pytest
from scipy import signal

import msmpc
from controller.runtime.closed_loop import closed_loop
from msmpc.verification.plants import open_plant
from plant_sim.spec import PlantSpec
from protocol.errors import InputError, MsmpcError

GAINS = np.array([[0.2, 0.1]])


class Oven:
    """It rests at T = 20 + 2 heat + door."""

    def __init__(self, seed=0):
        self.T, self.door, self.reads, self.closed = 100.0, 0.0, 0, False
        self.random = np.random.default_rng(seed)

    def read(self):
        self.reads += 1
        return {"T": self.T + 0.05 * self.random.normal(), "door": self.door}

    def write(self, inputs):
        self.T += 0.1 * (20 + 2 * inputs["heat"] + self.door - self.T)

    def close(self):
        self.closed = True


@cache
def oven_design():
    oven, random, rows = Oven(), np.random.default_rng(1), []
    for heat, oven.door in np.repeat(random.normal([40, 0], [8, 3], (100, 2)), 5, axis=0):
        rows.append(oven.read() | {"heat": heat})
        oven.write(rows[-1])
    tables = {
        "data": {"period": 2},
        "inputs": {"heat": {"min": 0, "max": 100}},
        "outputs": {"T": {"setpoint": 100}},
        "disturbances": {"door": {}},
    }
    return msmpc.design(tables, {name: [row[name] for row in rows] for name in rows[0]})


def run(plant=None, steps=80, seed=0, **values):
    design = oven_design()
    return list(closed_loop(msmpc.Controller(design), open_plant(design, plant, seed, **values), steps, **values))


def oven_file(**tables):
    model = {"A": [[0.9]], "B": GAINS.tolist(), "C": [[1]]}
    signals = {"inputs": {"heat": {"offset": 40}}, "outputs": {"T": {"offset": 100}}, "disturbances": {"door": {}}}
    return msgspec.convert({"period": 2, "model": model} | signals | tables, PlantSpec)


SYSTEM = signal.dlti([[0.9]], GAINS, [[1]], [[0, 0]], dt=2)


@pytest.mark.parametrize("plant", [None, oven_file(), SYSTEM, Oven(), Oven], ids=lambda plant: type(plant).__name__)
def test_every_kind_of_plant_is_brought_to_its_setpoint(plant):
    steps = run(plant, setpoints={"T": [100] * 10 + [110]}, parameters={"door": 0})
    assert [step.setpoints["T"] for step in steps] == [100] * 10 + [110] * 70
    assert np.mean([step.measured["T"] for step in steps[-20:]]) == pytest.approx(110, abs=0.2)
    assert np.mean([step.applied["heat"] for step in steps[-20:]]) == pytest.approx(45, abs=0.3)


def test_the_driver_gives_the_inputs_of_a_loop_by_hand():
    controller, plant = msmpc.Controller(oven_design()), open_plant(oven_design(), seed=3)
    for step in run(seed=3, setpoints=lambda k: {"T": 105} if k == 20 else None):
        assert step.measured == plant.measured
        plant.advance(controller.step(plant.measured, plant.applied, {"T": 105} if step.k == 20 else None).inputs)
        assert step.applied == plant.applied


def test_parameters_are_foreseen_and_setpoints_are_not():
    aims = [100] * 30 + [110]
    foreseen, unforeseen = run(SYSTEM, parameters={"T.setpoint": aims}), run(SYSTEM, setpoints={"T": aims})
    assert foreseen[30].measured["T"] > 101 > unforeseen[30].measured["T"]
    assert [step.setpoints for step in foreseen] == [step.setpoints for step in unforeseen]


@pytest.mark.parametrize("plant", [None, SYSTEM])
def test_a_disturbance_follows_its_forecast_and_a_parameter_without_preview_changes_in_its_step(plant):
    parameters = {"door": np.arange(5.0), "heat.max_move": [0.1] * 5 + [50]}
    steps = run(plant, 8, setpoints={"T": 130}, parameters=parameters)
    assert [step.measured["door"] for step in steps] == [0, 1, 2, 3, 4, 4, 4, 4]
    moves = np.diff([step.applied["heat"] for step in steps])
    assert moves[:4].max() < 0.1 + 1e-9 < moves[4]


def test_a_plant_file_keeps_its_network_faults_its_mode_and_its_setpoints():
    faults = [{"kind": "loss", "messages": "samples", "end": 4}, {"kind": "loss", "start": 20, "end": 24}]
    outputs = {"T": {"offset": 100, "setpoint": [[10, 104]]}}
    steps = run(oven_file(faults=faults, outputs=outputs, link={"mode": [[60, "track"]]}), 40, setpoints={"T": 101})
    assert [step.k for step in steps if step.status == "unanswered"] == [0, 1, 10, 11]
    assert steps[1].decision is None and steps[10].applied["heat"] == steps[9].decision.plan["heat"][0]
    assert [step.setpoints["T"] for step in steps] == [101] * 5 + [104] * 35
    assert [step.decision.mode for step in steps[29:31]] == ["auto", "track"]


def test_an_object_is_read_once_a_step_and_left_open():
    oven = Oven()
    oven.inputs = []  # not their names, but a record of its own
    run(oven, 10)
    assert (oven.reads, oven.closed) == (11, False)


def test_the_controller_sees_the_changed_readings():
    design = oven_design()
    loop = closed_loop(msmpc.Controller(design), open_plant(design, SYSTEM), 80, readings=lambda k, y: y | {"T": None})
    *_, last = loop
    assert last.decision.cause == "blind" and np.isfinite(last.measured["T"])


def test_an_error_in_the_users_object_keeps_its_traceback():
    oven = Oven()
    oven.write = lambda inputs: inputs["steam"]
    with pytest.raises(MsmpcError, match="plant: at step 0, KeyError") as caught:
        run(oven)
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plant": 3}, "plant: int is not a plant"),
        ({"plant": "absent.toml"}, "absent.toml: no such file"),
        ({"plant": lambda seed: 3}, "plant: it has no `read` or `write`"),
        ({"plant": signal.lti([1], [1, 1])}, "plant: the system has 1 input. Give it 2"),
        ({"seed": -1}, "seed: -1 is not allowed"),
        ({"setpoints": 3}, "setpoints: 3 is not a dict"),
        ({"setpoints": {"T": []}}, '"T" is empty'),
        ({"setpoints": {"T": "hot"}}, "'hot'"),
        ({"setpoints": {"heat": 1}}, "heat"),
        ({"parameters": {"T.mx": 1}}, "T.mx"),
        ({"parameters": {"door": [0, np.nan]}}, "finite"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        run(**arguments)
