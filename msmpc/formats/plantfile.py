"""A simulated plant from a plant file, or from a design."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from controller.problem.input_set import safe_input
from msmpc.formats.plant_checks import check_plant
from msmpc.formats.tomlfile import read_toml
from plant_sim.spec import Disturbance, Input, Output, PlantSpec, StateSpace

if TYPE_CHECKING:
    from controller.synthesis.design import Design

_ZIP_MAGIC = b"PK\x03\x04"


def load_plant(path: Path | str | None = None) -> PlantSpec:
    """The checked plant in a TOML file or a design file. Without a path, the three-mass chain."""
    if path is None:
        return PlantSpec()
    path = Path(path)
    if _is_design(path):
        from msmpc.formats.designfile import load_design

        return plant_of_design(load_design(path))
    spec = read_toml(path, PlantSpec)
    check_plant(spec, str(path))
    return spec


def plant_of_design(design: "Design") -> PlantSpec:
    """The design's identified model with its noise, in the user's units. It starts at the mean of the log."""
    problem, identified = design.problem, design.identified
    model, drives, outputs = identified.model, identified.drives, identified.outputs
    offsets = dict(zip([*problem.inputs, *problem.disturbances], drives.centre.tolist(), strict=True))
    assert problem.data.period is not None  # a design has its defaults filled in
    return PlantSpec(
        period=problem.data.period,
        model=StateSpace(
            A=model.A.tolist(),
            B=(model.B / drives.spread).tolist(),
            C=(outputs.spread[:, None] * model.C).tolist(),
            K=(model.K / outputs.spread).tolist(),
            drift=model.drift.tolist(),
            # Where the model's filter rests at the log's mean. The model alone has no such place if it integrates.
            initial=np.linalg.lstsq(np.eye(len(model.A)) - model.A + model.K @ model.C, model.drift)[0].tolist(),
            sensor_noise=(model.S * np.outer(outputs.spread, outputs.spread)).tolist(),
        ),
        inputs={
            name: Input(min=signal.min, max=signal.max, safe=safe, offset=offsets[name])
            for (name, signal), safe in zip(problem.inputs.items(), safe_input(problem).tolist(), strict=True)
        },
        outputs={name: Output(offset=at) for name, at in zip(problem.outputs, outputs.centre.tolist(), strict=True)},
        disturbances={name: Disturbance(offset=offsets[name]) for name in problem.disturbances},
    )


def _is_design(path: Path) -> bool:
    if path.suffix.lower() == ".npz":
        return True
    try:
        if not path.is_file():  # to look into a pipe would empty it
            return False
        with path.open("rb") as file:
            return file.read(4) == _ZIP_MAGIC
    except OSError:
        return False  # reading it as TOML gives the cause
