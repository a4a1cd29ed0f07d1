"""The problems that the solvers are timed on: instances recorded from the controller's own closed loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec
import numpy as np

import msmpc
from controller.arrays import spectral_radius
from controller.core.stepper import Stepper
from controller.identify.given.structured import identify_structured
from controller.solve import make_solver
from controller.solve.program import Instance, Program
from controller.synthesis import openloop
from controller.synthesis.design import Design, assemble
from controller.synthesis.formulation import Situation
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.study import chain

STEPS = 3000
SETTLING = 50


@dataclass(frozen=True)
class Case:
    """A solver that starts warm goes through all ``instances`` in order. Only those in ``timed`` count."""

    program: Program
    instances: list[Instance]
    softened: list[bool]
    timed: list[int]
    cold: bool = False  # no solve may start from the last


def plant(seed: int, **tables: Any) -> Simulator:
    return Simulator(msgspec.convert(tables, PlantSpec), seed)


def logged_design(simulator: Simulator, tables: dict[str, Any], rows: int, deviation: float) -> Design:
    rng, lines = np.random.default_rng(0), []
    for _ in range(rows):
        measured = dict(simulator.measured)
        simulator.advance({name: deviation * rng.normal() for name in tables["inputs"]})
        lines.append(measured | simulator.applied)
    return msmpc.design(tables, {name: np.array([line[name] for line in lines]) for name in lines[0]})


def paper_design(horizon: int = 20) -> Design:
    """The paper's chain, cost and limits, designed from 1,000 rows by its rule and its estimator."""
    tables = {
        "data": {"period": 0.5},
        "inputs": {"force": {"min": -2.5, "max": 2.5, "weight": 0.1}},
        "outputs": {name: {"setpoint": 0.0, "weight": 1.0, "max": 0.05} for name in ("x1", "x2", "x3")},
        "control": {"horizon": horizon, "offset_free": False, "adapt_margin": False},
    }
    return logged_design(plant(0), tables, 1000, 2.0)


def record(
    stepper: Stepper, simulator: Simulator, steps: int, aims: Callable[[int], dict[str, float]] | None = None
) -> tuple[list[Instance], list[bool]]:
    instances, softened = [], []
    for k in range(steps):
        if aims is not None:
            stepper.aim(aims(k))
        decision = stepper.decide(simulator.measured, simulator.applied)
        instances.append(Instance(stepper.formulation.program, stepper.outlook.instance.values.copy()))
        softened.append(decision.status == "softened")
        stepper.digest()
        simulator.advance(decision.inputs)
    return instances, softened


def closed_loop(horizon: int) -> Case:
    stepper = Stepper(paper_design(horizon))
    return Case(stepper.formulation.program, *record(stepper, plant(1), STEPS), list(range(SETTLING, STEPS)))


def cold_start() -> Case:
    """The paper's one open-loop plan, from means that scatter about its initial state as its estimate would."""
    log = chain.experiment(1000, rng := np.random.default_rng(0))
    identified = identify_structured(chain.fit(log), log, chain.HORIZON, "gls")
    formulation = openloop.formulate(assemble(chain.problem("halfspace"), identified))
    margins = openloop.backoff(formulation, chain.INITIAL_COVARIANCE)
    means = rng.multivariate_normal(chain.INITIAL_MEAN, chain.INITIAL_COVARIANCE, 300)
    instances = [formulation.instance(Situation(x, np.zeros(0), np.zeros(1), np.zeros(3)), margins) for x in means]
    solver = make_solver("native", formulation.program)
    softened = [solver.solve(instance) == "softened" for instance in instances]
    return Case(formulation.program, instances, softened, list(range(len(instances))), cold=True)


def softened_steps() -> Case:
    """With three times the noise of the log, many steps have no plan that keeps every limit."""
    stepper = Stepper(paper_design())
    instances, softened = record(stepper, plant(1, faults=[{"kind": "noise", "factor": 3}]), 2 * STEPS)
    return Case(stepper.formulation.program, instances, softened, np.flatnonzero(softened).tolist())


def four_by_six() -> Case:
    """A random plant of order 8. Every 100 steps four set-points change, some to beyond their limits."""
    rng = np.random.default_rng(4)
    A = rng.normal(size=(8, 8))
    matrices = {"A": 0.9 * A / spectral_radius(A), "B": rng.normal(size=(8, 4)) / 2}
    matrices["C"] = rng.normal(size=(6, 8)) / 3
    model = {name: matrix.tolist() for name, matrix in matrices.items()} | {"process_noise": 1e-3, "sensor_noise": 1e-3}
    inputs, outputs = [f"u{j}" for j in range(4)], [f"y{i}" for i in range(6)]
    spec = {"period": 1, "model": model, "inputs": {u: {} for u in inputs}, "outputs": {y: {} for y in outputs}}
    tables = {
        "data": {"period": 1},
        "inputs": {name: {"min": -2, "max": 2} for name in inputs},
        "outputs": {name: {"max": 0.5} | ({"setpoint": 0.0} if name < "y4" else {}) for name in outputs},
        "control": {"horizon": 20},
    }
    stepper, aims = Stepper(logged_design(plant(0, **spec), tables, 3000, 1.0)), rng.uniform(-0.3, 1.0, (STEPS, 4))
    recorded = record(stepper, plant(1, **spec), STEPS, lambda k: dict(zip(outputs, aims[k // 100], strict=False)))
    return Case(stepper.formulation.program, *recorded, list(range(SETTLING, STEPS)))


CASES: dict[str, Callable[[], Case]] = {
    "paper": partial(closed_loop, 20),
    "cold-start": cold_start,
    "softened": softened_steps,
    "horizon-10": partial(closed_loop, 10),
    "horizon-50": partial(closed_loop, 50),
    "horizon-100": partial(closed_loop, 100),
    "4x6": four_by_six,
}
