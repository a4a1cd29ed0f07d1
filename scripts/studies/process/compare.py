"""A default design and the PI on the same plants, set-points, loads and noise."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import msmpc
from scripts.studies.lab.loops import trace
from scripts.studies.plants.experiment import Designer
from scripts.studies.process.loops import Change, Loop, LoopPlant, logged_loop

STEPS, SETPOINT_AT, LOAD_AT = 900, 50, 450


@dataclass(frozen=True)
class Ratios:
    """msmpc's figures over the PI's."""

    as_logged: float  # integrated absolute error
    changed: float  # the same after the worst change
    travel: float  # of the inputs, as logged


def designed(loop: Loop, log: str, seed: int, cache: Path | None = None, **tables: dict) -> msmpc.Design:
    """Design with default settings from one kind of log. ``tables`` add to the problem's."""
    inputs, outputs = loop.inputs, loop.outputs
    problem = {
        "data": {"period": 1.0},
        "inputs": {name: {"min": -loop.bound, "max": loop.bound} for name in inputs},
        "outputs": {name: {"setpoint": 0.0} for name in outputs},
    }
    columns = dict(zip(inputs + outputs, np.hstack(logged_loop(loop, log, seed)).T, strict=True))
    return Designer(columns, cache, {}).design(problem | tables)


def error_and_travel(loop: Loop, change: Change, controller: msmpc.Controller | None) -> tuple[float, float]:
    """Run a set-point step and then a load, under the PI if there is no controller, and judge the true outputs."""
    k, noise = np.arange(STEPS)[:, None], np.random.default_rng(5).standard_normal((STEPS, loop.size))
    setpoints = loop.setpoint * (k >= SETPOINT_AT) * np.eye(loop.size)[0]
    plant = LoopPlant(loop, change, noise, loop.load * (k >= LOAD_AT))
    if controller is None:
        run = trace(loop.pi_law(setpoints), plant, STEPS)
    else:
        controller.reset()
        run = trace(controller, plant, STEPS, setpoints=dict(zip(loop.outputs, setpoints.T, strict=True)))
    return float(np.abs(plant.truth - setpoints).sum()), float(np.abs(np.diff(run.inputs, axis=0)).sum())


def compare(loop: Loop, design: msmpc.Design) -> Ratios:
    """Run the design and the PI on the plant as it was logged, and after each change."""
    ours, theirs = (
        np.array([error_and_travel(loop, change, controller) for change in loop.changes()])
        for controller in (msmpc.Controller(design), None)
    )
    errors, travels = (ours / theirs).T
    return Ratios(errors[0], errors[1:].max(), travels[0])
