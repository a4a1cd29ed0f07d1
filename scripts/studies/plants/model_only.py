"""Print the cost of a design from the true model over that of one from a good log. Exit with 1 if one is above 1.1.

The run has three set-point steps and then a lasting load. The cost is the squared error, plus the squared moves with
the weight of the design from the log.
"""

from argparse import ArgumentParser
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import StateSpace

import msmpc
from scripts.studies.command_line import add_names
from scripts.studies.lab.loops import trace
from scripts.studies.plants.experiment import logged
from scripts.studies.plants.kinds import KINDS, Vary, variation
from scripts.studies.plants.plant import LinearPlant, LinearSystem, from_state_space

MOST = 1.1


def ball_and_beam(vary: Vary) -> LinearSystem:
    """Return a ball on a beam at 50 Hz: the servo's angle in rad, and the ball's position in m."""
    servo = vary(20.0)
    a, b = np.array([[0, 1, 0], [0, 0, vary(7.0)], [0, 0, -servo]]), np.array([[0], [0], [servo]])
    return LinearSystem(
        *from_state_space(a, b, np.eye(1, 3), 0.02), 0.02, 0.005, np.array([vary(1e-3)]), 0.06, 0.2, 300
    )


PLANTS = {"ball_and_beam": ball_and_beam, **KINDS}


class Ratios(NamedTuple):
    """The design from the model, over the one from the log."""

    cost: float
    absolute_error: float
    peak_under_load: float


def compare(kind: str, seed: int) -> Ratios:
    plant = replace(PLANTS[kind](variation(kind, seed)), input_level=0.0, output_level=0.0)
    outputs: dict[str, Any] = {name: {"setpoint": 0.0} for name in plant.outputs[: plant.tracked]}
    tables = {
        "data": {"period": plant.period},
        "inputs": {name: {"min": -plant.bound, "max": plant.bound, "safe": 0.0} for name in plant.inputs},
        "outputs": {
            y: outputs.get(y, {}) | {"noise": s} for y, s in zip(plant.outputs, plant.sensor_noise, strict=True)
        },
        "model": {"nonlinear": False},
    }
    readings, inputs = logged(plant, seed)
    from_log = msmpc.design(tables, np.hstack([inputs, readings]))
    system = StateSpace(plant.A, plant.B, plant.C, 0 * plant.C @ plant.B, dt=plant.period)
    step = readings[:, 0].std() * (2 if plant.tracked == 1 else 1)
    ours, theirs = (
        _figures(design, from_log, plant, step, seed) for design in (msmpc.design(tables, model=system), from_log)
    )
    return Ratios(*(ours / theirs))


def _figures(design: msmpc.Design, weights: msmpc.Design, plant: LinearSystem, step: float, seed: int) -> np.ndarray:
    hold = 2 * plant.settling
    setpoints = np.outer(np.repeat([step, 0, step, step], hold), np.eye(plant.tracked)[0])
    loads, noise = plant.noise(4 * hold, [seed, 8])
    loads[3 * hold :, 0] += 0.3 * plant.amplitude
    aims = dict(zip(plant.outputs, setpoints.T, strict=False))
    run = trace(msmpc.Controller(design), LinearPlant(plant, loads, noise), 4 * hold, setpoints=aims)
    errors = (run.readings - noise)[:, : plant.tracked] - setpoints
    on_errors = [output.weight for output in weights.problem.outputs.values()][: plant.tracked]
    on_moves = [signal.move_weight for signal in weights.problem.inputs.values()]
    cost = np.sum(errors**2 * on_errors) + np.sum(np.diff(run.inputs, axis=0) ** 2 * on_moves)
    return np.array([cost, np.abs(errors).sum(), np.abs(errors[3 * hold :]).max()])


def main(parser: ArgumentParser) -> bool:
    add_names(parser, "plants", PLANTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options, missed = parser.parse_args(), False
    print(f"{'plant':22}seed{'cost':>8}{'absolute error':>16}{'peak under load':>17}")
    for kind in options.plants:
        for seed in options.seeds:
            cost, error, peak = compare(kind, seed)
            print(f"{kind:22}{seed:4}{cost:8.2f}{error:16.2f}{peak:17.2f}", flush=True)
            missed |= not cost <= MOST
    return missed
