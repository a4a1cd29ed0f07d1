"""The steady state of least cost that the inputs can reach, by the model's gains, from one that was observed."""

from collections.abc import Sequence

import clarabel
import numpy as np
from scipy import sparse

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.problem.input_set import input_bounds, input_polytope
from controller.problem.limits import chance_limits
from controller.problem.tables import Problem
from controller.synthesis.defaults import tracking_weights
from controller.synthesis.limits import coefficient_vector

_NEAREST = 1e-7  # the cost of a scaled change, beside the problem's own of 1: among equals, the nearest is taken


def steady_changes(identified: Identified, inputs: int) -> tuple[Matrix, Matrix]:
    """Return a basis of the changes from one steady state to another: of the outputs and the inputs, in user's units.

    They obey ``(A - I) δs + B δu = 0``, so integrators need no gain.
    """
    model = identified.model
    balance = np.hstack([model.A - np.eye(len(model.A)), model.B[:, :inputs]])
    states, moves = np.split(np.linalg.svd(balance)[2][-inputs:].T, [len(model.A)])
    basis = np.linalg.qr(np.vstack([model.C @ states, moves]))[0]
    basis *= np.concatenate([identified.outputs.std, identified.drives.std[:inputs]])[:, None]
    return basis[: len(model.C)], basis[len(model.C) :]


def at_bound(problem: Problem, inputs: Vector) -> bool:
    """Whether an input is within a hundredth of its range of a bound, or of a limit over inputs."""
    (low, high), (normals, offsets) = input_bounds(problem), input_polytope(problem)
    hair = 0.01 * (high - low)
    at_own = (inputs <= low + hair) | (inputs >= high - hair)
    return bool(at_own.any() or (normals @ inputs >= offsets - np.abs(normals) @ hair).any())


def best_steady_state(
    problem: Problem, identified: Identified, outputs: Vector, inputs: Vector, backoffs: Sequence[float]
) -> tuple[Vector, Vector]:
    """Return the outputs and inputs of the cheapest steady state within reach of this one, in the user's units.

    No output comes nearer to a limit than its entry in ``backoffs``, or than it already is.
    """
    count = len(inputs)
    on_outputs, on_inputs = steady_changes(identified, count)
    basis = np.vstack([on_outputs, on_inputs])

    signals, (low, high), (normals, offsets) = problem.inputs.values(), input_bounds(problem), input_polytope(problem)
    weights = np.concatenate([tracking_weights(problem), [signal.weight for signal in signals]])
    aims = [*(output.setpoint or 0.0 for output in problem.outputs.values()), *(signal.target for signal in signals)]
    prices = np.array([signal.price or 0.0 for signal in signals])
    hessian = 2 * basis.T * weights @ basis
    gradient = 2 * basis.T * weights @ (np.concatenate([outputs, inputs]) - aims) + on_inputs.T @ prices
    scale = max(np.abs(hessian).max(), np.abs(gradient).max()) or 1.0

    rows, rhs = [*on_inputs, *-on_inputs, *normals @ on_inputs], [*high - inputs, *inputs - low]
    rhs += list(offsets - normals @ inputs)
    for limit, backoff in zip(chance_limits(problem), backoffs, strict=True):
        normal = coefficient_vector(limit.coefficients, problem)
        for sign, bound in limit.sides:
            rows.append(sign * normal @ on_outputs)
            rhs.append(bound - backoff - sign * normal @ outputs)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(hessian / scale + _NEAREST * np.eye(count))),
        gradient / scale,
        sparse.csc_matrix(np.array(rows) / lengths[:, None]),
        (np.array(rhs) / lengths).clip(0.0, 1e6),
        [clarabel.NonnegativeConeT(len(rows))],
        settings,
    ).solve()
    change = np.nan_to_num(solution.x)
    return outputs + on_outputs @ change, inputs + on_inputs @ change
