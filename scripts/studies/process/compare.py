"""A default design and the PI on the same plants, set-points, loads and noise."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import msmpc
from controller.arrays import Vector
from scripts.studies.plants.experiment import Designer
from scripts.studies.process.loops import Change, Loop, Process, logged

STEPS, SETPOINT_AT, LOAD_AT = 900, 50, 450
Law = Callable[[Vector, Vector], Vector]  # the inputs, from the set-points and the readings


@dataclass(frozen=True)
class Ratios:
    """msmpc's figures over the PI's."""

    as_logged: float  # integrated absolute error
    changed: float  # the same after the worst change
    travel: float  # of the inputs, as logged


def designed(loop: Loop, log: str, seed: int, cache: Path | None = None, **tables: dict) -> msmpc.Design:
    inputs, outputs = [f"u{j}" for j in range(loop.size)], [f"y{i}" for i in range(loop.size)]
    problem = {
        "data": {"period": 1.0},
        "inputs": {name: {"min": -loop.bound, "max": loop.bound} for name in inputs},
        "outputs": {name: {"setpoint": 0.0} for name in outputs},
    }
    columns = dict(zip(inputs + outputs, np.hstack(logged(loop, log, seed)).T, strict=True))
    return Designer(columns, cache, {}).design(problem | tables)


def msmpc_law(controller: msmpc.Controller) -> Law:
    names = list(controller.design.problem.outputs)
    controller.reset()

    def law(setpoints: Vector, readings: Vector) -> Vector:
        measured, aims = (dict(zip(names, values.tolist(), strict=True)) for values in (readings, setpoints))
        decision = controller.step(measured, setpoints=None if aims == controller.setpoints else aims)
        return np.array(list(decision.inputs.values()))

    return law


def error_and_travel(loop: Loop, change: Change, law: Law) -> tuple[float, float]:
    """Of a set-point step and then a load, by the plant's true outputs."""
    plant, outputs, errors, inputs = Process(loop.channels, change), np.zeros(loop.size), [], []
    for k, noise in enumerate(loop.noise * np.random.default_rng(5).standard_normal((STEPS, loop.size))):
        setpoints = loop.setpoint * (k >= SETPOINT_AT) * np.eye(loop.size)[0]
        inputs.append(law(setpoints, outputs + noise))
        outputs = plant.step(inputs[-1] + loop.load * (k >= LOAD_AT))
        errors.append(outputs - setpoints)
    return float(np.abs(errors).sum()), float(np.abs(np.diff(inputs, axis=0)).sum())


def compare(loop: Loop, design: msmpc.Design) -> Ratios:
    controller = msmpc.Controller(design)
    ours = np.array([error_and_travel(loop, change, msmpc_law(controller)) for change in loop.changes()])
    errors, travels = (ours / [error_and_travel(loop, change, loop.pi_law()) for change in loop.changes()]).T
    return Ratios(errors[0], errors[1:].max(), travels[0])
