"""Both controllers on one case, judged by the plant's outputs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import Vector
from scripts.studies.differential.cases import HORIZON, STEPS, Case
from scripts.studies.differential.reference import PRICE, Costs, Reference

Law = Callable[[int, Vector, Vector, Vector], Vector]  # from the step, the true state, the readings and the last inputs

# msmpc may do so many times worse, and by so much more: a violation of one standard deviation for one step, and a
# like cost. Its horizon is a third of the rival's, and it never breaks a limit to soften a later violation.
FACTOR, ALLOWANCE = 1.25, 1.0


@dataclass(frozen=True)
class Outcome:
    violation: float  # summed over the steps and outputs, in the outputs' standard deviations
    cost: float  # of errors, moves and violations, over the price of a violation

    def excess(self, rival: "Outcome") -> float:
        """The larger share of what is allowed beside the rival's outcome. Above 1 is a fault."""
        pairs = (self.violation, rival.violation), (self.cost, rival.cost)
        return max(own / (FACTOR * other + ALLOWANCE) for own, other in pairs)


def msmpc_law(case: Case) -> Law:
    """It is told the parameters as the rival is, but reads only the outputs and the load."""
    controller, problem = msmpc.Controller(case.design), case.design.problem
    keys = {f"{name}.{key}": (key, i) for i, name in enumerate(problem.outputs) for key in ("min", "max")}
    keys |= {name: ("setpoint", i) for i, (name, y) in enumerate(problem.outputs.items()) if y.setpoint is not None}
    keys |= {
        f"{name}.{k}": (key, j) for j, name in enumerate(problem.inputs) for k, key in (("min", "low"), ("max", "high"))
    }
    keys |= {"load": ("load", 0)} if case.foretold else {}

    def law(k: int, state: Vector, readings: Vector, previous: Vector) -> Vector:
        known = {name: case.known(key, k, HORIZON + 1)[:, i].tolist() for name, (key, i) in keys.items()}
        given = {name: values if case.foretold else values[0] for name, values in known.items()}
        measured = dict(zip(problem.outputs, readings, strict=True)) | {"load": case.parameters["load"][k, 0]}
        decision = controller.step(measured, dict(zip(problem.inputs, previous, strict=True)), parameters=given)
        return np.array(list(decision.inputs.values()))

    return law


def course(case: Case, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """The outputs at each step, and the inputs that follow them."""
    state, outputs, inputs = np.zeros(len(case.A)), [], [np.zeros(case.B.shape[1] - 1)]
    for k in range(STEPS):
        outputs.append(case.C @ state)
        inputs.append(law(k, state, outputs[-1], inputs[-1]))
        state = case.A @ state + case.B @ np.r_[inputs[-1], case.parameters["load"][k]]
    return np.array(outputs), np.array(inputs[1:])


def outcome(case: Case, law: Law) -> Outcome:
    (outputs, inputs), costs, given = course(case, law), Costs(case), case.parameters
    violation = np.sum(np.maximum(outputs - given["max"], given["min"] - outputs).clip(min=0) @ costs.violations)
    cost = np.sum((outputs - given["setpoint"]) ** 2 @ costs.errors) + np.sum(
        np.diff(inputs, axis=0) ** 2 @ costs.moves
    )
    return Outcome(float(violation), float(violation + cost / PRICE))


def compare(case: Case) -> tuple[Outcome, Outcome]:
    """msmpc's outcome, and the rival's."""
    rival = Reference(case)
    return outcome(case, msmpc_law(case)), outcome(case, lambda k, state, _, previous: rival.inputs(k, state, previous))
