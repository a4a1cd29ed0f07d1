"""Loading a simulated plant from a plant file, a design, or the user's own simulator."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import asdict, replace

from controller.problem.input_set import safe_input
from msmpc.formats.plant_checks import check_plant
from msmpc.formats.simulator_plant import SUFFIXES, join_simulator
from msmpc.formats.tomlfile import read_toml
from plant_sim.spec import (
    CHAIN_PERIOD,
    External,
    Period,
    PlantDisturbance,
    PlantInput,
    PlantOutput,
    PlantSpec,
    StateSpace,
)
from protocol.errors import InputError

if TYPE_CHECKING:
    from controller.synthesis.design import Design

_ZIP_MAGIC = b"PK\x03\x04"


class _PlantFile(PlantSpec, frozen=True, kw_only=True):
    """A plant file as it is read. Its period may be missing, since a simulator has other defaults than a chain."""

    period: Period | None = None  # type: ignore[assignment]


def load_plant(
    path: Path | str | None = None, design: "Design | None" = None, period: float | None = None
) -> PlantSpec:
    """Return the checked plant of a TOML file, a design file, MODEL.py or MODEL.fmu, or else the three-mass chain.

    For a simulator, ``period`` outranks the plant file's, and ``design`` fills in what is left open.
    """
    path = None if path is None else Path(path)
    if path is not None and path.suffix.lower() in SUFFIXES:
        given = _PlantFile(simulator=External(file=path.name))
    elif path is None or _is_design(path):
        given = _PlantFile()
    else:
        given = read_toml(path, _PlantFile)
    if period is not None and given.simulator is None:
        raise InputError("--period: only an FMU takes this. Give `period` in a plant file.")
    if path is None:
        return PlantSpec()
    if given.simulator is not None:
        designed = None if design is None else plant_of_design(design)
        spec: PlantSpec = join_simulator(given, path, period or given.period, designed)
    elif _is_design(path):
        from controller.storage.designfile import load_design

        return plant_of_design(load_design(path))
    else:
        spec = PlantSpec(**asdict(replace(given, period=given.period or CHAIN_PERIOD)))
    check_plant(spec, str(path))
    return spec


def plant_of_design(design: "Design") -> PlantSpec:
    """Return the design's linear model with its noise, in the user's units. It starts at the mean of the log."""
    problem, identified = design.problem, design.identified
    model, drives, outputs = identified.model, identified.drives, identified.outputs
    offsets = dict(zip([*problem.inputs, *problem.disturbances], drives.centre.tolist(), strict=True))
    assert problem.data.period is not None  # a design has its defaults filled in
    return PlantSpec(
        period=problem.data.period,
        model=StateSpace(
            A=model.A.tolist(),
            B=(model.B / drives.std).tolist(),
            C=(outputs.std[:, None] * model.C).tolist(),
            K=(model.K / outputs.std).tolist(),
            drift=model.drift.tolist(),
            # Where the model's filter rests at the log's mean. The model alone has no such place if it integrates.
            initial=np.linalg.lstsq(np.eye(len(model.A)) - model.A + model.K @ model.C, model.drift)[0].tolist(),
            sensor_noise=(model.S * np.outer(outputs.std, outputs.std)).tolist(),
        ),
        inputs={
            name: PlantInput(min=signal.min, max=signal.max, safe=safe, offset=offsets[name])
            for (name, signal), safe in zip(problem.inputs.items(), safe_input(problem).tolist(), strict=True)
        },
        outputs={
            name: PlantOutput(offset=at, interval=output.interval, age=output.age)
            for (name, output), at in zip(problem.outputs.items(), outputs.centre.tolist(), strict=True)
        },
        disturbances={name: PlantDisturbance(offset=offsets[name]) for name in problem.disturbances},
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
