"""Simulation of a nonlinear model, step by step. This module needs NumPy alone."""

from collections import deque

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.maps import back, forward, interpolate
from controller.identify.model import Nonlinear

_TRIES, _ROUNDS = 10, 8  # after each round of refused draws, the next ones are half as wide
_STABLE = 1 - 1e-3


class NonlinearMotion:
    """A nonlinear model that runs as a plant, from rest in the middle of the logged range.

    Call ``read``, then ``advance``, in the user's units. With ``random``, the parameters are one draw from their
    covariance, the same at every knot.
    """

    def __init__(self, model: Nonlinear, random: np.random.Generator | None = None) -> None:
        self.model, middle = model, len(model.knots) // 2
        self.tables, self._C = (model.tables, np.array([model.C] * len(model.knots)))
        if random is not None:
            self.tables, self._C = _drawn(model, random)
        widening = np.array([local.checks.widening[0] for local in model.local])
        widening[[0, -1]] = widening[[1, -2]]  # the plant is no noisier beyond the log; it is only less well known
        self._roots = widening[:, :, None] * np.linalg.cholesky(model.noise)
        self.drives = model.points[middle, : model.drives]  # those that hold the start
        self._state = model.states[middle] if random is None else self._drawn_rest(middle)
        self._position = model.knots[middle]
        self._pending = deque([self._position] * model.delay)
        self._innovation = np.zeros(len(model.C))

    def _drawn_rest(self, knot: int) -> Vector:
        """Return the state at which the drawn plant's filter rests with the model's steady drives and outputs."""
        table, C, state = self.tables[knot], self._C[knot], self.model.states[knot]
        A, K, driven = np.split(table, [len(table), len(table) + len(C)], axis=1)
        pushed = K @ self.model.C @ state + driven @ np.append(self.in_model_units(self.drives), 1.0)
        return np.asarray(np.linalg.lstsq(np.eye(len(A)) - A + K @ C, pushed)[0], float)

    def read(self, noise: Vector) -> Vector:
        """Return the outputs. ``noise`` has unit variance, and is scaled to the local innovations."""
        model = self.model
        self._position = model.position(self._position, model.watch[0] @ self._state[: model.C.shape[1]])
        predicted = interpolate(model.knots, self._C, self._position) @ self._state
        self._innovation = interpolate(model.knots, self._roots, self._position) @ noise
        return back(model.output_maps, predicted + self._innovation)

    def in_model_units(self, drives: Vector) -> Vector:
        return forward(self.model.drive_maps, drives)

    def advance(self, drives: Vector, added: Vector | float = 0.0) -> None:
        """Advance by one period. ``added`` is a load on the drives after their maps, in the model's units."""
        model = self.model
        if model.watched < 0:
            self._pending.append(drives[model.schedule])
            self._position = self._pending.popleft()
        signals = np.concatenate([self._state, self._innovation, self.in_model_units(drives) + added, [1.0]])
        self._state = interpolate(model.knots, self.tables, self._position) @ signals


def _drawn(model: Nonlinear, random: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Draw a plant. Return its tables and C at each knot over ``[s, δs]``: the filter, and its first-order change.

    Adding the changes to the matrices would leave products of large ones that cancel, and so plants that the log rules
    out. A draw that is unstable where the model is stable is made again.
    """
    jacobians = [local.jacobian for local in model.local[1:-1] if local.jacobian is not None]
    jacobians = [jacobians[0], *jacobians, jacobians[-1]]
    (count, order), C = model.C.shape, np.array([model.C] * len(model.knots))
    A, K, driven = np.split(model.tables, [order, order + count], axis=2)
    stable = [spectral_radius(matrix) < _STABLE for matrix in A]
    for tried in range(_TRIES * _ROUNDS):
        draw = 0.5 ** (tried // _TRIES) * model.plausible_directions @ random.standard_normal(len(jacobians[0].A))
        dA, dB, dC, d_drift = (
            np.array([np.tensordot(draw, getattr(jacobian, name), 1) for jacobian in jacobians])
            for name in ("A", "B", "C", "drift")
        )
        tables = np.block([[A + K @ dC, K @ C, K, driven], [dA - K @ dC, A - K @ C, 0 * K, dB, d_drift[..., None]]])
        if all(spectral_radius(table[:, : 2 * order]) < 1 for table in tables[stable]):
            break
    return tables, np.concatenate([C + dC, C], axis=2)
