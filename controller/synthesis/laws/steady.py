"""The surrogate's equilibria, and the one that costs least.

Here and in the regulator the state is ``p``: the next ``s`` before the input acts, so that ``s[k+1] = p + B u``.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Model
from controller.synthesis import constants

_UNCONTROLLABLE = 1e-9  # of the largest singular value: a smaller one is rounding


@dataclass(frozen=True)
class SteadyMap:
    """The maps whose sum is the cheapest equilibrium ``[u, y, p]``."""

    constant: Matrix
    by_state: Matrix
    by_bias: Matrix
    by_disturbance: Matrix
    by_reference: Matrix  # [input targets, set-points, prices]
    by_last: Matrix
    by_variable: Matrix  # the other equilibria; a variable w costs w'w / 2 more

    def with_rest(self, rest: dict[int, float]) -> "SteadyMap":
        """Return the maps by which these inputs go towards these values where the cost leaves a choice."""
        inputs, by_last = list(rest), self.by_last.copy()
        by_last[:, inputs] = 0.0
        return replace(self, constant=self.constant + self.by_last[:, inputs] @ list(rest.values()), by_last=by_last)


def drifting_modes(model: Model, inputs: int) -> Matrix:
    """Return the projector onto the slow modes that no input moves, such as a drifting ambient.

    No equilibrium can be asked of them, so a target takes them to stay where they are.
    """
    order, found = len(model.A), []
    for pole in np.linalg.eigvals(model.A):
        if abs(pole) > constants.SLOW_POLE:  # the Popov-Belevitch-Hautus test
            vectors, values, _ = np.linalg.svd(np.hstack([pole * np.eye(order) - model.A, model.B[:, :inputs]]))
            left = vectors[:, values < _UNCONTROLLABLE * max(values[0], 1.0)]
            found += [left.real, left.imag]
    basis = np.hstack([np.zeros((order, 0)), *found])
    return basis @ np.linalg.pinv(basis, rcond=1e-6)


def cheapest_equilibrium(model: Model, inputs: int, drifting: Matrix, weight: Matrix, inertia: Vector) -> SteadyMap:
    """Minimise ``(z - reference)' weight (z - reference) + prices' u + inertia' (z - last)^2`` over z = [u, y]."""
    (outputs, order), B = model.C.shape, model.B[:, :inputs]
    moving, signals = np.eye(order) - drifting, inputs + outputs
    left, values, right = np.linalg.svd(np.hstack([np.eye(order) - moving @ model.A, -B]))
    of_inputs = np.eye(inputs, order + inputs, order)
    view = np.block([[of_inputs], [model.C, np.zeros((outputs, inputs))], [np.eye(order), -B]])  # [u, y, p] by [s, u]
    particular, free = view @ right[:order].T @ (left / np.maximum(values, 1e-12)).T, view @ right[order:].T
    _, lengths, turn = np.linalg.svd(free[:signals], full_matrices=False)
    free = free @ turn.T / np.maximum(lengths, 1e-9)
    hessian = 2 * free[:signals].T @ (weight + np.diag(inertia)) @ free[:signals]
    pull = free @ np.linalg.solve(hessian + 1e-18 * np.eye(inputs), free[:signals].T)
    by_target = 2 * pull @ weight
    by_last = 2 * inertia * pull

    def settled(start: Matrix) -> Matrix:
        return start - (by_target + by_last) @ start[:signals]

    seen_bias = np.eye(signals + order, outputs, -inputs)
    curvatures, directions = np.linalg.eigh(hessian)
    return SteadyMap(
        constant=settled(particular @ moving @ model.drift),
        by_state=settled(particular @ drifting),
        by_bias=settled(particular @ moving @ model.K + seen_bias),
        by_disturbance=settled(particular @ moving @ model.B[:, inputs:]),
        by_reference=np.hstack([by_target, -pull[:, :inputs]]),
        by_last=by_last,
        by_variable=free @ directions / np.sqrt(np.maximum(curvatures, 1e-18)) @ directions.T,
    )
