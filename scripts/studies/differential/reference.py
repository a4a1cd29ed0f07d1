"""The rival: MPC with soft limits, the true model and state, a long horizon and no back-off."""

import clarabel
import numpy as np
from scipy import linalg, sparse

from controller.arrays import Matrix, Vector
from scripts.studies.differential.cases import RandomCase

HORIZON = 60
PRICE = 100.0  # of one output's standard deviation of violation for one step, where such an error costs 1


class Costs:
    """The design's weights, in the plant's units."""

    def __init__(self, case: RandomCase) -> None:
        problem = case.design.problem
        self.errors = np.array([y.weight * (y.setpoint is not None) for y in problem.outputs.values()])
        self.moves = np.array([u.move_weight for u in problem.inputs.values()])
        self.violations = 1 / case.design.identified.outputs.std


class TrueModelMpc:
    """The rival's quadratic program for one case, which Clarabel solves."""

    def __init__(self, case: RandomCase) -> None:
        self._case, costs, count = case, Costs(case), case.B.shape[1] - 1
        seen = np.array([case.C @ np.linalg.matrix_power(case.A, k) for k in range(HORIZON + 1)])
        self._by_state = np.vstack(seen[1:])
        self._by_inputs, self._by_load = (_convolution(seen[:-1] @ part) for part in np.hsplit(case.B, [count]))
        self._moving = np.eye(HORIZON * count) - np.eye(HORIZON * count, k=-count)
        self._on_errors, self._on_moves = np.tile(costs.errors, HORIZON), np.tile(costs.moves, HORIZON)
        self._prices = PRICE * np.tile(costs.violations, HORIZON)
        slack, inputs = sparse.eye(len(self._prices)), sparse.eye(HORIZON * count)
        hessian = self._by_inputs.T * self._on_errors @ self._by_inputs + self._moving.T * self._on_moves @ self._moving
        self._hessian = sparse.block_diag([2 * np.triu(hessian), 0 * slack], format="csc")
        rows = [[self._by_inputs, -slack], [-self._by_inputs, -slack], [inputs, None], [-inputs, None], [None, -slack]]
        self._rows = sparse.bmat(rows, format="csc")
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False

    def inputs(self, k: int, state: Vector, previous: Vector) -> Vector:
        """Return the inputs for step k, from the state and the inputs before."""
        case = self._case
        aims, floor, ceiling = (case.preview(name, k, HORIZON + 1)[1:].ravel() for name in ("setpoint", "min", "max"))
        load, low, high = (case.preview(name, k, HORIZON).ravel() for name in ("load", "low", "high"))
        free, standing = self._by_state @ state + self._by_load @ load, np.pad(previous, (0, len(low) - len(previous)))
        gradient = self._by_inputs.T @ (self._on_errors * (free - aims)) - self._moving.T @ (self._on_moves * standing)
        right_sides = np.r_[ceiling - free, free - floor, high + 1e-9, -low, 0 * free]
        cones = [clarabel.NonnegativeConeT(len(right_sides))]
        objective = np.r_[2 * gradient, self._prices]
        solution = clarabel.DefaultSolver(
            self._hessian, objective, self._rows, right_sides, cones, self._settings
        ).solve()
        return np.array(solution.x[: len(previous)])


def _convolution(impulses: Matrix) -> Matrix:
    """Return the matrix from signals over the horizon to the outputs that follow, step by step."""
    ages = linalg.toeplitz(np.arange(1, HORIZON + 1), np.zeros(HORIZON, int))
    blocks = np.concatenate([0 * impulses[:1], impulses])[ages]
    return blocks.swapaxes(1, 2).reshape(HORIZON * impulses.shape[1], -1)
