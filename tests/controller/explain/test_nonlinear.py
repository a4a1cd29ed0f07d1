"""The explanations of a valve with a steep curve, on its true plant."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controller.explain import what_if
from controller.explain.why import why
from controller.storage.designfile import load_design
from scripts.studies.explain.recorded import RecordedLoop
from scripts.studies.nonlinear.plants import Running
from tests.controller.explain.loops import amounts
from tests.controller.nonlinear.made import LAG


def with_few_knots(design):
    """The same design with five of its knots, whose laws are much quicker to build."""
    model, kept = design.identified.nonlinear, [0, 3, 9, 15, 18]
    parts = {name: getattr(model, name)[kept] for name in ("knots", "points", "states")}
    model = replace(model, local=tuple(model.local[knot] for knot in kept), **parts)
    return replace(design, identified=replace(design.identified, nonlinear=model))


def test_moves_holds_back_offs_and_what_ifs(monkeypatch):
    monkeypatch.setattr(what_if, "SECONDS", 0.0)
    design = with_few_knots(load_design(Path(__file__).parents[2] / "formats/design-v3.npz"))
    loop = RecordedLoop(design, Running(LAG))
    loop.set({"y1.max": 40.0}), loop.run(80), loop.set({"y1": 30.0}), loop.run()
    parts = amounts(loop)["u1"]
    assert parts["setpoint"] > 10 * abs(parts["load"])
    loop.set({"y1": 45.0})
    settled = loop.run(200)[-100:, 0].mean()
    parts, found = amounts(loop)["u1"], why(loop.twin)
    assert parts["y1.max"] < -1 < 1 < parts["setpoint"]
    assert found.backoffs["y1 <= 90"].total == pytest.approx(40 - settled, rel=0.3)
    hold = found.offsets["y1"].holds[0]
    tried = what_if.what_if(loop.twin, what_if.as_request({hold.name: hold.relax_to}, None), 150)
    loop.set({hold.name: hold.relax_to})
    happened = loop.run(150)[:, 0]
    assert happened[50:].mean() - settled == pytest.approx(hold.gain, rel=0.05)
    assert np.mean((tried.low["y1"][1:] <= happened) & (happened <= tried.high["y1"][1:])) > 0.75
