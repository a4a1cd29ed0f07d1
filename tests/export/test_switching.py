"""Exported C switches an on/off input as ``Controller`` does."""

import msmpc
from msmpc.exporting.build import build_export
from scripts.studies.exported.host import Compiled
from tests.c.test_minimum_times import OFF, timed
from tests.designs import ModelPlant


def test_exported_c_switches_as_the_controller_does(need, tmp_path):
    need("cc")
    export, desk = build_export(timed(), "double"), msmpc.Controller(timed())
    compiled, plant, inputs = Compiled(export, tmp_path, "-O0"), ModelPlant(timed().identified.model), []
    assert export.trial.reproduces
    for k in range(400):
        if k == 200:
            compiled.call("reset"), desk.advance(0, restart=True)
        reading = plant.read()[0]
        inputs.append(compiled.step([reading])[0])
        assert inputs[-1] == desk.step({"y": reading}).inputs["u"]
        plant.drive(inputs[-1:])
    assert inputs[: OFF + 1] == [0] * OFF + [1] and inputs[200 : 200 + OFF] == [0] * OFF
