"""Joining a plant file, the user's simulator and perhaps a design into one plant. Each outranks those after it."""

import dataclasses
import logging
from contextlib import closing
from math import isclose
from pathlib import Path

from msgspec.structs import asdict, replace

from controller.data.formats.text import read_bytes
from controller.wording import quoted, suggestion, toml_key
from plant_sim.external import ExternalPlant, Outline, SimulatorSource
from plant_sim.python_model import PythonFile
from plant_sim.spec import External, PlantDisturbance, PlantInput, PlantOutput, PlantSpec
from protocol.errors import InputError

SUFFIXES = (".py", ".fmu")
_LARGEST_FILE = 500_000_000  # bytes


def join_simulator(
    given: PlantSpec,
    path: Path,
    period: float | None,
    designed: PlantSpec | None,
    source: SimulatorSource | None = None,
) -> ExternalPlant:
    """Complete the plant file ``given``, which is at ``path``, from its simulator or from another ``source``.

    ``period`` is the one that the user gave, if any. ``designed`` is a design's own plant: it says which inputs are
    moved, and fills in what the others leave open.
    """
    table = given.simulator
    assert table is not None
    source = source or _read(table, path)
    with closing(source.open(0, 1.0, ())) as model:  # one that cannot start is refused here, and not in each worker
        outline = _renamed(model.outline(), table, path)
    _check_names(given, outline, path)
    period = _period(period, outline, designed, path)
    inputs, disturbances, start = {}, {}, {}
    for name, declared in outline.inputs.items():
        in_design = designed and (designed.inputs.get(name) or designed.disturbances.get(name))
        own = given.inputs.get(name) or given.disturbances.get(name)
        offset = own.offset if own else 0.0
        start[name] = (
            outline.start[name] + offset if name in outline.start else in_design.offset if in_design else offset
        )
        if isinstance(own, PlantDisturbance) or (own is None and designed and not isinstance(in_design, PlantInput)):
            own = own or PlantDisturbance()
            disturbances[name] = own if own.value is not None else replace(own, value=start[name])
        else:
            inputs[name] = _merged(
                own or PlantInput(), declared, in_design if isinstance(in_design, PlantInput) else PlantInput()
            )
            start[name] = inputs[name].allowed(start[name])
    asked = [*given.outputs, *(() if designed is None else (*designed.outputs, *designed.disturbances))]
    names = [name for name in (*outline.outputs, *asked) if name in outline.readable and name not in outline.inputs]
    outputs = {name: given.outputs.get(name, PlantOutput()) for name in names}
    joined = replace(given, period=period, inputs=inputs, outputs=outputs, disturbances=disturbances)
    return ExternalPlant(**asdict(joined), source=source, start=start)


def _read(table: External, path: Path) -> SimulatorSource:
    file = path.parent / table.file
    if file.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: simulator.file: {quoted(table.file)} is no simulator. Give a .py or an .fmu file.")
    content = read_bytes(file, _LARGEST_FILE, "Check that it is the simulator that you meant.")
    if file.suffix.lower() == ".py":
        if table.step is not None:
            raise InputError(f"{path}: simulator.step: only an FMU takes this. Remove it.")
        return PythonFile(file.resolve(), content, table.parameters)
    try:
        from plant_sim.fmu import FmuFile
    except ImportError as error:
        raise InputError(
            f'{file}: an FMU needs the library {error.name}. Install it with `pip install ".[devices]"`.'
        ) from None
    fmu = FmuFile(file, content, table.parameters, table.step)
    types = fmu.settable()
    for name, value in table.parameters.items():
        if name not in types:
            hint = suggestion(name, types, "variables with a start value")
            raise InputError(f"{file}: simulator.parameters: the FMU cannot set {quoted(name)}. {hint}")
        if not isinstance(value, str if types[name] == "String" else int | float):
            raise InputError(f"{file}: simulator.parameters: {quoted(name)} takes a {types[name]}.")
    return fmu


def _renamed(outline: Outline, table: External, path: Path) -> Outline:
    """Return the outline with the signals' names in place of the simulator's."""
    variables, names = [*outline.inputs, *outline.readable], {}
    for name, variable in table.names.items():
        key = f"{path}: {toml_key('simulator', 'names', name)}"
        if variable not in variables:
            raise InputError(
                f"{key}: the simulator has no such variable. {suggestion(variable, variables, 'variables')}"
            )
        if variable in names or (name in (*outline.inputs, *outline.outputs) and name not in table.names.values()):
            raise InputError(f"{key}: a variable would have two names, or two would share one. Give each its own.")
        names[variable] = name
    return dataclasses.replace(
        outline,
        inputs={names.get(name, name): signal for name, signal in outline.inputs.items()},
        start={names.get(name, name): value for name, value in outline.start.items()},
        outputs=[names.get(name, name) for name in dict.fromkeys([*outline.outputs, *names])],
        readable=[names.get(name, name) for name in outline.readable],
    )


def _check_names(given: PlantSpec, outline: Outline, path: Path) -> None:
    readable = [name for name in outline.readable if name not in outline.inputs]
    for table, names, kind in (
        ("inputs", outline.inputs, "input"),
        ("disturbances", outline.inputs, "input"),
        ("outputs", readable, "output"),
    ):
        for name in getattr(given, table):
            if name not in names:
                hint = suggestion(name, names, f"{kind}s")
                raise InputError(f"{path}: {toml_key(table, name)}: the simulator has no such {kind}. {hint}")
    for name in given.inputs.keys() & given.disturbances.keys():
        raise InputError(f"{path}: {toml_key('disturbances', name)}: it is under [inputs] too. Remove one of them.")


def _period(given: float | None, outline: Outline, designed: PlantSpec | None, path: Path) -> float:
    if outline.fixed_period and outline.period is not None:
        if given is not None and not isclose(given, outline.period):
            raise InputError(f"{path}: period: the simulator has its own, {outline.period:g} s. Give none, or that.")
        return outline.period
    if (period := given or (designed and designed.period) or outline.period) is None:
        raise InputError(f"{path}: period: the FMU suggests no step size. Give --period, or `period` in a plant file.")
    step = outline.internal_step or outline.usual_step
    if step and not isclose(period, nearest := max(round(period / step), 1) * step, rel_tol=1e-6):
        cause = f"{path}: period: {period:g} s is not a multiple of the FMU's fixed step, {step:g} s"
        remedy = f"Use a period such as {nearest:g} s, or export the FMU with a step that divides it."
        if outline.internal_step:
            raise InputError(f"{cause}, so it would advance unevenly. {remedy}")
        logging.getLogger("msmpc").warning("%s, so it is given shorter steps. %s", cause, remedy)
    return period


def _merged(own: PlantInput, declared: PlantInput, designed: PlantInput) -> PlantInput:
    """Fill in an input's limits and safe value. The design's safe value outranks an FMU's, which is only its start."""

    def first(key: str) -> float | None:
        shifted = None if (value := getattr(declared, key)) is None else value + own.offset
        others = (getattr(designed, key), shifted) if key == "safe" else (shifted, getattr(designed, key))
        return next((value for value in (getattr(own, key), *others) if value is not None), None)

    limited = replace(own, min=first("min"), max=first("max"))
    safe = first("safe")
    return limited if own.safe is not None or safe is None else replace(limited, safe=limited.allowed(safe))
