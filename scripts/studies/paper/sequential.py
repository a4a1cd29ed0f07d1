"""The sequential baseline: a homothetic tube round the one-step model's prediction, open loop.

After Balim, Carron, Zeilinger and Köhler, "From Data to Predictive Control". The plant is

    x[k+1] = A x + B u + E Θ [x, u] + w

with Θ anywhere in its confidence ellipsoid. The true mean stays within ``size[k]`` of the nominal one in the norm of
a shape P, and the covariance stays below ``state_covariances[k]``.

Robust inequalities need the ellipsoid inside a set ``|Λ^(-1/2) Θ D^(-1/2)| <= 1``, which holds when its matrix is
below ``Λ ⊗ D``. Petersen's lemma (the S-procedure) then loses nothing more. To keep the baseline tight, Λ is fitted to
the ellipsoid, D is a variable of the search for P, the tube grows by the exact maximum over the ellipsoid, and the
covariance bounds of all steps are optimised together.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.given.known import LinearModel
from controller.tighten.quadratic import square_root

RATE_TOLERANCE = 0.01  # as a share of the range of rates that is searched
HIGHEST_RATE = 1.5  # over a finite horizon a tube that expands is still valid; short logs allow no other


@dataclass(frozen=True)
class UncertainModel:
    """A one-step model, and the confidence ellipsoid of its coefficients."""

    model: LinearModel
    entry: Matrix  # E: (states, rows of Θ)
    ellipsoid: Matrix  # Θ, row by row, is square_root(ellipsoid) @ xi for some |xi| <= 1

    @property
    def blocks(self) -> Matrix:
        """The ellipsoid's matrix, indexed by row, column, row and column of Θ."""
        rows = self.entry.shape[1]
        return self.ellipsoid.reshape(rows, len(self.ellipsoid) // rows, rows, -1)

    @property
    def state_ellipsoid(self) -> Matrix:
        """The ellipsoid's matrix for the columns of Θ that multiply the state."""
        states, rows = self.entry.shape
        return self.blocks[:, :states, :, :states].reshape(rows * states, -1)


@dataclass(frozen=True)
class Tube:
    """The shape and growth of the tube round the nominal prediction, and the bounds on the covariance."""

    model: LinearModel
    shape: Matrix  # P
    rate: float  # ρ
    growth: Matrix  # (rows of Θ, len(xi), len([x, u])): the tube grows by the spectral norm of growth @ [x, u]
    state_covariances: Matrix  # (horizon, states, states)

    @property
    def output_reach(self) -> Vector:
        """How far each output goes in a tube of size 1."""
        return np.sqrt(np.diag(self.model.C @ np.linalg.solve(self.shape, self.model.C.T)))

    @property
    def output_deviations(self) -> Matrix:
        """Bounds on the standard deviation that noise and the initial state cause, of shape (horizon, outputs)."""
        covariances = self.model.C @ self.state_covariances @ self.model.C.T + self.model.sensor_noise
        return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def design_tube(uncertain: UncertainModel, initial_covariance: Matrix, horizon: int) -> Tube | None:
    """Design the tube. Return None if the solver finds none, or no bound on the covariance."""
    left, right = _kronecker_bound(uncertain.state_ellipsoid, uncertain.entry.shape[1])
    best = _best_shape(uncertain, left, horizon)
    state_covariances = (
        None if best is None else _covariance_bounds(uncertain, left, right, initial_covariance, horizon)
    )
    if best is None or state_covariances is None:
        return None
    shape, rate = best
    weight = square_root(uncertain.entry.T @ shape @ uncertain.entry)
    axes = square_root(uncertain.ellipsoid).reshape(len(weight), -1, len(uncertain.ellipsoid))
    return Tube(uncertain.model, shape, rate, np.einsum("ia,izp->apz", weight, axes), state_covariances)


def propagate(tube: Tube, mean: Vector, inputs: Matrix) -> tuple[Matrix, Vector]:
    """Return the tube's centres and sizes at steps 1 to ``len(inputs)``."""
    centres, sizes = [mean], [0.0]
    for applied in inputs:
        sizes.append(tube.rate * sizes[-1] + np.linalg.norm(tube.growth @ np.r_[centres[-1], applied], 2))
        centres.append(tube.model.A @ centres[-1] + tube.model.B @ applied)
    return np.array(centres[1:]), np.array(sizes[1:])


def output_bands(tube: Tube, mean: Vector, inputs: Matrix, noise_factor: float) -> tuple[Matrix, Matrix]:
    """Return centres and half-widths, each (steps, outputs), with ``noise_factor`` standard deviations of noise."""
    centres, sizes = propagate(tube, mean, inputs)
    return centres @ tube.model.C.T, np.outer(sizes, tube.output_reach) + noise_factor * tube.output_deviations


def plan(
    tube: Tube, mean: Vector, noise_factor: float, input_limit: float, output_limit: float, input_weight: float
) -> Matrix | None:
    """Return the inputs that minimise ``|y|² + input_weight |u|²`` with the tube below the limit, or None."""
    A, B, C = tube.model.A, tube.model.B, tube.model.C
    horizon = len(tube.state_covariances)
    x, u, size = cp.Variable((horizon + 1, len(A))), cp.Variable((horizon, B.shape[1])), cp.Variable(horizon + 1)
    outputs, growth = x[1:] @ C.T, tube.growth.reshape(-1, tube.growth.shape[2])
    edges = outputs + cp.outer(size[1:], tube.output_reach) + noise_factor * tube.output_deviations
    constraints = [x[0] == mean, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= input_limit, size[0] == 0]
    for k in range(horizon):
        step = cp.reshape(growth @ cp.hstack([x[k], u[k]]), tube.growth.shape[:2], order="C")
        constraints.append(tube.rate * size[k] + cp.sigma_max(step) <= size[k + 1])
    # The solver stalls on proofs of infeasibility, so first ask how low the tube can be kept, which has an answer.
    lowest = cp.Problem(cp.Minimize(cp.max(edges)), constraints)
    if _solve(lowest) and lowest.value > output_limit:
        return None
    cost = cp.sum_squares(outputs) + input_weight * cp.sum_squares(u)
    return u.value if _solve(cp.Problem(cp.Minimize(cost), [*constraints, edges <= output_limit])) else None


def _kronecker_bound(matrix: Matrix, rows: int) -> tuple[Matrix, Matrix]:
    """Find ``Λ`` and ``D`` with ``matrix`` below ``Λ ⊗ D``: the best fit by alternation, scaled until it touches."""
    columns = len(matrix) // rows
    blocks, left = matrix.reshape(rows, columns, rows, columns), np.eye(rows)
    for _ in range(20):
        right = np.einsum("iajb,ij->ab", blocks, np.linalg.inv(left))
        left = np.einsum("iajb,ab->ij", blocks, np.linalg.inv(right))
        left /= np.trace(left) / rows
    return left, right * eigh(matrix, np.kron(left, right), eigvals_only=True)[-1]


def _best_shape(uncertain: UncertainModel, left: Matrix, horizon: int) -> tuple[Matrix, float] | None:
    """Find the P and ρ that give the outputs the thinnest tube at the horizon's end, for a steady model error."""
    program, shape, squared_rate = _shape_program(uncertain, left)
    lowest = spectral_radius(uncertain.model.A)
    found: dict[float, tuple[Matrix, float]] = {}

    def width(share: float) -> float:
        rate = lowest + (HIGHEST_RATE - lowest) * share**2  # fine steps just above the model's own rate
        squared_rate.value = rate**2
        if not _solve(program):
            return 1e9 * (2 - share)  # slopes towards the rates that are feasible
        score = np.sqrt(program.value) * np.sum(rate ** np.arange(horizon))
        found[score] = shape.value, rate
        return score

    minimize_scalar(width, bounds=(0, 1), method="bounded", options={"xatol": RATE_TOLERANCE})
    return found[min(found)] if found else None


def _shape_program(uncertain: UncertainModel, left: Matrix) -> tuple[cp.Problem, cp.Variable, cp.Parameter]:
    """Ask for ``(A + EΘ)ᵀ P (A + EΘ) <= ρ² P`` for all Θ, with the least gain from the model's error to an output."""
    A, entry = uncertain.model.A, uncertain.entry @ square_root(left)
    P, right = cp.Variable(A.shape, symmetric=True), cp.Variable(A.shape, symmetric=True)
    multiplier, squared_rate = cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    decrease = cp.bmat(
        [
            [squared_rate * P - A.T @ P @ A - right, -A.T @ P @ entry],
            [-entry.T @ P @ A, multiplier * np.eye(len(left)) - entry.T @ P @ entry],
        ]
    )
    constraints = [decrease >> 0, cp.kron(left, right) >> multiplier * uncertain.state_ellipsoid]
    constraints += [P >> np.outer(output, output) for output in uncertain.model.C]
    return cp.Problem(cp.Minimize(cp.lambda_max(entry.T @ P @ entry)), constraints), P, squared_rate


def _covariance_bounds(
    uncertain: UncertainModel, left: Matrix, right: Matrix, initial_covariance: Matrix, horizon: int
) -> Matrix | None:
    """Find ``X[k+1] >= (A + EΘ) X[k] (A + EΘ)ᵀ + W`` for all Θ, with the least variance of the outputs."""
    model, root = uncertain.model, square_root(right)
    A, entry = model.A, uncertain.entry @ left @ uncertain.entry.T
    unit = np.abs(model.process_noise).max()  # the solver's tolerances suit numbers near 1
    bounds = [cp.Variable(A.shape, symmetric=True) for _ in range(horizon)]
    multipliers = cp.Variable(horizon, nonneg=True)
    constraints = [
        cp.bmat(
            [
                [after - model.process_noise / unit - multiplier * entry - A @ before @ A.T, -A @ before @ root],
                [-root.T @ before @ A.T, multiplier * np.eye(len(A)) - root.T @ before @ root],
            ]
        )
        >> 0
        for before, after, multiplier in zip([initial_covariance / unit, *bounds], bounds, multipliers, strict=False)
    ]
    program = cp.Problem(cp.Minimize(sum(cp.trace(model.C @ bound @ model.C.T) for bound in bounds)), constraints)
    return unit * np.array([bound.value for bound in bounds]) if _solve(program) else None


def _solve(program: cp.Problem) -> bool:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
