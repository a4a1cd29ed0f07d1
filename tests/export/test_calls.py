"""The exported calls against ``Controller``, which is the desk's."""

import ctypes
from math import inf, nan

import numpy as np
import pytest

import msmpc
from msmpc.exporting.build import build_export
from protocol.errors import InputError
from scripts.studies.exported.host import Compiled
from tests.designs import ModelPlant
from tests.export.designs import lag, oven, oven_model

ACCEPTED, BAD_ARGUMENT, BAD_VALUE, CONFLICT = range(4)
STATUSES, SHUTDOWN = ["optimal", "softened", "fallback", "safe"], 4
MEASURED, INPUTS = ["T", "wall", "ambient"], ["heat", "fan"]
RANGES = {
    "T.setpoint": (-1, 1),
    "T.min": (-1, 0.4),
    "T.max": (0.2, 1),
    "wall.max": (0, 1),
    "ambient": (-1, 1),
    "heat.min": (-2.2, 1.5),
    "heat.max": (-1, 2.2),
    "heat.max_move": (-0.1, 0.6),
    "heat.price": (0, 0.1),
    "fan.min": (-1, 1),
    "fan.max": (-0.5, 1),
    "fan.target": (-1, 1),
    "fan.max_move": (0.1, 1),
}


def change(compiled, name, value):
    if value is None:
        return compiled.call("unset", compiled.find(name))
    if isinstance(value, list):
        return compiled.call("preview", compiled.find(name), value, len(value))
    return compiled.call("set", compiled.find(name), value)


def drive(compiled, steps, plant=None):
    plant, inputs = plant or ModelPlant(oven_model()), []
    for _ in range(steps):
        inputs.append(compiled.step([*plant.read(), 0.0]))
        plant.drive([*inputs[-1], 0.0])
    return np.array(inputs)


@pytest.mark.parametrize("seed", range(3))
def test_random_calls_are_answered_and_refused_as_on_the_desk(compiled, seed):
    rng, plant, desk = np.random.default_rng(seed), ModelPlant(oven_model(), seed), msmpc.Controller(oven())
    verdicts, inputs = [], np.zeros(2)
    for k in range(400):
        measured = np.where(rng.random(3) < 0.05, nan, [*plant.read(), 0.1 * np.sin(k / 9)])
        mode, held = "track" if 200 <= k < 220 else "auto", inputs * 0.9 if k % 50 == 7 else None
        steps, parameters = {60: 3, 300: 150}.get(k, 1), None
        if steps == 1 and rng.random() < 0.4:
            name = str(rng.choice(list(RANGES)))
            values = rng.uniform(*RANGES[name], rng.integers(1, 10)).tolist()
            parameters = {name: [None, values[0], values][rng.integers(3)]}
            verdicts.append(change(compiled, name, parameters[name]))
        arguments = dict(zip(MEASURED, measured, strict=True)), dict(zip(INPUTS, inputs, strict=True))
        options = {"steps": steps, "mode": mode, "held": held if held is None else dict(zip(INPUTS, held, strict=True))}
        if parameters and verdicts[-1] != ACCEPTED:
            with pytest.raises(InputError):
                desk.step(*arguments, **options, parameters=parameters)
            parameters = None
        decision = desk.step(*arguments, **options, parameters=parameters)
        compiled.call("set_mode", int(mode == "track"))
        inputs = compiled.feedback(measured, inputs, held, steps)
        assert inputs == pytest.approx(list(decision.inputs.values()), abs=1e-4), k
        assert STATUSES[compiled.status] == decision.status
        assert compiled.call("planned", 0, 3) == pytest.approx(decision.plan["heat"][2], abs=1e-3)
        predicted = decision.predicted["wall"][-1] if decision.predicted else nan
        assert compiled.call("predicted", 1, 8) == pytest.approx(predicted, abs=1e-3, nan_ok=True)
        plant.drive([*inputs, 0.1 * np.sin(k / 9)])
    assert set(verdicts) == {ACCEPTED, BAD_ARGUMENT, BAD_VALUE, CONFLICT}


def test_a_refused_call_changes_nothing(compiled):
    drive(compiled, 5)
    before, setpoint = bytes(compiled.state), compiled.find("T.setpoint")
    assert compiled.find("T") == setpoint >= 0
    assert compiled.find("wall") == compiled.find("heat") == compiled.find("") == -1
    assert compiled.find("T.weight") == compiled.find("T.setpoin") == compiled.find("wall.setpoint") == -1
    for arguments, verdict in [
        (("set", -1, 0.0), BAD_ARGUMENT),
        (("set", 1000, 0.0), BAD_ARGUMENT),
        (("set", setpoint, nan), BAD_VALUE),
        (("set", setpoint, inf), BAD_VALUE),
        (("set", compiled.find("T.min"), 0.8), CONFLICT),
        (("preview", setpoint, [0.0] * 10, 10), BAD_ARGUMENT),
        (("preview", setpoint, [0.0], 0), BAD_ARGUMENT),
        (("preview", setpoint, None, 1), BAD_ARGUMENT),
        (("preview", setpoint, [0.0, nan], 2), BAD_VALUE),
        (("set_mode", 2), BAD_ARGUMENT),
        (("set_manual", 2, 0.0), BAD_ARGUMENT),
        (("set_manual", 0, 2.1), BAD_VALUE),
        (("set_manual", 0, nan), BAD_VALUE),
        (("set_auto", -1), BAD_ARGUMENT),
    ]:
        assert compiled.call(*arguments) == verdict, arguments
    assert bytes(compiled.state) == before
    assert np.isnan([compiled.call("planned", 0, 8), compiled.call("predicted", 0, 0)]).all()


def test_a_manual_input_ramps_to_its_value_within_the_other_limits(compiled):
    assert compiled.call("set_manual", 0, 1.8) == ACCEPTED
    assert compiled.call("set_manual", 1, 0.0) == CONFLICT  # their sum may not pass 1.5
    assert change(compiled, "heat.max", 1.0) == CONFLICT
    inputs = drive(compiled, 8)
    assert inputs[:4, 0] == pytest.approx([0.5, 1.0, 1.5, 1.8])
    assert inputs.sum(axis=1).max() <= 1.5
    compiled.call("set_auto", 0)
    assert drive(compiled, 30)[-1, 0] < 1


def test_a_shutdown_holds_until_it_is_rearmed_with_the_reading_back_inside(compiled):
    safe = [signal.safe for signal in oven().problem.inputs.values()]
    assert compiled.step([9.5, 0.0, 0.0]).tolist() == safe
    assert compiled.call("rearm") == CONFLICT
    compiled.call("reset")
    assert not drive(compiled, 2).any()
    assert (STATUSES[compiled.status], compiled.call("cause")) == ("safe", SHUTDOWN)
    assert compiled.call("rearm") == ACCEPTED
    assert drive(compiled, 2).any()
    compiled.call("shut_down")
    assert compiled.step([0.0, 0.0, 0.0]).tolist() == safe


def test_a_plant_that_differs_from_its_log_is_reported(compiled):
    plant = ModelPlant(oven_model())
    drive(compiled, 300, plant)
    assert not compiled.call("health") & 1
    plant.noise = 4.0
    drive(compiled, 300, plant)
    assert compiled.call("health") & 1


def test_a_copied_state_goes_on_by_itself(compiled):
    change(compiled, "T.setpoint", [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, -0.5])
    drive(compiled, 2)
    original, copy = compiled.state, type(compiled.state).from_buffer_copy(compiled.state)
    expected = drive(compiled, 10)
    ctypes.memset(original, 0xFF, ctypes.sizeof(original))
    compiled.state = copy
    assert np.array_equal(drive(compiled, 10), expected)


def test_wild_arguments_give_inputs_within_their_limits(compiled):
    rng, wild = np.random.default_rng(0), [nan, inf, -inf, 1e308, -1e308, 1e-320, 0.0, 0.3, -0.2, 5.0]
    for _ in range(500):
        compiled.call("rearm")
        heat, fan = compiled.step(rng.choice(wild, 3), rng.choice(wild, 2), rng.choice(wild, 2))
        assert abs(heat) <= 2 and abs(fan) <= 1 and heat + fan <= 1.5 + 1e-12


def test_a_stepped_input_is_left_a_level(need, tmp_path):
    need("cc")
    export = build_export(lag({"u": {"min": -1, "max": 1, "levels": [-1, 0, 1]}}))
    compiled = Compiled(export, tmp_path, "-O0")
    assert export.trial.reproduces
    assert change(compiled, "u.min", 0.2) == ACCEPTED
    assert change(compiled, "u.max", [1.0, 0.9]) == CONFLICT
    assert compiled.call("set_manual", 0, 0.5) == BAD_VALUE
    assert compiled.step([0.0]).tolist() == [1.0]


def test_slow_and_late_readings_give_the_desks_inputs(need, tmp_path):
    need("cc")
    design = lag(outputs={"y": {"setpoint": 0.5, "max": 0.6, "interval": 3.0, "age": 2.0}})
    compiled, desk = Compiled(build_export(design, "double"), tmp_path, "-O0"), msmpc.Controller(design)
    plant, rng, outputs = ModelPlant(design.identified.model), np.random.default_rng(0), []
    assert [compiled.call("set_age", *given) for given in ((1, 1.0), (0, -1.0))] == [BAD_ARGUMENT, BAD_VALUE]
    for k in range(200):
        outputs.append(plant.read()[0])
        age = int(rng.integers(0, 9)) if k % 12 == 0 else None
        if k % 6 == 0:
            shown = outputs[max(k - (4 if age is None else age), 0)]
        if age is not None:
            assert compiled.call("set_age", 0, age / 2) == ACCEPTED
        expected = desk.step({"y": shown}, age=None if age is None else {"y": age / 2}).inputs["u"]
        assert compiled.step([shown]) == pytest.approx([expected], abs=1e-6)
        plant.drive([expected])
