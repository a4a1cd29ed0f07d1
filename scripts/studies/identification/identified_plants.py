"""Design from each benchmark plant's log with default settings, and compare the model with the plant."""

from argparse import ArgumentParser

import numpy as np

from controller.arrays import Matrix
from controller.identify.linear import unit_steps
from controller.identify.predictors.forecast import step_responses
from scripts.studies.command_line import add_names, at_least
from scripts.studies.plants.case import Case
from scripts.studies.plants.kinds import KINDS

_AT_ONE = 1e-6  # a pole this near to 1 is an integrator


def _integrators(A: Matrix) -> int:
    return int(np.sum(np.abs(np.linalg.eigvals(A) - 1) < _AT_ONE))


def _steady_gain(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """Evaluate the gain just beside z = 1, so that an integrator which no input moves does no harm."""
    return C @ np.linalg.solve((1 + 1e-9) * np.eye(len(A)) - A, B)


def _relative(found: Matrix, true: Matrix) -> str:
    return f"{100 * np.abs(found - true).max() / np.abs(true).max():.3g} %"


def row(kind: str, seed: int) -> list[object]:
    """Design for one plant, and return its row of the table."""
    case = Case(kind, seed)
    plant, design = case.plant, case.design()
    found, model = design.identified, design.identified.model
    mean, deviation = step_responses(found)
    true = unit_steps(plant.A, plant.B, plant.C, design.horizon)
    scores = (mean - true)[deviation > 0] / deviation[deviation > 0]
    gain = "-"
    if not _integrators(plant.A):
        units = found.outputs.std[:, None] / found.drives.std
        gain = _relative(_steady_gain(model.A, model.B, model.C) * units, _steady_gain(plant.A, plant.B, plant.C))
    return [
        kind,
        seed,
        len(model.A),
        _relative(mean, true),
        f"{np.sqrt(np.mean(scores**2)):.1f}",
        gain,
        f"{_integrators(model.A)} of {_integrators(plant.A)}",
        f"{found.delays.max()} of {plant.dead_time}",
        ", ".join(f"`{finding.code}`" for finding in found.findings),
    ]


def main(parser: ArgumentParser) -> None:
    add_names(parser, "kinds", KINDS)
    parser.add_argument("--seeds", type=at_least(1), default=2, help="plants of each kind")
    options = parser.parse_args()
    errors = "Step response's largest error | Its error in standard deviations (RMS) | Steady gain's error"
    print(f"| Plant | Seed | States | {errors} | Integrators | Dead time | Findings |\n|---" + "|--:" * 7 + "|---|")
    for kind in options.kinds:
        for seed in range(options.seeds):
            print("| " + " | ".join(map(str, row(kind, seed))) + " |", flush=True)
