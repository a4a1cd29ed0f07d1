"""A design as a cone program, in scaled signals. The plan ``u`` stacks the inputs step by step.

The cost is the problem's, divided by what it charges for one spread of every signal at one step. In those terms a move
costs ``REGULARISER`` more than its weight says, which makes the plan unique, and a slack costs ``PENALTY`` a spread.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.problem.input_set import input_bounds, input_polytope, nearest_allowed
from controller.solve import program
from controller.solve.program import Instance, Program
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.design import Design, tightened_limits
from controller.tighten.rows import ChanceRow, margins, stack_constants

REGULARISER = 1e-6
PENALTY = 1e3
INSET = 1e-11  # spreads by which a plan keeps inside the input polytope, so that rounding does not take it outside

Backoff = tuple[Vector, Vector]  # (v, m) of controller.tighten.rows, for each of ``Formulation.rows``


@dataclass(frozen=True)
class Situation:
    """What a plan starts from, in scaled signals. An instance is affine in each of these."""

    state: Vector  # x
    disturbances: Vector  # held for the whole horizon
    previous: Vector  # the input from which the first move counts
    setpoints: Vector  # one for each output; ignored where the problem gives none
    offsets: Matrix | float = 0.0  # (horizon, outputs), added to the predictions
    margins: Vector | float = 0.0  # one for each of ``Formulation.limits``, taken off its room


class Formulation:
    """The program of a design, and its instance for any situation.

    ``rows`` holds the tightening's row for each chance row of the program: by limit, then side, then step.
    Without ``first_move``, no input comes before the plan: its first step is free of move weights and ``max_move``.
    """

    def __init__(self, design: Design, first_move: bool = True) -> None:
        self.design = design
        self.limits = tightened_limits(design)
        problem, identified = design.problem, design.identified
        self._inputs, self._states = len(problem.inputs), len(identified.model.readout)
        self._knowns = 1 + self._states + len(problem.disturbances)
        self._centre, self._spread = identified.drives.centre[: self._inputs], identified.drives.spread[: self._inputs]
        size = design.horizon * self._inputs
        self._gains = np.zeros((design.horizon, len(problem.outputs), self._knowns + size))
        for step, predictor in enumerate(identified.predictors):
            gain = self._regroup(predictor.gain)
            self._gains[step, :, : gain.shape[1]] = gain
        # Each move as a row over [previous, u].
        self._moves = np.eye(size, size + self._inputs, self._inputs) - np.eye(size, size + self._inputs)
        self._first_move = first_move

        hessian = self._state_cost()
        hard = self._state_input_limits()
        chances = self._state_chance_rows()
        low, high = (np.tile(self.scaled_inputs(bound), design.horizon) for bound in input_bounds(problem))
        self.program = Program(hessian, low, high, hard, self._knowns, chances, self._inputs)

    def instance(self, situation: Situation, backoff: Backoff | None = None) -> Instance:
        """``backoff`` is that of a settled filter unless it is given."""
        floor, beside = self._settled if backoff is None else backoff
        known = np.concatenate([[1.0], situation.state, situation.disturbances])
        offsets = np.broadcast_to(situation.offsets, self._gains.shape[:2])
        errors = self._gains[..., : self._knowns] @ known + offsets - situation.setpoints
        taken = np.broadcast_to(situation.margins, len(self.limits))[self._limit_of_row]
        instance = Instance(self.program)
        instance.known[:] = known
        instance.gradient[:] = self._by_error @ errors.ravel() + self._by_previous @ situation.previous + self._pull
        instance.bounds[:] = self._hard_bounds - self._hard_previous @ situation.previous
        instance.room[:] = self._room - beside - taken - np.sum(self.normals * offsets[self.step_of_row], axis=1)
        instance.floor[:] = self._cone_factors**2 * floor
        instance.penalty[:] = PENALTY
        return instance

    def backoff(self, noise: Vector | float = 0.0, f_bar: Vector | float = 0.0, trace: Vector | float = 0.0) -> Backoff:
        """The closed-form margins, with ``noise`` added to each row's own."""
        none = np.zeros(len(self.rows))
        return margins(self._constants, self._noise + noise, none + f_bar, none + trace)

    def shift(self, change: Instance, old: Backoff, new: Backoff) -> None:
        """Make ``change`` what must be added to an instance to take it from one backoff to another."""
        change.floor[:] = np.maximum(self._cone_factors**2 * (new[0] - old[0]), 0.0)
        change.room[:] = old[1] - new[1]

    def predict(self, situation: Situation, plan: Vector) -> Matrix:
        """The outputs' mean at steps 1 to horizon."""
        return self._gains @ np.concatenate([[1.0], situation.state, situation.disturbances, plan]) + situation.offsets

    def scaled_inputs(self, inputs: Vector) -> Vector:
        return (inputs - self._centre) / self._spread

    def physical_plan(self, plan: Vector) -> Matrix:
        """A solver's plan as (horizon, inputs) in the user's units."""
        return plan.reshape(-1, self._inputs) * self._spread + self._centre

    def _regroup(self, columns: Matrix) -> Matrix:
        """Columns over a predictor's ``z`` as columns over ``[known, u]``, with each disturbance held."""
        head = 1 + self._states
        drives = columns[:, head:].reshape(len(columns), -1, len(self.design.identified.drives.spread))
        held, chosen = drives[..., self._inputs :].sum(axis=1), drives[..., : self._inputs].reshape(len(columns), -1)
        return np.hstack([columns[:, :head], held, chosen])

    def _state_cost(self) -> Matrix:
        """Set the gradient's parts, and return the Hessian."""
        problem, horizon = self.design.problem, self.design.horizon
        signals = problem.inputs.values()
        on_error = tracking_weights(problem) * self.design.identified.outputs.spread**2
        on_input = np.array([signal.weight for signal in signals]) * self._spread**2
        on_move = np.array([signal.move_weight for signal in signals]) * self._spread**2
        scale = on_error.sum() + on_input.sum() + on_move.sum() or 1.0
        on_error, on_input, on_move = (np.tile(2 * part / scale, horizon) for part in (on_error, on_input, on_move))
        on_move[: self._inputs] *= self._first_move
        on_move += 2 * REGULARISER

        response = self._gains[..., self._knowns :].reshape(len(on_error), -1)
        of_moves = self._moves[:, self._inputs :].T * on_move @ self._moves
        self._by_error, self._by_previous = response.T * on_error, of_moves[:, : self._inputs]
        self._pull = -on_input * np.tile(self.scaled_inputs(np.array([signal.target for signal in signals])), horizon)
        hessian = self._by_error @ response + np.diag(on_input) + of_moves[:, self._inputs :]
        return (hessian + hessian.T) / 2

    def _state_input_limits(self) -> Matrix:
        """Set the bounds of the polytope's and ``max_move``'s rows, and return those rows."""
        problem, horizon = self.design.problem, self.design.horizon
        normals, offsets = input_polytope(problem)
        length = np.linalg.norm(normals * self._spread, axis=1)
        polytope = np.kron(np.eye(horizon, horizon + 1, 1), normals * self._spread / length[:, None])
        low, high = input_bounds(problem)
        roomy = nearest_allowed(self._centre, low, high, normals, offsets - 1e-6 * length) is not None
        room = np.tile((offsets - normals @ self._centre) / length - INSET * roomy, horizon)
        reach = np.tile([signal.max_move or np.inf for signal in problem.inputs.values()] / self._spread, horizon)
        if not self._first_move:
            reach[: self._inputs] = np.inf
        limited = np.isfinite(reach)
        rows = np.vstack([polytope, self._moves[limited], -self._moves[limited]])
        self._hard_bounds = np.concatenate([room, reach[limited], reach[limited]])
        self._hard_previous = rows[:, : self._inputs]
        return np.ascontiguousarray(rows[:, self._inputs :])

    def _state_chance_rows(self) -> tuple[program.ChanceRow, ...]:
        """Set what describes each chance row, and return the program's rows."""
        chances, places, normals, room = [], [], [], []
        self.rows: list[ChanceRow] = []
        for place, item in enumerate(self.limits):
            cones = [row.cone**2 * self._regroup(self._regroup(row.covariance).T) for row in item.rows]
            for sign, bound in item.limit.sides:
                for step, (row, cone) in enumerate(zip(item.rows, cones, strict=True)):
                    chances.append(program.ChanceRow(sign * self._regroup(row.slope[None])[0], cone))
                    places.append((place, step))
                    normals.append(sign * item.normal)
                    room.append((bound - sign * item.centre) / item.unit)
                    self.rows.append(row)
        self._limit_of_row, self.step_of_row = np.array(places, dtype=np.int64).reshape(-1, 2).T
        self.normals = np.array(normals).reshape(-1, self._gains.shape[1])
        self._room = np.array(room)
        self._cone_factors = np.array([row.cone for row in self.rows])
        self._constants, self._noise = stack_constants(self.rows), np.array([row.noise for row in self.rows])
        self._settled = self.backoff()
        return tuple(chances)
