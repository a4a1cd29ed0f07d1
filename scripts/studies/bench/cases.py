"""The problems that the solvers are timed on: instances recorded from the controller's own closed loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import msgspec
import numpy as np

import msmpc
from controller.arrays import Vector, spectral_radius
from controller.core.solvers import NativeSolver
from controller.core.stepper import Stepper
from controller.identify.given.structured import identify_structured
from controller.identify.model import Identified
from controller.synthesis import openloop
from controller.synthesis.design import Design, assemble
from controller.synthesis.program import Instance, Program
from controller.tighten.rows import exact_margins
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.lab.loops import experiment
from scripts.studies.paper import chain

STEPS = 3000
SETTLING = 50


@dataclass(frozen=True)
class Recording:
    """The instances of one program, in the order of a run.

    A solver that starts warm goes through all of them, but only those in ``timed`` count.
    """

    program: Program
    instances: list[Instance]
    softened: list[bool]
    timed: list[int]
    cold: bool = False  # no solve may start from the last

    def error(self, state: int, plan: Vector, reference: Vector) -> float:
        """Return the largest error in the first inputs, as a share of their range."""
        first, instance = self.program.stride, self.instances[state]
        errors = np.abs(self.program.linear_rows[:first] @ (plan - reference)) / (instance.high - instance.low)[:first]
        return float(np.nan_to_num(errors, nan=np.inf).max())


def make_case(program: Program, instances: list[Instance], first: int = SETTLING, cold: bool = False) -> Recording:
    """Solve the instances once, to find which of them are softened."""
    solver, softened = NativeSolver(program), []
    for instance in instances:
        outcome, values = solver.solve(instance), program.linear_rows @ solver.plan
        softened.append(
            outcome == "softened" or max((values - instance.high).max(), (instance.low - values).max()) > 1e-6
        )
    return Recording(program, instances, softened, list(range(first, len(instances))), cold)


def plant(seed: int, **tables: Any) -> Simulator:
    """Return the plant that these tables of a plant file describe; with none, the three-mass chain."""
    return Simulator(msgspec.convert(tables, PlantSpec), seed)


def logged_design(simulator: Simulator, tables: dict[str, Any], rows: int, deviation: float) -> Design:
    """Design from a log of white inputs with this standard deviation."""
    return msmpc.design(tables, experiment(simulator, dict.fromkeys(tables["inputs"], (0.0, deviation)), rows))


@cache
def chain_design(horizon: int = 20, promise: str = "plan") -> Design:
    """Design for the paper's chain and limits.

    "plan" has the paper's cost and program, and "loop" has every default.
    """
    tables: dict[str, Any] = {
        "data": {"period": 0.5},
        "inputs": {"force": {"min": -2.5, "max": 2.5}},
        "outputs": {name: {"setpoint": 0.0, "max": 0.05} for name in ("x1", "x2", "x3")},
        "control": {"horizon": horizon, "promise": promise},
    }
    if promise == "plan":
        tables["inputs"]["force"]["weight"] = 0.1
        tables["control"] |= {"offset_free": False, "adapt_margin": False}
        for output in tables["outputs"].values():
            output["weight"] = 1.0
    return logged_design(plant(0), tables, 1000, 2.0)


def four_by_six_plant(seed: int) -> Simulator:
    """Return a random plant of order 8, with four inputs and six outputs."""
    rng = np.random.default_rng(4)
    A = rng.normal(size=(8, 8))
    matrices = {"A": 0.9 * A / spectral_radius(A), "B": rng.normal(size=(8, 4)) / 2}
    matrices["C"] = rng.normal(size=(6, 8)) / 3
    model = {name: matrix.tolist() for name, matrix in matrices.items()} | {"process_noise": 1e-3, "sensor_noise": 1e-3}
    inputs, outputs = {f"u{j}": {} for j in range(4)}, {f"y{i}": {} for i in range(6)}
    return plant(seed, period=1, model=model, inputs=inputs, outputs=outputs)


FOUR_BY_SIX = {
    "data": {"period": 1},
    "inputs": {f"u{j}": {"min": -2, "max": 2} for j in range(4)},
    "outputs": {f"y{i}": {"max": 0.5} | ({"setpoint": 0.0} if i < 4 else {}) for i in range(6)},
    "control": {"horizon": 20},
}


@cache
def _four_by_six_identified() -> Identified:
    return logged_design(four_by_six_plant(0), FOUR_BY_SIX, 3000, 1.0).identified


def four_by_six_design(promise: str, **more: Any) -> Design:
    tables = FOUR_BY_SIX | {"control": {"horizon": 20, "promise": promise}} | more
    return assemble(msgspec.convert(tables, msmpc.Problem), _four_by_six_identified())


def jumping_setpoints() -> Callable[[int], dict[str, float]]:
    """Return the set-points by step. Every 100 steps four of them change, some to beyond their limits."""
    rng = np.random.default_rng(4)
    rng.normal(size=8 * (8 + 4 + 6))  # the plant's
    aims = rng.uniform(-0.3, 1.0, (STEPS, 4)).tolist()
    return lambda k: {} if k % 100 else {f"y{i}": aim for i, aim in enumerate(aims[k // 100])}


def record(
    design: Design, simulator: Simulator, steps: int = STEPS, aims: Callable[[int], dict[str, float]] = lambda k: {}
) -> Recording:
    """Run the loop and keep each step's instance, which exists only between ``feedback`` and ``prepare``."""
    stepper, instances = Stepper(design), []
    for k in range(steps):
        for name, value in aims(k).items():
            stepper.set_parameter(name, "setpoint", value)
        decision = stepper.feedback(simulator.measured, simulator.applied)
        instances.append(instance := stepper.instance.copy())
        unused = slice(stepper.engine.state["plan_instance"].c.linear_used, None)
        instance.low[unused], instance.high[unused] = -np.inf, np.inf
        stepper.prepare()
        simulator.advance(decision.inputs)
    return make_case(stepper.tuning.made.law.program, instances)


def chain_case(horizon: int, promise: str = "plan") -> Recording:
    return record(chain_design(horizon, promise), plant(1))


def cold_start() -> Recording:
    """Record the paper's one open-loop plan, from means that scatter about its initial state as its estimate would."""
    log = chain.experiment(1000, rng := np.random.default_rng(0))
    identified = identify_structured(chain.fit(log), log, chain.HORIZON, "gls")
    formulation = openloop.Formulation(assemble(chain.problem("halfspace"), identified))
    margins = exact_margins(formulation.rows, chain.INITIAL_COVARIANCE)
    means = rng.multivariate_normal(chain.INITIAL_MEAN, chain.INITIAL_COVARIANCE, 300)
    situations = [openloop.Situation(x, np.zeros(0), np.zeros(1), np.zeros(3)) for x in means]
    return make_case(formulation.program, [formulation.instance(at, margins) for at in situations], 0, cold=True)


def softened_steps() -> Recording:
    """Record a run with three times the log's noise, and time the steps at which no plan keeps every limit."""
    case = record(chain_design(), plant(1, faults=[{"kind": "noise", "factor": 3}]), 2 * STEPS)
    return Recording(case.program, case.instances, case.softened, np.flatnonzero(case.softened).tolist())


def four_by_six(promise: str) -> Recording:
    return record(four_by_six_design(promise), four_by_six_plant(1), aims=jumping_setpoints())


CASES: dict[str, Callable[[], Recording]] = {
    "default": partial(chain_case, 20, "loop"),
    "default-100": partial(chain_case, 100, "loop"),
    "default-4x6": partial(four_by_six, "loop"),
    "paper": partial(chain_case, 20),
    "cold-start": cold_start,
    "softened": softened_steps,
    "horizon-10": partial(chain_case, 10),
    "horizon-50": partial(chain_case, 50),
    "horizon-100": partial(chain_case, 100),
    "4x6": partial(four_by_six, "plan"),
}
