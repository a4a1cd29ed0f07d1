"""Identified models against the true plants of ``scripts/plants``."""

from typing import Annotated

import numpy as np
import typer

from controller.arrays import Matrix
from controller.identify.linear import observability
from controller.identify.predictors.forecast import step_responses
from scripts.studies.plants.case import Case
from scripts.studies.plants.kinds import KINDS

_AT_ONE = 1e-6  # a pole this near to 1 is an integrator


def _integrators(A: Matrix) -> int:
    return int(np.sum(np.abs(np.linalg.eigvals(A) - 1) < _AT_ONE))


def _steady_gain(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """Evaluated just beside z = 1, so that an integrator which no input moves does no harm."""
    return C @ np.linalg.solve((1 + 1e-9) * np.eye(len(A)) - A, B)


def _relative(found: Matrix, true: Matrix) -> str:
    return f"{100 * np.abs(found - true).max() / np.abs(true).max():.3g} %"


def row(kind: str, seed: int) -> list[object]:
    case = Case(kind, seed)
    plant, design = case.plant, case.design()
    found, model = design.identified, design.identified.model
    mean, deviation = step_responses(found)
    true = np.cumsum(observability(plant.A, plant.C, design.horizon) @ plant.B, axis=0)
    scores = (mean - true)[deviation > 0] / deviation[deviation > 0]
    gain = "-"
    if not _integrators(plant.A):
        units = found.outputs.spread[:, None] / found.drives.spread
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


def command(
    kinds: Annotated[list[str] | None, typer.Argument(help="All unless given.")] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Plants of each kind.")] = 2,
) -> None:
    """Design from each plant's log with default settings, and compare the model with the plant."""
    errors = "Step response's largest error | Its error in standard deviations (RMS) | Steady gain's error"
    print(f"| Plant | Seed | States | {errors} | Integrators | Dead time | Findings |\n|---" + "|--:" * 7 + "|---|")
    for kind in kinds or KINDS:
        for seed in range(seeds):
            print("| " + " | ".join(map(str, row(kind, seed))) + " |", flush=True)


if __name__ == "__main__":
    typer.run(command)
