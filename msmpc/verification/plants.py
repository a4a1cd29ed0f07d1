"""The plants that ``simulate`` and ``verify`` take, each turned into one that ``closed_loop`` can drive."""

import logging
import os
import reprlib
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np
from msgspec.structs import replace
from scipy.linalg import null_space

from controller.arrays import Vector
from controller.parameters.names import Names
from controller.problem.tables import designed_setpoints
from controller.runtime.closed_loop import Plant, series_by_name
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from msmpc.formats.plant_checks import check_plant
from msmpc.formats.plantfile import load_plant, plant_of_design
from msmpc.formats.simulator_plant import join_simulator
from msmpc.verification.drawn import DrawnPlant, DrawnPlants, starting_outputs
from msmpc.verification.sensors import with_designed_sensors
from plant_sim.external import ExternalPlant
from plant_sim.python_model import PythonObject
from plant_sim.rig import Rig
from plant_sim.spec import External, PlantOutput, PlantSpec, StateSpace
from plant_sim.systems import discrete_matrices, is_system
from protocol.errors import InputError
from protocol.wire.fitting import PERIOD_TOLERANCE
from protocol.wire.values import as_float

PlantSource = PlantSpec | DrawnPlants  # what each run starts its plant from
_NO_PLANT_FILE = PlantSpec(simulator=External(file=""))

logger = logging.getLogger("msmpc")


class _SystemPlant(PlantSpec, frozen=True, kw_only=True):
    """A linear system as a plant. It says nothing of its disturbances, so they follow their forecasts."""


def open_plant(
    design: Design,
    plant: Any = None,
    seed: int = 0,
    *,
    setpoints: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Plant:
    """Return a plant for ``closed_loop``, from anything that ``plant_source`` takes or one that is a plant already.

    ``setpoints`` and ``parameters`` are those of the loop. A drawn plant's integrating outputs start at their first
    set-points, and the disturbances of a drawn plant or a linear system follow their forecasts.
    """
    seed = whole_number("seed", seed, 0)
    if all(hasattr(plant, name) for name in ("measured", "applied", "advance")):
        return cast(Plant, plant)
    names, aims, forecasts = Names(design.problem), designed_setpoints(design.problem), {}
    for argument, given in (("setpoints", setpoints), ("parameters", parameters)):
        for name, values in series_by_name(None if callable(given) else given, argument).items():
            parameter, what = names.get(name), f"{argument}: {quoted(str(name))}"
            if parameter is None or values[0] is None:  # the loop refuses the one, and the other changes nothing
                continue
            if parameter.key == "setpoint":
                aims[parameter.signal] = as_float(values[0], what)
            elif parameter.key == "forecast":
                forecasts[parameter.signal] = np.array([as_float(value, what) for value in values])
    return start_plant(plant_source(design, plant), seed, aims, forecasts)


def plant_source(design: Design, plant: Any) -> PlantSource:
    """Return the description of a plant, checked against the design. ``plant`` is one of these:

    - None, for plants drawn from the design's own model, with the noise of its log;
    - the path of a plant file, a design file, a Python file or an FMU, or a loaded design or plant file;
    - a SciPy or python-control system, which acts about the design's operating point and has no noise;
    - an object with ``read`` and ``write``, or a function from a seed to such an object.
    """
    if plant is None:
        return DrawnPlants(design)
    if isinstance(plant, str | os.PathLike):
        spec = load_plant(os.fspath(plant), design)
    elif isinstance(plant, PlantSpec | Design):
        spec = plant if isinstance(plant, PlantSpec) else plant_of_design(plant)
    elif is_system(plant):
        spec = _plant_of_system(design, plant)
    elif callable(plant) or hasattr(plant, "read") or hasattr(plant, "write"):
        source = PythonObject(plant, design.period, list(design.problem.inputs))
        spec = join_simulator(_NO_PLANT_FILE, Path("plant"), None, plant_of_design(design), source)
        check_plant(spec, "plant")
    else:
        raise InputError(
            f"plant: {type(plant).__name__} is not a plant. Give the path of a plant file, a SciPy or python-control "
            "system, or an object with read() and write(inputs)."
        )
    try:
        _check_fit(design, spec)
    except InputError as error:
        raise InputError(f"{place_of(plant)}: {error}") from None
    return with_designed_sensors(spec, design)


def start_plant(
    source: PlantSource, seed: int, setpoints: Mapping[str, float], forecasts: Mapping[str, Vector]
) -> DrawnPlant | Rig:
    """Start one run. ``setpoints`` are the first ones, and ``forecasts`` has some disturbances' value at each step."""
    if isinstance(source, DrawnPlants):
        return source.draw(seed, forecasts, starting_outputs(source.design, setpoints))
    return Rig(following_forecasts(source, forecasts) if isinstance(source, _SystemPlant) else source, seed)


def following_forecasts(plant: PlantSpec, forecasts: Mapping[str, Vector]) -> PlantSpec:
    """Return the plant with these values of its disturbances, one for each step."""
    driven = {
        name: replace(plant.disturbances[name], value=[(k * plant.period, v) for k, v in enumerate(ahead)])
        for name, ahead in forecasts.items()
    }
    return replace(plant, disturbances=plant.disturbances | driven)


def place_of(plant: Any) -> str:
    """Return how a message names the plant: by its path, or as the argument."""
    return str(plant) if isinstance(plant, str | os.PathLike) else "plant"


def is_local(source: PlantSource) -> bool:
    """Return whether the plant is an object or a function of this process, which no other process can run."""
    return isinstance(source, ExternalPlant) and isinstance(source.source, PythonObject)


def whole_number(argument: str, given: Any, least: int, most: int | None = None) -> int:
    """Return an argument as an int, or refuse it."""
    if isinstance(given, bool) or not isinstance(given, Integral) or not least <= int(given) <= (most or int(given)):
        allowed = f"from {least} on" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{argument}: {reprlib.repr(given)} is not allowed. Give a whole number {allowed}.")
    return int(given)


def _plant_of_system(design: Design, system: Any) -> PlantSpec:
    problem, designed = design.problem, plant_of_design(design)
    A, B, C = discrete_matrices(system, design.period, [*problem.inputs, *problem.disturbances], problem.outputs)
    at = _operating_point(design)
    return _SystemPlant(
        period=design.period,
        model=StateSpace(A=A.tolist(), B=B.tolist(), C=C.tolist()),
        inputs={name: replace(signal, offset=at[name]) for name, signal in designed.inputs.items()},
        outputs={name: PlantOutput(offset=at[name]) for name in designed.outputs},
        disturbances=designed.disturbances,
    )


def _operating_point(design: Design) -> dict[str, float]:
    """Return the inputs and outputs at the model's steady state that is nearest to the mean of the log.

    The mean itself need not be a steady state: with it as the input, an integrator would ramp.
    """
    problem, found = design.problem, design.identified
    model, count = found.model, len(problem.inputs)
    # Over [state, inputs], a steady state has balance @ x = drift, and its inputs and outputs are signals @ x.
    balance = np.hstack([np.eye(len(model.A)) - model.A, -model.B[:, :count]])
    signals = np.vstack([np.eye(count, balance.shape[1], len(model.A)), np.pad(model.C, ((0, 0), (0, count)))])
    steady, free = signals @ np.linalg.lstsq(balance, model.drift)[0], signals @ null_space(balance)
    inputs, outputs = np.split(steady - free @ np.linalg.lstsq(free, steady)[0], [count])
    values = np.append(found.drives.centre[:count] + found.drives.std[:count] * inputs, found.outputs.physical(outputs))
    return dict(zip([*problem.inputs, *problem.outputs], values.tolist(), strict=True))


def _check_fit(design: Design, plant: PlantSpec) -> None:
    problem = design.problem
    if abs(plant.period - design.period) > PERIOD_TOLERANCE * design.period:
        raise InputError(
            f"period: the plant's is {plant.period:g} s and the design's {design.period:g} s. Make them equal."
        )
    for kind, wanted, given in (
        ("input", problem.inputs, plant.all_inputs),
        ("output", problem.outputs, plant.all_outputs),
        ("disturbance", problem.disturbances, {**plant.disturbances, **plant.all_outputs}),
    ):
        if missing := [name for name in wanted if name not in given]:
            raise InputError(
                f"the plant has no {kind} {listed(map(quoted, missing), 'or')}; it has "
                f"{listed(map(quoted, given)) or 'none'}. Use the same names in the plant and in the problem file."
            )
    if idle := [name for name in plant.all_inputs if name not in problem.inputs]:
        raise InputError(
            f"the design does not move the plant's input {listed(map(quoted, idle))}, so the plant would refuse its "
            "commands. List it under [disturbances] in the plant file."
        )
    for name, signal in problem.inputs.items():
        if any(
            plant.all_inputs[name].allowed(bound) != bound for bound in (signal.min, signal.max) if bound is not None
        ):
            logger.warning("the plant allows %s a narrower range than the design does, and will clip it.", quoted(name))
