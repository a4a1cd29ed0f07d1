"""The paper's problem: one plan from a given distribution of the initial state, which is never softened."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.linear import observability
from controller.identify.model import Identified, Model, Predictor
from controller.identify.surrogate.kalman import filter_log
from controller.problem.input_set import input_bounds
from controller.synthesis.design import Design
from controller.synthesis.laws.law import scaled_facets
from controller.synthesis.laws.plan import PlanLaw
from controller.synthesis.limits import one_sided_limits
from controller.synthesis.program import Instance, Solver
from controller.tighten.quadratic import square_root
from protocol.errors import MsmpcError

RowMargins = tuple[Vector, Vector]  # (v, m) of controller.tighten.rows, for each of ``Formulation.rows``


def open_loop_predictors(identified: Identified) -> tuple[Predictor, ...]:
    """Return the predictors for a start whose whole covariance is given.

    A predictor's noise includes what a settled filter does not know of the state. Where the model can tell that share
    from the process and sensor noise, it is taken out here, since the given covariance replaces it.
    """
    model, predictors = identified.model, identified.predictors
    if model.state_error is None:
        return predictors
    responses = observability(model.A, model.C, len(predictors) + 1)[1:]
    shares = responses @ model.state_error @ responses.mT
    return tuple(replace(p, noise=p.noise - share) for p, share in zip(predictors, shares, strict=True))


def filtered_start(model: Model, drives: Matrix, outputs: Matrix) -> tuple[Vector, Matrix]:
    """Return the mean and covariance of the predictors' state at the last row of scaled signals."""
    unit = np.eye(len(model.readout))
    filtered = filter_log(model, drives, outputs, watch=unit)
    # The filter tells only variances, and that of a sum gives away the covariance of its two terms.
    own = filtered.watched[-1]
    sums = np.array([filter_log(model, drives, outputs, watch=unit + entry).watched[-1] for entry in unit])
    root = square_root((sums - own - own[:, None]) / 2)
    return filtered.x[-1], root @ root.T + (0.0 if model.state_error is None else model.state_error)


@dataclass(frozen=True)
class Situation:
    """The starting point of a plan, in scaled signals."""

    state: Vector  # x
    disturbances: Vector  # constant over the horizon
    previous: Vector  # the input from which the first move counts
    setpoints: Vector  # one for each output; ignored where the problem gives none


class Formulation:
    """The plan law's program without a filter, and its instance for any situation.

    ``rows`` holds the tightening's row for each chance row of the program: by limit, then side, then step.
    Without ``first_move``, no input comes before the plan: its first step is free of move weights and ``max_move``.
    """

    def __init__(self, design: Design, first_move: bool = False) -> None:
        problem = design.problem
        identified = replace(design.identified, predictors=open_loop_predictors(design.identified))
        self._problem, self._identified, self._first_move = problem, identified, first_move
        builder = PlanLaw(problem, identified, False, first_move)
        self.limits, self._law = builder.limits, builder.law()
        self.program, sides = self._law.program, one_sided_limits(self.limits)
        self.rows = [row for side in sides for row in self.limits[side.limit].rows]
        self._bounds = np.repeat([side.bound for side in sides], len(identified.predictors))
        count = len(problem.inputs)
        self._centre, self._std = identified.drives.centre[:count], identified.drives.std[:count]

    def instance(self, situation: Situation, margins: RowMargins) -> Instance:
        law, theta, (floor, beside) = self._law, self._theta(situation), margins
        low, high = self._linear_bounds(situation.previous) - law.linear_rows.normals[:, : len(theta)] @ theta
        rhs, floor = self._bounds - beside - law.rows.means @ theta, floor * [row.cone**2 for row in self.rows]
        prices = law.cost_scale * law.weights.prices * [signal.price or 0.0 for signal in self._problem.inputs.values()]
        gradient = law.gradient @ theta + prices @ law.inputs[..., len(theta) :].sum(axis=0)
        return Instance(gradient, theta[: self.program.n_theta], rhs, floor, low, high, 0 * rhs)

    def solution(self, situation: Situation, variables: Vector) -> tuple[Matrix, Matrix]:
        """Return the inputs from step 0 and the outputs' mean from step 1, a row a step, in the user's units."""
        both = np.concatenate([self._theta(situation), variables])
        outputs = self._identified.outputs.physical(self._law.outputs @ both)
        return self._law.inputs @ both * self._std + self._centre, outputs

    def scaled_inputs(self, inputs: Vector) -> Vector:
        return (inputs - self._centre) / self._std

    def _theta(self, situation: Situation) -> Vector:
        targets = self.scaled_inputs(np.array([signal.target for signal in self._problem.inputs.values()]))
        theta = np.r_[1.0, situation.state, situation.disturbances, situation.previous, targets, situation.setpoints]
        return np.pad(theta, (0, len(self._law.theta.constant) - len(theta)))

    def _linear_bounds(self, previous: Vector) -> Matrix:
        problem, count = self._problem, len(previous)
        low, high = (self.scaled_inputs(bound) for bound in input_bounds(problem))
        reach = [signal.max_move or np.inf for signal in problem.inputs.values()] / self._std
        rhs = scaled_facets(problem, self._identified)[1]
        bounds = np.array([np.r_[low, -reach, -np.inf + rhs], np.r_[high, reach, rhs]])[:, self._law.linear_rows.signal]
        if self._first_move:
            bounds[:, :count] = np.clip([previous - reach, previous + reach], low, high)
        return bounds


def plan(
    formulation: Formulation, solver: Solver, situation: Situation, margins: RowMargins
) -> tuple[Matrix, Matrix] | None:
    """Return the inputs and outputs of the best plan that keeps every limit, or None if there is none."""
    solver.reset()
    outcome = solver.solve(formulation.instance(situation, margins))
    if outcome not in ("optimal", "softened"):
        raise MsmpcError("the solver failed on the open-loop plan. Try another solver.")
    return formulation.solution(situation, solver.plan) if outcome == "optimal" else None
