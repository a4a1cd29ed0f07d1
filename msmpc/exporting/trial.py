"""The exported arithmetic beside the desk's, with no compiler: both answer the same readings of a simulated loop."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.core.engine import Engine, Tuning
from controller.core.layout import enumerated
from controller.core.library import FLAVOURS, Precision
from controller.synthesis.design import Design
from msmpc.verification.drawn import DrawnPlants

TOLERANCE = {"double": 1e-4, "single": 1e-2}  # of an input's range
_RUNS, _STEPS, _DWELL = 6, 250, 50
_MISSING = 0.03  # the share of readings
_OUTAGE = range(120, 124)  # steps with no reading at all
_RUNAWAY = 20.0  # standard deviations beyond the log's range, where a run ends
_OTHER_LEVEL = 0.02  # the share of steps on which rounding may tip a stepped input to its next level


@dataclass(frozen=True)
class Recording:
    """One run from ``msmpc_init``, with a row for each step. The inputs are applied as they are given."""

    measured: Matrix
    setpoints: Matrix
    inputs: Matrix


@dataclass(frozen=True)
class ExportTrial:
    steps: int
    difference: float  # the largest, as a share of the input's range
    worst_input: str
    reproduces: bool
    late: int  # steps on which the budget ran out
    median_work: int  # multiplications of a solve
    most_work: int
    recording: Recording


class _Runner:
    """The calls that ``msmpc_step`` makes."""

    def __init__(self, tuning: Tuning, precision: Precision) -> None:
        self.engine, self._tuning, self._real = Engine(tuning, precision), tuning, FLAVOURS[precision].real
        self.engine.sample["held"][:], self.engine.sample.c.steps = np.nan, 1

    def step(self, measured: Vector, applied: Vector, setpoints: Vector) -> Vector:
        engine, tables = self.engine, self._tuning.tables.pointer
        for output, value in enumerate(setpoints.tolist()):
            number = engine.core.msmpc_core_parameter(tables, enumerated("SETPOINT"), output)
            engine.core.msmpc_core_set(engine.state.pointer, number, self._real(value))
        engine.sample["measured"][:], engine.sample["applied"][:] = measured, applied
        engine.core.msmpc_core_feedback(tables, engine.state.pointer, engine.sample.pointer, engine.command.pointer)
        engine.core.msmpc_core_prepare(tables, engine.state.pointer)
        return engine.command["plan"].reshape(len(applied), -1)[:, 0].astype(float)


def try_export(design: Design, desk: Tuning, exported: Tuning, precision: Precision) -> ExportTrial:
    """The desk's controller drives plants that are drawn from the design, through set-point steps and lost readings."""
    plants, outputs, inputs = DrawnPlants(design), design.identified.outputs, list(design.problem.inputs)
    ranges = input_ranges(desk)
    stepped = np.array([signal.levels is not None for signal in design.problem.inputs.values()])
    tracked = np.array([signal.setpoint is not None for signal in design.problem.outputs.values()])
    designed, count = desk.tables["parameters"][: len(tracked)], len(tracked)
    differences, works, runs, late, tipped = [], [], [], 0, 0
    for seed in range(_RUNS):
        plant, random = plants.draw(seed), np.random.default_rng(seed)
        rows: list[tuple[Vector, Vector, Vector]] = []
        reference, candidate, agrees = _Runner(desk, "double"), _Runner(exported, precision), True
        applied, setpoints = np.full(len(inputs), np.nan), designed
        for k in range(_STEPS):
            measured = np.array(
                [plant.measured[name] for name in (*design.problem.outputs, *design.problem.disturbances)]
            )
            beyond = np.maximum(outputs.low - measured[:count], measured[:count] - outputs.high) / outputs.spread
            if k and not beyond.max() < _RUNAWAY:
                break
            measured[(random.random(len(measured)) < _MISSING) | (k in _OUTAGE)] = np.nan
            if k and not k % _DWELL:
                setpoints = designed + tracked * outputs.spread * random.uniform(-1, 1, count)
            wanted = reference.step(measured, applied, setpoints)
            given = candidate.step(measured, applied, setpoints)
            late += candidate.engine.command.c.cause == enumerated("LATE")
            works.append(candidate.engine.state["plan_solver"].c.work)
            difference = np.abs(given - wanted) / ranges
            if difference[stepped].max(initial=0.0) > TOLERANCE[precision]:  # it would echo in every later remainder
                candidate.engine.restore(reference.engine.snapshot(), design.horizon, count)
                tipped, agrees = tipped + 1, False
            differences.append(difference * ~stepped)
            if agrees or not rows:
                rows.append((measured, setpoints, wanted))
            plant.advance(dict(zip(inputs, wanted.tolist(), strict=True)))
            applied = wanted
        runs.append(rows)
    worst, tips = np.max(differences, axis=0), tipped > _OTHER_LEVEL * len(differences)
    worst[stepped] = tips
    return ExportTrial(
        len(differences),
        float(worst.max()),
        inputs[int(worst.argmax())],
        bool(worst.max() <= TOLERANCE[precision]),
        late,
        int(np.median(works)),
        max(works),
        Recording(*map(np.array, zip(*max(runs, key=len), strict=True))),
    )


def input_ranges(tuning: Tuning) -> Vector:
    low, high = tuning.tables["inputs"]["bounds"].astype(float)
    return np.where(high > low, high - low, 1.0)
