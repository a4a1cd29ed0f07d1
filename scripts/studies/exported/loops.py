"""Closed loops with missing readings, on plants that share no mathematics with the controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector

MISSING = 0.05  # the share of readings
Law = Callable[[Vector, Vector], Vector]  # the inputs, from the readings and the set-points


class Plant(Protocol):
    measured: Any

    def advance(self, inputs: dict[str, float]) -> Any: ...


@dataclass(frozen=True)
class Run:
    readings: Matrix  # before any was lost
    inputs: Matrix
    difference: float  # the largest from the inputs of ``Controller``, as a share of their range


def closed_loop(design: msmpc.Design, law: Law, plant: Plant, setpoints: Matrix) -> Run:
    """``law`` drives the plant, and ``Controller`` answers the same readings and applied inputs beside it.

    ``setpoints`` has a row for each step. Readings are lost at random, and all of them for five steps in every 200.
    """
    problem, controller, random = design.problem, msmpc.Controller(design), np.random.default_rng(0)
    signals, readings, inputs, expected, applied = [*problem.outputs, *problem.disturbances], [], [], [], None
    for k, aims in enumerate(setpoints):
        readings.append(np.array([plant.measured[name] for name in signals]))
        lost = (random.random(len(signals)) < MISSING) | (k % 200 >= 195)
        measured = np.where(lost & (k > 0), np.nan, readings[-1])
        inputs.append(law(measured, aims))
        named = {name: aim for name, aim in zip(problem.outputs, aims.tolist(), strict=True) if np.isfinite(aim)}
        decision = controller.step(dict(zip(signals, measured.tolist(), strict=True)), applied, named)
        expected.append(list(decision.inputs.values()))
        applied = dict(zip(problem.inputs, inputs[-1].tolist(), strict=True))
        plant.advance(applied)
    ranges = [signal.max - signal.min for signal in problem.inputs.values()]
    return Run(np.array(readings), np.array(inputs), float(np.max(np.abs(np.subtract(inputs, expected)) / ranges)))


def violations(design: msmpc.Design, run: Run) -> float:
    """The share of steps above its `max`, for the worst output."""
    limits = [np.inf if output.max is None else output.max for output in design.problem.outputs.values()]
    return float(np.mean(run.readings[:, : len(limits)] > limits, axis=0).max())
