"""Run msmpc and the rival on one case, and judge both by the plant's outputs."""

from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import Vector
from scripts.studies.differential.cases import HORIZON, STEPS, RandomCase
from scripts.studies.differential.reference import PRICE, Costs, TrueModelMpc
from scripts.studies.lab.loops import Trace, VectorPlant, trace

# msmpc may do so many times worse, and by so much more: a violation of one standard deviation for one step, and a
# like cost. Its horizon is a third of the rival's, and it never breaks a limit to soften a later violation.
FACTOR, ALLOWANCE = 1.25, 1.0


@dataclass(frozen=True)
class Performance:
    """One controller's violations and cost on a case."""

    violation: float  # summed over the steps and outputs, in the outputs' standard deviations
    cost: float  # of errors, moves and violations, over the price of a violation

    def excess(self, rival: "Performance") -> float:
        """Return the larger of the two figures' shares of what is allowed beside the rival's. Above 1 is a fault."""
        pairs = (self.violation, rival.violation), (self.cost, rival.cost)
        return max(own / (FACTOR * other + ALLOWANCE) for own, other in pairs)


class CasePlant(VectorPlant):
    """A case's plant from rest, with noise of this standard deviation on each drive and output."""

    def __init__(self, case: RandomCase, noise: float = 0.0, seed: int | list[int] = 0) -> None:
        problem = case.design.problem
        super().__init__(list(problem.inputs), [*problem.outputs, "load"])
        self._case, self._noise, self._rng = case, noise, np.random.default_rng(seed)
        self.state, self.last_inputs = np.zeros(len(case.A)), np.zeros(len(problem.inputs))

    def read(self) -> Vector:
        case = self._case
        return np.r_[self._noisy(case.C @ self.state), case.parameters["load"][self.k]]

    def write(self, inputs: Vector) -> None:
        case, self.last_inputs = self._case, inputs
        self.state = case.A @ self.state + case.B @ self._noisy(np.r_[inputs, case.parameters["load"][self.k]])

    def _noisy(self, values: Vector) -> Vector:
        return values + self._noise * self._rng.standard_normal(len(values))


def run_msmpc(case: RandomCase, plant: CasePlant) -> Trace:
    """Run msmpc, which is told the parameters as the rival is, but reads only the outputs and the load."""
    problem = case.design.problem
    keys = {f"{name}.{key}": (key, i) for i, name in enumerate(problem.outputs) for key in ("min", "max")}
    keys |= {name: ("setpoint", i) for i, (name, y) in enumerate(problem.outputs.items()) if y.setpoint is not None}
    keys |= {
        f"{name}.{k}": (key, j) for j, name in enumerate(problem.inputs) for k, key in (("min", "low"), ("max", "high"))
    }
    keys |= {"load": ("load", 0)} if case.foretold else {}

    def parameters(k: int) -> dict[str, list[float] | float]:
        ahead = {name: case.preview(key, k, HORIZON + 1)[:, i].tolist() for name, (key, i) in keys.items()}
        return {name: values if case.foretold else values[0] for name, values in ahead.items()}

    return trace(msmpc.Controller(case.design), plant, STEPS, parameters=parameters)


def performance(case: RandomCase, run: Trace) -> Performance:
    """Sum up a run's violations and cost."""
    outputs, inputs, costs, given = run.readings[:, :-1], run.inputs, Costs(case), case.parameters
    violation = np.sum(np.maximum(outputs - given["max"], given["min"] - outputs).clip(min=0) @ costs.violations)
    cost = np.sum((outputs - given["setpoint"]) ** 2 @ costs.errors) + np.sum(
        np.diff(inputs, axis=0) ** 2 @ costs.moves
    )
    return Performance(float(violation), float(violation + cost / PRICE))


def compare(case: RandomCase) -> tuple[Performance, Performance]:
    """Return msmpc's performance and the rival's."""
    rival, plant = TrueModelMpc(case), CasePlant(case)
    theirs = trace(lambda k, _: rival.inputs(k, plant.state, plant.last_inputs), plant, STEPS)
    return performance(case, run_msmpc(case, CasePlant(case))), performance(case, theirs)
