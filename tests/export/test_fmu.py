"""The exported FMU, as FMPy runs it."""

import shutil
import zipfile
from contextlib import contextmanager
from math import nan
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import msmpc
from protocol.errors import InputError
from scripts.studies.exported.host import run
from tests.designs import ModelPlant
from tests.export.designs import lag, oven, oven_model

PERIOD, START = 0.5, 1000.1


@pytest.fixture(scope="module")
def file(need, tmp_path_factory):
    need("cc")
    return msmpc.export(oven(), tmp_path_factory.mktemp("fmu") / "oven.fmu", format="fmu", precision="double").folder


class Tool:
    """A master that sets variables by name, takes a step, and gets variables."""

    def __init__(self, instance, description):
        self.instance, self.time = instance, START
        self._variables = {variable.name: variable for variable in description.modelVariables}

    def step(self, values, size=PERIOD):
        for name, value in values.items():
            variable = self._variables[name]
            getattr(self.instance, f"set{variable.type}")([variable.valueReference], [value])
        self.instance.doStep(self.time, size)
        self.time += size
        return {
            name: getattr(self.instance, f"get{variable.type}")([variable.valueReference])[0]
            for name, variable in self._variables.items()
            if variable.causality == "output"
        }


@contextmanager
def opened(file):
    folder, description = fmpy.extract(file), fmpy.read_model_description(file)
    instance = fmpy.instantiate_fmu(folder, description)
    try:
        instance.setupExperiment(startTime=START)
        instance.enterInitializationMode()
        instance.exitInitializationMode()
        yield Tool(instance, description)
    finally:
        instance.terminate()
        instance.freeInstance()
        shutil.rmtree(folder)


def readings(plant):
    return dict(zip(("T", "wall"), plant.read().tolist(), strict=True)) | {"ambient": 0.1}


@pytest.mark.parametrize("sizes", [[PERIOD], [0.05] * 10, [0.3, 0.2]])
def test_in_closed_loop_it_gives_the_controllers_inputs(file, sizes):
    changes = {
        10: {"T.setpoint": 0.9},
        20: {"T.min": 0.85, "T.max": 1.2},  # the first fits only after the second
        30: {"heat.max": 0.3, "T.min": -1.0},
    }
    controller, plant = msmpc.Controller(oven()), ModelPlant(oven_model())
    with opened(file) as tool:
        for step in range(60):
            measured, changed = readings(plant) | ({"wall": nan} if step == 7 else {}), changes.get(step, {})
            applied = {"heat": 0.1, "fan": -0.2} if step >= 40 else None
            extra = (
                {"use_applied": True, "track": step >= 50, "heat.applied": 0.1, "fan.applied": -0.2} if applied else {}
            )
            decision = controller.step(measured, applied, parameters=changed, mode="track" if step >= 50 else "auto")
            outputs = tool.step(measured | changed | extra, sizes[0])
            assert all(tool.step({"T": 5.0}, size) == outputs for size in sizes[1:])
            assert {name: outputs[name] for name in decision.inputs} == pytest.approx(decision.inputs, abs=1e-5)
            plant.drive([*(applied or decision.inputs).values(), 0.1])


def test_long_steps_and_refused_values_are_warned_of_once(file, capfd):
    controller, plant = msmpc.Controller(oven()), ModelPlant(oven_model())
    with opened(file) as tool:
        for step in range(5):
            measured = readings(plant)
            expected = controller.step(measured, steps=3 if step else 1).inputs["heat"]
            assert tool.step(measured | {"heat.max": 7.0}, 3 * PERIOD)["heat"] == pytest.approx(expected, abs=1e-5)
    said = capfd.readouterr().out
    assert said.count("heat.max keeps its last value") == said.count("at most its period, 0.5 s") == 1


def test_a_shutdown_latches_until_a_rising_edge_and_a_stored_state_comes_back(file):
    with opened(file) as tool:
        cool = readings(ModelPlant(oven_model()))
        tool.step(cool)
        state, time = tool.instance.getFMUstate(), tool.time
        ahead = tool.step(cool | {"rearm": True})
        steps = [{"T": 10.0}, cool, {"rearm": False}, {"rearm": True}]
        assert [tool.step(values)["status"] == 3 for values in steps] == [True, True, True, False]
        tool.instance.setFMUstate(state)
        tool.time = time
        assert tool.step(cool) == ahead
        tool.instance.freeFMUstate(state)


def test_it_is_valid_and_its_sources_fit_the_standards_own_headers(file, tmp_path):
    assert validate_fmu(str(file)) == []
    zipfile.ZipFile(file).extractall(tmp_path)
    headers, sources = Path(fmpy.__file__).parent / "c-code", tmp_path / "sources"
    strict = "-std=c99", "-Wall", "-Wextra", "-Wshadow", "-pedantic", "-Werror"
    # The standard's header declares each function, so a definition with other types would not compile.
    run("cc", *strict, "-I", headers, "-c", sources / "msmpc_fmu.c", "-o", tmp_path / "fmu.o")
    assert " T fmi2DoStep" in run("nm", tmp_path / "fmu.o")


def test_signals_keep_their_names_and_no_other_file_is_replaced(need, tmp_path):
    need("cc")
    name, path = '<T & "1"> %s */ °C', tmp_path / "tank.fmu"
    design = lag({"status": {"min": -1, "max": 1}}, {name: {"setpoint": 0.5}})
    path.write_bytes(b"the user's plant")
    for target, cause in ((path, "would be lost"), (tmp_path / "tank", r"ends in \.fmu")):
        with pytest.raises(InputError, match=cause):
            msmpc.export(design, target, format="fmu")
    with pytest.raises(InputError, match="Give c, fmu or arduino"):
        msmpc.export(design, path, format="FMU 3")
    path.unlink()
    msmpc.export(design, path, format="fmu", prefix="tank")
    result = fmpy.simulate_fmu(str(path), stop_time=PERIOD, start_values={name: 0.25})
    assert validate_fmu(str(path)) == [] and result["status_"][-1] == 0
    expected = msmpc.Controller(design).step({name: 0.25}).inputs["status"]
    assert np.isclose(result["status"][-1], expected, atol=1e-3) and abs(expected) > 0.01
