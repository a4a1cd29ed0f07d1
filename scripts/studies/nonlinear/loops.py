"""Closed loops on the benchmark plants, judged by what the plant did."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Matrix, Vector
from controller.core.stepper import Stepper
from controller.synthesis.design import Design
from scripts.studies.nonlinear.plants import Plant, Running

Law = Callable[[Running, Vector, Vector, Vector], Vector]  # plant, readings, last inputs, set-points -> inputs


@dataclass(frozen=True)
class Run:
    truth: Matrix
    readings: Matrix
    inputs: Matrix
    setpoints: Matrix
    seconds: Vector  # that each step of the controller took

    def cost(self, plant: Plant) -> float:
        moves = np.diff(self.inputs, axis=0, prepend=[plant.rest])
        return float(np.sum((self.truth[1:] - self.setpoints[:-1]) ** 2) + plant.move_weight * np.sum(moves**2))

    def settled_error(self, plant: Plant) -> float:
        """The root mean square error of the readings in the last third of the worst set-point, over the noise."""
        errors = (self.readings - self.setpoints).reshape(-1, plant.dwell, len(plant.outputs))
        return float(np.sqrt(np.mean(errors[:, -plant.dwell // 3 :] ** 2, axis=1)).max() / plant.noise)


def closed_loop(plant: Plant, law: Law, setpoints: Matrix | None = None, seed: int = 0) -> Run:
    """One row of ``setpoints`` a step; by default the plant's own, each for its dwell."""
    if setpoints is None:
        setpoints = np.repeat(np.array(plant.setpoints, dtype=float), plant.dwell, axis=0)
    running, inputs, rows = Running(plant, seed), np.array(plant.rest), []
    for setpoint in setpoints:
        readings, began = running.read(), time.perf_counter()
        inputs = law(running, readings, inputs, setpoint)
        rows.append((running.truth, readings, inputs, setpoint, time.perf_counter() - began))
        running.write(inputs)
    return Run(*map(np.array, zip(*rows, strict=True)))


def msmpc_law(plant: Plant, design: Design, **options: Any) -> Law:
    """Both phases of a step, from the readings alone."""
    stepper, inputs, outputs = Stepper(design, **options), plant.inputs, plant.outputs
    aimed = dict(stepper.setpoints)

    def law(running: Running, readings: Vector, last: Vector, setpoints: Vector) -> Vector:
        for name, value in zip(outputs, setpoints.tolist(), strict=True):
            if value != aimed[name]:
                stepper.set_parameter(name, "setpoint", value)
                aimed[name] = value
        measured, applied = (
            dict(zip(outputs, readings.tolist(), strict=True)),
            dict(zip(inputs, last.tolist(), strict=True)),
        )
        decision = stepper.feedback(measured, applied)
        stepper.prepare()
        return np.array([decision.inputs[name] for name in inputs])

    return law
