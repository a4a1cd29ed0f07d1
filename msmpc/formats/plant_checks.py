"""The checks that a plant file's keys fit together. Types and ranges are checked where it is read."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

import numpy as np

from controller.problem.checks import Faults, KeyPath, name_fault, number_faults
from controller.wording import counted, suggestion, toml_key
from plant_sim import spec as tables
from plant_sim.body import correlation
from plant_sim.motion import chain_motion, model_motion
from plant_sim.spec import TIME_ROUNDING, PlantSpec
from protocol.errors import InputError
from protocol.wire.messages import MAX_SIGNALS

MAX_DEAD_STEPS = 100_000


def check_plant(spec: PlantSpec, source: str) -> None:
    """Raise InputError, naming the file, the key, the cause and the remedy, for the first thing that is wrong."""
    for key, message in _faults(spec):
        raise InputError(f"{source}: {toml_key(*key)}: {message}")


def _faults(spec: PlantSpec) -> Faults:
    """Yield the key and message of each fault, lazily, so that each check may rely on those before it."""
    yield from number_faults(spec, ())
    if len(kinds := [name for name in ("chain", "model", "simulator") if getattr(spec, name)]) > 1:
        yield (kinds[0],), f"a plant is either a [{kinds[0]}] or a [{kinds[1]}]. Remove one of them."
    yield from _name_faults(spec)
    if spec.simulator is not None:
        yield from _simulator_faults(spec, spec.simulator)
    else:
        body = spec.body
        yield from _chain_faults(spec, body) if isinstance(body, tables.Chain) else _model_faults(spec, body)
        yield from _motion_faults(spec)
    for name, signal in spec.inputs.items():
        yield from _range_faults(signal, ("inputs", name))
        if signal.safe is not None and signal.allowed(signal.safe) != signal.safe:
            yield ("inputs", name, "safe"), f"{signal.safe:g} is outside min and max. Give a value within them."
        yield from _dead_time_faults(signal.dead_time, spec.period, ("inputs", name, "dead_time"))
        if signal.pid is not None:
            if signal.pid.output not in spec.all_outputs:
                hint = suggestion(signal.pid.output, spec.all_outputs, "outputs")
                yield ("inputs", name, "pid", "output"), f"the plant has no such output. {hint}"
            yield from _schedule_faults(signal.pid.setpoint, ("inputs", name, "pid", "setpoint"))
    yield from _schedule_faults(spec.link.mode, ("link", "mode"))
    for name, output in spec.outputs.items():
        yield from _schedule_faults(output.setpoint, ("outputs", name, "setpoint"))
        yield from _dead_time_faults(output.age or 0.0, spec.period, ("outputs", name, "age"))
    for name, disturbance in spec.disturbances.items():
        yield from _schedule_faults(disturbance.value, ("disturbances", name, "value"))
        yield from _dead_time_faults(disturbance.dead_time, spec.period, ("disturbances", name, "dead_time"))
    for place, fault in enumerate(spec.faults):
        yield from _fault_faults(spec, fault, ("faults", place))


def _name_faults(spec: PlantSpec) -> Faults:
    if max(len(spec.inputs), len(spec.outputs) + len(spec.disturbances)) > MAX_SIGNALS:
        yield ("outputs",), f"the wire carries {MAX_SIGNALS} inputs and as many readings. Leave some signals out."
    seen: dict[str, str] = {}
    for table in ("inputs", "outputs", "disturbances"):
        for name in getattr(spec, table):
            if cause := name_fault(name):
                yield (table, name), f"{cause}. Rename the signal."
            if seen.setdefault(name, table) != table:
                yield (table, name), f"one of the {seen[name]} has this name too. Give each signal its own name."


def _chain_faults(spec: PlantSpec, chain: tables.Chain) -> Faults:
    for table, names in (("inputs", spec.all_inputs), ("outputs", spec.all_outputs)):
        for name in getattr(spec, table):
            if name not in names:
                yield (table, name), f"a file without a [model] is a chain. {suggestion(name, names, table)}"
    if spec.disturbances:
        yield ("disturbances",), 'a chain has none. Give a [model], or push the chain with a fault of kind "force".'
    for name in ("mass", "spring", "damping"):
        yield from _length_faults(getattr(chain, name), chain.masses, "mass", ("chain", name))
    yield from _length_faults(chain.initial, 2 * chain.masses, "position and then each velocity", ("chain", "initial"))
    for name in ("process_noise", "sensor_noise"):
        yield from _covariance_faults(getattr(chain, name), chain.masses, "mass", ("chain", name))


def _model_faults(spec: PlantSpec, model: tables.StateSpace) -> Faults:
    for table in ("inputs", "outputs"):
        if not getattr(spec, table):
            yield (table,), f"there is none. Add a table [{table}.NAME] for each, in the order of the matrices."
    if not model.A:
        yield ("model", "A"), "this is empty. Give a row for each state, as in [[0.9]]."
    state, output = (len(model.A), "state"), (len(spec.outputs), "output")
    drive = (len(spec.inputs) + len(spec.disturbances), "input and then each disturbance")
    for name, rows, columns in (("A", state, state), ("B", state, drive), ("C", output, state), ("K", state, output)):
        yield from _matrix_faults(getattr(model, name), rows, columns, ("model", name))
    for name in ("drift", "initial"):
        yield from _length_faults(getattr(model, name), *state, ("model", name))
    yield from _covariance_faults(model.process_noise, *state, ("model", "process_noise"))
    yield from _covariance_faults(model.sensor_noise, *output, ("model", "sensor_noise"))


def _simulator_faults(spec: PlantSpec, simulator: tables.External) -> Faults:
    for table in ("inputs", "outputs"):
        if not getattr(spec, table):
            yield (table,), "the simulator has none that can be used. It needs at least one, which is a single number."
    for name in simulator.sensor_noise:
        if name not in spec.outputs:
            hint = suggestion(name, spec.outputs, "outputs")
            yield ("simulator", "sensor_noise", name), f"the simulator has no such output. {hint}"
    for place, fault in enumerate(spec.faults):
        if isinstance(fault, tables.Noise) and (fault.source == "process" or not simulator.sensor_noise):
            yield (
                ("faults", place),
                "a simulator's own noise is out of reach. Give it `sensor_noise` for this to scale.",
            )


def _motion_faults(spec: PlantSpec) -> Faults:
    body = spec.body
    with np.errstate(all="ignore"):
        if isinstance(body, tables.Chain):
            key, motion, shape = "chain", chain_motion(body, spec.period), (2 * body.masses, body.masses)
        else:
            key, motion, shape = "model", model_motion(body, spec.period), np.shape(body.B)
        state = motion.advance(np.ones(shape[0]), [(1.0, np.ones(shape[1]))])
    if not np.isfinite(state).all():
        yield (key,), f"its numbers overflow within one period of {spec.period:g} s. Check their signs and units."


def _length_faults(values: Any, length: int, each: str, key: KeyPath, noun: str = "value") -> Faults:
    if isinstance(values, list) and len(values) != length:
        yield key, f"this has {counted(len(values), noun)}. Give {length}: one for each {each}."


def _matrix_faults(matrix: Any, rows: tuple[int, str], columns: tuple[int, str], key: KeyPath) -> Faults:
    yield from _length_faults(matrix, *rows, key, "row")
    for place, row in enumerate(matrix or ()):
        yield from _length_faults(row, *columns, (*key, place))


def _covariance_faults(given: tables.Covariance, size: int, each: str, key: KeyPath) -> Faults:
    if not isinstance(given, list) or not any(isinstance(row, list) for row in given):
        yield from _length_faults(given, size, each, key)
        return
    if not all(isinstance(row, list) for row in given):
        yield key, "this mixes numbers with rows. Give one variance, a list of variances, or a matrix."
    yield from _matrix_faults(given, (size, each), (size, each), key)
    _, unit = correlation(np.array(given))
    if not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit).min() < -1e-8:
        yield key, "this is not a covariance. Give a symmetric matrix with no negative eigenvalue."


def _range_faults(table: tables.PlantInput | tables.Saturation, key: KeyPath) -> Faults:
    if table.min is not None and table.max is not None and table.min > table.max:
        yield (*key, "min"), f"min = {table.min:g} is above max = {table.max:g}. Swap them."


def _dead_time_faults(seconds: float, period: float, key: KeyPath) -> Faults:
    steps = seconds / period
    if steps > MAX_DEAD_STEPS:
        yield key, f"{seconds:g} s is more than {MAX_DEAD_STEPS:,} periods. Give a shorter time."
    if abs(steps - round(steps)) > TIME_ROUNDING:
        yield key, f"{seconds:g} s is not a whole number of periods. The nearest is {round(steps) * period:.12g}."


def _schedule_faults(schedule: Any, key: KeyPath) -> Faults:
    if isinstance(schedule, list) and any(later[0] <= earlier[0] for earlier, later in pairwise(schedule)):
        yield key, "the times do not rise. Give [time, value] pairs in the order of time."


def _fault_faults(spec: PlantSpec, fault: tables.Fault, key: KeyPath) -> Faults:
    if fault.end is not None and fault.end <= fault.start:
        yield (*key, "end"), f"{fault.end:g} is not after start = {fault.start:g}. Give a later time, in seconds."
    if isinstance(fault, tables.ChainFault) and not spec.is_chain:
        yield (*key, "kind"), 'only a chain has this fault. Others can be changed by "gain", "force" and "noise".'
    if isinstance(fault, tables.Saturation):
        if fault.min is None and fault.max is None:
            yield key, "there is neither min nor max. Give one or both."
        yield from _range_faults(fault, key)
    signal, names = getattr(fault, "signal", None), _targets(spec, fault)
    if signal is not None and signal not in names:
        yield (*key, "signal"), f"this fault cannot act on that. {suggestion(signal, names, 'signals that it takes')}"


def _targets(spec: PlantSpec, fault: tables.Fault) -> Collection[str]:
    if isinstance(fault, tables.ActuatorFault):
        return spec.all_inputs
    if isinstance(fault, tables.ForceFault):
        return [*spec.all_inputs, *(spec.all_outputs if spec.is_chain else spec.disturbances)]
    return [*spec.all_outputs, *spec.disturbances]
