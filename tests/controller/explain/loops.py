"""Recorded loops on plants that are just their designs' models."""

from functools import cache

import numpy as np
import pytest

from controller.explain.moves import explain_moves
from scripts.studies.explain.recorded import RecordedLoop
from tests.designs import ModelPlant, design_of, innovation_model
from tests.operating import oven_design


class Named:
    """A ``ModelPlant`` with names. ``disturbances`` are measured, and ``load`` adds to the inputs unmeasured."""

    def __init__(self, design, noise=0.0, seed=0):
        self._problem, self._plant = design.problem, ModelPlant(design.identified.model, seed)
        self._plant.noise, self.load = noise, 0.0
        self.applied = dict.fromkeys(design.problem.inputs, 0.0)
        self.disturbances = dict.fromkeys(design.problem.disturbances, 0.0)
        self.outputs = self._plant.read()

    @property
    def measured(self):
        return dict(zip(self._problem.outputs, self.outputs.tolist(), strict=True)) | self.disturbances

    def advance(self, inputs):
        self.applied = inputs
        self._plant.drive([*(np.array(list(inputs.values())) + self.load), *self.disturbances.values()])
        self.outputs = self._plant.read()


def loop_of(design, settle=40, noise=0.0, seed=0):
    loop = RecordedLoop(design, Named(design, noise, seed))
    loop.run(settle)
    return loop


def oven(promise="loop", **heat):
    """`T` follows `heat` with a gain of 1, and `room` with 0.5. It rests at its set-point of 0, below a limit of 1."""
    return _oven(promise, **heat)


@cache
def _oven(promise, **heat):
    return oven_design(heat, {"setpoint": 0.0}, control={"horizon": 8, "promise": promise})


@cache
def priced():
    return oven_design({"price": 0.3}, {"setpoint": 0.0, "weight": 1.0})


@cache
def guarded():
    """An oven with a safe input of -0.5, and a shutdown at 1.5."""
    return oven_design({"safe": -0.5}, {"shutdown": 1.5})


@cache
def pair(promise, shared=None):
    """Two coupled inputs and outputs and a disturbance. ``shared`` bounds the sum of the inputs."""
    B = [[0.2, 0.08, 0.1], [0.05, 0.15, -0.05]]
    tables = {
        "inputs": {name: {"min": -2, "max": 2, "move_weight": 0.3} for name in ("u", "v")},
        "outputs": {"a": {"setpoint": 0.0, "max": 1.0}, "b": {"setpoint": 0.0}},
        "disturbances": {"d": {}},
        "limits": [{"coefficients": {"a": 1.0, "b": -1.0}, "min": -0.6}]
        + [{"coefficients": {"u": 1.0, "v": 1.0}, "max": shared}] * bool(shared),
        "control": {"horizon": 8, "promise": promise},
    }
    return design_of(innovation_model(np.diag([0.8, 0.85]), B, np.eye(2), 1e-5, 1e-4), tables)


def amounts(loop):
    """Each input's parts by name or cause, with their sum checked against the logged inputs."""
    found, step = {}, loop.steps[-1]
    for name, move in explain_moves(loop.twin).items():
        moved = step.inputs[name] - step.applied[name]
        assert sum(part.amount for part in move.parts) == pytest.approx(moved, abs=1e-9), move
        assert not any(part.cause == "unexplained" for part in move.parts), move
        found[name] = {part.name or part.cause: part.amount for part in move.parts}
    return found
