"""What a control law hands to the step: a cone program, and the linear maps that fill it. All in scaled signals."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.identify.model import Identified
from controller.problem.input_set import input_bounds, input_polytope, nearest_allowed
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.pace import paced
from controller.synthesis.program import Program


@dataclass(frozen=True)
class CostWeights:
    """The problem's cost for scaled signals, normalised so that a value of 1 in every signal costs 1 in all."""

    outputs: Vector
    inputs: Vector
    moves: Vector
    prices: Vector  # the factors on the raw prices
    price_share: float  # of the prices in that total
    steady_outputs: Vector  # between steady states. On the way there, an output with a slow sensor counts for less

    @staticmethod
    def of(problem: Problem, identified: Identified) -> "CostWeights":
        signals, std = problem.inputs.values(), identified.drives.std[: len(problem.inputs)]
        outputs = tracking_weights(problem) * identified.outputs.std**2
        inputs = np.array([signal.weight for signal in signals]) * std**2
        moves = np.array([signal.move_weight for signal in signals]) * std**2
        prices = float(np.abs([signal.price or 0.0 for signal in signals]) @ std)
        if not prices and not outputs.any() and not inputs.any():  # prices of 0, which a schedule is to replace
            prices = float([signal.price is not None for signal in signals] @ std)
        steady, outputs = outputs, outputs * paced(problem, identified, outputs)[0]
        scale = outputs.sum() + inputs.sum() + moves.sum() + prices or 1.0
        return CostWeights(outputs / scale, inputs / scale, moves / scale, std / scale, prices / scale, steady / scale)


@dataclass(frozen=True)
class ThetaMaps:
    """The maps whose sum is theta. Its last entries are each step's disturbances less the final ones."""

    constant: Vector
    by_estimate: Matrix
    by_trend: Matrix
    by_disturbance: Matrix
    by_previous: Matrix
    by_target: Matrix


@dataclass(frozen=True)
class Target:
    """The maps whose sum is the target ``[inputs, outputs, ...]``, and the program that keeps it within the limits."""

    constant: Vector
    by_estimate: Matrix
    by_disturbance: Matrix
    by_reference: Matrix  # [input targets, set-points, prices]
    by_last: Matrix
    by_variable: Matrix  # by the solution of ``program``
    reserve: Vector  # kept from the bounds of an unstable plant's inputs; 0 for any other plant
    price_scale: Vector  # one number: from this program's multipliers to the plan's cost
    transfer_decay: Vector  # one number
    program: Program
    steady: bool  # it is a steady state. Otherwise it is the references themselves, and the program is empty


@dataclass(frozen=True)
class Backoff:
    """The parts of the back-off, with an entry for each group of chance rows that share one."""

    limit: Indices
    noise: Vector  # variances
    disturbance: Vector
    factors: Matrix  # (groups, 4), as controller.tighten.promise.Factors
    state_slopes: Matrix  # (groups, estimate)
    state_traces: Matrix  # (groups or 0, estimate, estimate)
    forecast_weight: Matrix  # (limits, disturbances, horizon)
    dither_gain: Matrix  # (limits, inputs)


@dataclass(frozen=True)
class ChanceRows:
    """What fills the right-hand side of the chance rows, with an entry for each."""

    means: Matrix  # (rows, n_theta)
    side: Indices
    group: Indices
    steps: Indices  # (2, rows): the first and the last step whose limit it keeps
    cone_allowance: Vector  # added for what ordinary noise adds to the cone's root
    leeway: Vector  # added so that a target on the limit leaves no row on the verge of binding
    error_allowance: Vector  # the most that indirect feedback moves the row; the rest is for that feedback too
    error_from: Indices  # for each side: where the part of the error that its rows involve begins. All are as long
    error_rows: Matrix
    error_advance: Matrix
    error_drive: Matrix
    error_jump: Matrix


@dataclass(frozen=True)
class LinearRows:
    """The linear constraints on the inputs: bounds, then facets of the polytope, then moves, each step by step."""

    normals: Matrix  # (rows, n_theta + variables)
    signal: Indices  # an input, or inputs + an input for its move, or 2 inputs + a facet
    step: Indices
    later: Indices  # the row with the same constraint a step later, or the row itself

    @staticmethod
    def of(inputs: Matrix, moves: Matrix, facets: Matrix, steps: Indices, move_steps: Indices) -> "LinearRows":
        """Build them for these steps. ``inputs`` and ``moves`` are (steps, inputs, n_theta + variables)."""
        count = inputs.shape[1]
        parts = [(inputs, steps, 0), (facets @ inputs, steps, 2 * count), (moves, move_steps, count)]
        normals = np.concatenate([part[at].reshape(-1, inputs.shape[2]) for part, at, _ in parts])
        keys = [(first + i, int(k)) for part, at, first in parts for k in at for i in range(part.shape[1])]
        places = {key: place for place, key in enumerate(keys)}
        later = [places.get((signal, k + 1), place) for (signal, k), place in places.items()]
        signal, step = np.array(keys).T
        return LinearRows(normals, signal, step, np.array(later))


@dataclass(frozen=True)
class MarginRule:
    """How the adaptive margins follow violations. Each vector has an entry for each limit."""

    aim: float  # the share of the allowed violations that is aimed at
    smoothing: float  # the rate at which a margin follows; 1 is at once
    deviation: Vector  # the standard deviation that sets the margin's gain
    widest_deviation: Vector  # and the one that sets its cap
    persistence: Vector  # the steps that one run of violations lasts


@dataclass(frozen=True)
class Law:
    """All that differs between the control laws, so that no user of a law need ask which one it is."""

    program: Program
    weights: CostWeights
    cost_scale: float  # the program's cost over that of ``weights``
    theta: ThetaMaps
    gradient: Matrix  # (variables, n_theta). With a steady target only the forecasts enter it
    inputs: Matrix  # (horizon, inputs, n_theta + variables)
    outputs: Matrix  # (horizon, outputs, n_theta + variables), from step 1
    leads: Indices  # steps beyond the horizon at which the set-points are read
    far_states: Matrix  # (far states, variables): the state at the horizon's end, and the variables that act later
    far_outputs: Matrix  # (leads, outputs, far states): the outputs, summed over the steps that each lead weighs
    # The step after each block, if v and the forecasts act alike at every step: a variable as an even push of length 1
    # through its block. Otherwise it is empty.
    blocks: Indices
    rows: ChanceRows
    linear_rows: LinearRows
    backoff: Backoff
    target: Target
    band: Matrix  # (horizon, outputs): the standard deviation of each prediction
    margins: MarginRule
    # How the filter follows a changing plant. 0 turns a mechanism off.
    quick_rate: float = 0.0  # of the change detector and the trend
    upset_deviations: float = 0.0  # the size of an innovation that shows an upset
    model_error: float = 0.0  # times the drives' own effect: a smaller innovation is no surprise


def scaled_facets(problem: Problem, identified: Identified) -> tuple[Matrix, Vector]:
    """Return the input polytope as ``normals @ u <= rhs``, with normals of length 1."""
    count = len(problem.inputs)
    centre, std = identified.drives.centre[:count], identified.drives.std[:count]
    normals, offsets = input_polytope(problem)
    length = np.linalg.norm(normals * std, axis=1)
    has_interior = nearest_allowed(centre, *input_bounds(problem), normals, offsets - 1e-6 * length) is not None
    return normals * std / length[:, None], (offsets - normals @ centre) / length - constants.FACET_INSET * has_interior


def holding_error(identified: Identified, disturbances: int) -> Matrix:
    """Return the mean square of each disturbance's change, as (disturbances, steps ahead). It is 0 if unknown."""
    horizon, moments = len(identified.predictors), identified.disturbance_changes
    if moments is None:
        return np.zeros((disturbances, horizon))
    return np.maximum(moments.diagonal().reshape(horizon, disturbances).T, 0.0)


def continued(side: Indices, step: Indices) -> Indices:
    """Return 1 for each chance row that the next one continues: the same one-sided limit, a step later.

    A limit's last row does not count. It binds because the horizon ends there, which says nothing of the step before.
    """
    same_side = np.append(np.diff(side) == 0, [False, False])
    return (same_side[:-1] & same_side[1:] & np.append(np.diff(step) == 1, False))[: len(side)].astype(np.int64)
