"""Trying the exported arithmetic with no compiler: two controllers answer the same readings of a simulated loop."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import nan

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Matrix, Vector
from controller.core.engine import Tuning
from controller.core.library import Precision
from controller.identify.model import Scaling
from controller.problem.tables import designed_setpoints
from controller.runtime.closed_loop import LoopStep, closed_loop
from controller.runtime.controller import Controller
from msmpc.verification.drawn import DrawnPlant, DrawnPlants

INPUT_TOLERANCE = {"double": 1e-4, "single": 1e-2}  # of an input's range
_RUNS, _STEPS, _DWELL = 6, 250, 50  # the set-points change every _DWELL steps
_MISSING = 0.03  # the share of readings that are lost
_OUTAGE = range(120, 124)  # steps with no reading at all
_RUNAWAY = 20.0  # standard deviations beyond the log's range, where a run ends
_OTHER_LEVEL = 0.02  # the share of steps on which rounding may tip a stepped input to its next level


@dataclass(frozen=True)
class Recording:
    """One run for the exported self-test, from ``msmpc_init`` on, with a row for each step."""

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
    median_work: int  # operations of a solve
    most_work: int
    recording: Recording


def try_export(reference: Controller, candidate: Controller, precision: Precision) -> ExportTrial:
    """Compare the inputs of ``candidate``, which has the exported precision and budgets, with ``reference``'s."""
    plants, problem = DrawnPlants(reference.design), reference.design.problem
    ranges, tolerance = input_ranges(reference.stepper.tuning), INPUT_TOLERANCE[precision]
    designed = _designed_setpoints(reference)
    stepped = np.array([signal.levels is not None for signal in problem.inputs.values()])
    differences, works, runs, late, tipped = [], [], [], 0, 0
    for seed in range(_RUNS):
        rows: list[tuple[ArrayLike, ...]] = []
        applied, agrees = None, True
        candidate.reset()
        for step, measured in _reference_run(reference, plants, seed):
            decision, applied = candidate.step(measured, applied, step.setpoints), step.applied
            late += decision.cause == "late"
            works.append(candidate.stepper.engine.state["plan_solver"].c.work)
            wanted, given = (np.array([*values.values()]) for values in (step.applied, decision.inputs))
            difference = np.abs(given - wanted) / ranges
            if difference[stepped].max(initial=0.0) > tolerance:  # another level would affect every later remainder
                candidate.stepper.restore(reference.snapshot())
                tipped, agrees = tipped + 1, False
            differences.append(difference * ~stepped)
            if agrees or not rows:
                rows.append(([*measured.values()], [*(designed | step.setpoints).values()], wanted))
        runs.append(rows)
    worst = np.max(differences, axis=0)
    worst[stepped] = tipped > _OTHER_LEVEL * len(differences)
    return ExportTrial(
        len(differences),
        float(worst.max()),
        list(problem.inputs)[worst.argmax()],
        bool(worst.max() <= tolerance),
        late,
        int(np.median(works)),
        max(works),
        Recording(*map(np.array, zip(*max(runs, key=len), strict=True))),
    )


def own_recording(controller: Controller) -> Recording:
    """Record a controller in its own closed loop. One whose budget runs out does not give the desk's inputs."""
    run, designed = _reference_run(controller, DrawnPlants(controller.design), 0), _designed_setpoints(controller)
    rows = [(measured, designed | step.setpoints, step.applied) for step, measured in run]
    return Recording(*(np.array([[*row.values()] for row in part]) for part in zip(*rows, strict=True)))


def _designed_setpoints(controller: Controller) -> dict[str, float]:
    """Return a set-point for every output, as the core has them."""
    return dict(zip(controller.design.problem.outputs, controller.stepper.tuning.tables["parameters"], strict=False))


def _reference_run(controller: Controller, plants: DrawnPlants, seed: int) -> Iterator[tuple[LoopStep, dict]]:
    """Control a drawn plant through set-point steps and lost readings. Yield each step with the readings it saw."""
    problem, logged = controller.design.problem, controller.design.identified.outputs
    plant, random, designed = plants.draw(seed), np.random.default_rng(seed), designed_setpoints(problem)
    lost, setpoints = [], {0: designed}
    for k in range(_STEPS):
        lost.append((random.random(len(plant.measured)) < _MISSING) | (k in _OUTAGE))
        if k and not k % _DWELL:
            moves = zip(problem.outputs, logged.std * random.uniform(-1, 1, len(problem.outputs)), strict=True)
            setpoints[k] = {name: designed[name] + move for name, move in moves if name in designed}

    def readings(k: int, measured: Mapping[str, float]) -> dict[str, float]:
        return {name: nan if gone else value for (name, value), gone in zip(measured.items(), lost[k], strict=True)}

    plant.applied = dict.fromkeys(problem.inputs, nan)  # the self-test does not know them at its first step either
    controller.reset()
    for step in closed_loop(controller, plant, _STEPS, setpoints=setpoints.get, readings=readings):
        yield step, readings(step.k, step.measured)
        if has_run_away(plant, logged):
            return


def has_run_away(plant: DrawnPlant, logged: Scaling) -> bool:
    """Return whether a plant is far beyond its log, where its model means nothing."""
    outputs = np.array([*plant.outputs.values()])
    return not (np.maximum(logged.low - outputs, outputs - logged.high) / logged.std).max() < _RUNAWAY


def input_ranges(tuning: Tuning) -> Vector:
    low, high = tuning.tables["inputs"]["bounds"].astype(float)
    return np.where(high > low, high - low, 1.0)
