"""Closed loops on the benchmark plants, judged by what the plant did."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Matrix, Vector
from controller.runtime import closed_loop as driver
from controller.synthesis.design import Design
from scripts.studies.lab.loops import Law, Rival, TimedController
from scripts.studies.nonlinear.plants import NonlinearSystem, Running


@dataclass(frozen=True)
class TimedRun:
    """A closed loop, with one row a step."""

    truth: Matrix
    readings: Matrix
    inputs: Matrix
    setpoints: Matrix
    seconds: Vector  # that each step of the controller took

    def cost(self, plant: NonlinearSystem) -> float:
        """Return the quadratic cost of the true outputs' errors and of the moves."""
        moves = np.diff(self.inputs, axis=0, prepend=[plant.rest])
        return float(np.sum((self.truth[1:] - self.setpoints[:-1]) ** 2) + plant.move_weight * np.sum(moves**2))

    def settled_error(self, plant: NonlinearSystem) -> float:
        """Return the rms error of the readings in the last third of the worst set-point, over the sensor's noise."""
        errors = (self.readings - self.setpoints).reshape(-1, plant.dwell, len(plant.outputs))
        return float(np.sqrt(np.mean(errors[:, -plant.dwell // 3 :] ** 2, axis=1)).max() / plant.noise)


def closed_loop(
    plant: NonlinearSystem,
    controller: TimedController | Callable[[Running, Matrix], Law],
    setpoints: Matrix | None = None,
    seed: int = 0,
) -> TimedRun:
    """Run msmpc, or the rival that a function makes for the running plant and the set-points.

    ``setpoints`` has one row a step. By default they are the plant's own, each for its dwell.
    """
    if setpoints is None:
        setpoints = np.repeat(np.array(plant.setpoints, dtype=float), plant.dwell, axis=0)
    running, setpoints = Running(plant, seed), np.asarray(setpoints)
    if callable(controller):
        timed, aims = Rival(controller(running, setpoints)), None
    else:
        timed, aims = controller, dict(zip(plant.outputs, setpoints.T, strict=True))
    truth = [
        running.truth,
        *(running.truth for _ in driver.closed_loop(timed, running, len(setpoints), setpoints=aims)),
    ]
    return TimedRun(*map(np.array, (truth[:-1], running.readings, running.inputs, setpoints, timed.seconds)))


def msmpc_law(plant: NonlinearSystem, design: Design, **options: Any) -> TimedController:
    """Return msmpc's controller for ``closed_loop``, which has only the plant's readings."""
    return TimedController(design, **options)
