"""How often a what-if's band holds what then happens, on true plants whose designs come from short logs."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import msmpc
from controller.arrays import Matrix, spectral_radius
from controller.explain.what_if import as_request, what_if
from controller.explain.why import why
from controller.runtime.closed_loop import Plant
from protocol.process.slow_sensor import SlowSensors, Timing
from scripts.studies.command_line import markdown_table
from scripts.studies.explain.recorded import RecordedLoop
from scripts.studies.lab.loops import VectorPlant
from scripts.studies.nonlinear.plants import VALVE, Running
from scripts.studies.plants.experiment import logged, random_steps
from scripts.studies.plants.kinds import make_plant
from scripts.studies.plants.plant import LinearPlant

ROWS, STEPS = 600, 80  # of a log, and of a what-if
_LOAD = 0.2  # of the log's inputs: a steady load that the log did not have
_INTERVAL, _AGE = 5, 3


class Case(NamedTuple):
    tables: dict[str, Any]
    log: dict[str, Any]
    plant: Plant
    rest: float  # of the first output
    size: float  # of its set-point's step
    manual: float | None  # a value for the first input, if the plant can be left alone


def linear(kind: str, seed: int) -> Case:
    system = make_plant(kind, seed)
    readings, inputs = (part[:ROWS] for part in logged(system, seed))
    columns = [*(inputs + system.input_level).T, *(readings + system.output_level).T]
    loads, errors = system.noise(20 * STEPS + system.settling, [seed, 5])
    stable, rest, size = spectral_radius(system.A) < 1 - 1e-6, system.output_level, float(readings[:, 0].std())
    plant = LinearPlant(system, loads + _LOAD * system.amplitude * stable, errors, system.input_level, rest)
    bounds = {"min": system.input_level - system.bound, "max": system.input_level + system.bound}
    outputs: dict[str, Any] = {name: {"setpoint": rest} for name in system.outputs[: system.tracked]}
    outputs = {name: {} for name in system.outputs} | outputs | {"y1": {"setpoint": rest, "max": rest + 3 * size}}
    tables = {"data": {"period": system.period}, "inputs": dict.fromkeys(system.inputs, bounds), "outputs": outputs}
    manual = system.input_level + 0.3 * system.amplitude if stable else None
    return Case(tables, dict(zip(system.inputs + system.outputs, columns, strict=True)), plant, rest, size, manual)


class _Room(VectorPlant):
    """A lag with a wandering measured disturbance, whose sensor may be slow and late."""

    def __init__(self, seed: int, timing: Timing) -> None:
        super().__init__(["u1"], ["y1", "d"])
        self._random, self._sensors, self._state = np.random.default_rng(seed), SlowSensors({"y1": timing}), np.zeros(2)

    def read(self) -> Matrix:
        reading = self._sensors.read({"y1": self._state[0] + 0.03 * self._random.normal()})["y1"]
        return np.array([reading, self._state[1]])

    def write(self, inputs: Matrix) -> None:
        (level, outside), pushes = self._state, self._random.normal(size=2)
        self._state = (
            np.array([0.92 * level + 0.12 * inputs[0] + 0.08 * outside, 0.98 * outside]) + [0.01, 0.1] * pushes
        )


def room(seed: int, timing: Timing) -> Case:
    plant, rows = _Room(seed, timing), []
    for value in random_steps(np.random.default_rng(seed), ROWS * (2 if timing.age else 1), 1, 25)[:, 0]:
        rows.append([value, *plant.measured.values()])
        plant.advance({"u1": value})
    sensor = {"interval": timing.interval, "age": timing.age} if timing.age else {}
    tables = {
        "data": {"period": 1},
        "inputs": {"u1": {"min": -4, "max": 4}},
        "outputs": {"y1": {"setpoint": 0.0, "max": 3.0} | sensor},
        "disturbances": {"d": {}},
    }
    return Case(
        tables, dict(zip(["u1", "y1", "d"], np.transpose(rows), strict=True)), _Room(seed + 100, timing), 0, 1, 0.3
    )


def valve(seed: int) -> Case:
    return Case(VALVE.problem(max=80.0), VALVE.log(2 * ROWS, seed), Running(VALVE, seed), 16.0, 20.0, 60.0)


_LINEAR = ("lag", "dead_time", "resonant", "inverse", "integrator", "unstable", "quadruple_tank")
CASES: dict[str, Callable[[int], Case]] = {
    **{kind: lambda seed, kind=kind: linear(kind, seed) for kind in _LINEAR},  # type: ignore[misc]
    "plan_law": lambda seed: (case := linear("lag", seed))._replace(
        tables=case.tables | {"control": {"promise": "plan"}}
    ),
    "disturbance": lambda seed: room(seed, Timing()),
    "slow_sensor": lambda seed: room(seed, Timing(_INTERVAL, _AGE)),
    "valve": valve,
}


def _changes(case: Case) -> Iterator[Mapping[str, float | None]]:
    yield {"y1": case.rest + case.size}
    yield {"y1.max": case.rest + case.size / 2}
    if case.manual is not None:
        yield {"u1": case.manual, "y1.max": None}
    yield {"y1": case.rest, "u1": None}


def _design(case: Case, path: Path | None) -> msmpc.Design:
    if path is not None and path.exists():
        return msmpc.load_design(path)
    design = msmpc.design(case.tables, case.log)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        msmpc.save_design(design, path)
    return design


def trial(name: str, seed: int, cache: Path | None) -> list[list[float]]:
    """Return for each change the outputs' and inputs' coverage, the band's width, and the error of the parts' sum."""
    case, rows = CASES[name](seed), []
    loop = RecordedLoop(design := _design(case, cache and cache / f"{name}-{seed}.npz"), case.plant)
    outputs, age = len(design.problem.outputs), _AGE * (name == "slow_sensor")
    loop.run(2 * STEPS)
    for values in _changes(case):
        step, moves = loop.steps[-1], why(loop.twin).moves
        explained = [sum(part.amount for part in move.parts if part.cause != "unexplained") for move in moves.values()]
        error = (
            np.abs(np.array([step.inputs[u] - (step.applied[u] or 0.0) for u in moves]) - explained) / loop.twin.ranges
        )
        result = what_if(loop.twin, as_request(values, None), STEPS)
        low, high = (np.array(list(end.values())).T[1:] for end in (result.low, result.high))
        loop.set(values)
        happened = loop.run(STEPS + age)
        happened = np.hstack([happened[age:, :outputs], happened[:STEPS, outputs:]])
        inside = np.where(np.isnan(happened), np.nan, (low - 1e-9 <= happened) & (happened <= high + 1e-9))
        width = float(np.mean(high[:, 0] - low[:, 0]) / 2 / case.size)
        rows.append([np.nanmean(inside[:, :outputs]), np.mean(inside[:, outputs:]), width, error.max()])
    return rows


def coverage(names: list[str], seeds: range, cache: Path | None) -> tuple[str, bool]:
    """Return the table, and whether the bands of 90 % held under 85 % of the outputs or the parts did not add up."""
    found = {name: np.array([row for seed in seeds for row in trial(name, seed, cache)]) for name in names}
    found["all"] = total = np.vstack(list(found.values()))
    rows = [
        [name, len(own), *(f"{share:.1%}" for share in own[:, :3].mean(axis=0)), f"{own[:, 3].max():.0e}"]
        for name, own in found.items()
    ]
    heads = ["plant", "what-ifs", "outputs in band", "inputs in band", "half-width / step", "parts' error / range"]
    return markdown_table(heads, rows), bool(total[:, 0].mean() < 0.85 or total[:, 3].max() > 1e-5)
