"""Predictors that follow from a model, with the covariance that its parameters pass on to them (the delta method).

That covariance is never formed. It has the rank of the parameters, and all steps share one impulse response, so it is
kept as the derivatives of that response.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.identify.linear import observability
from controller.identify.model import Predictor
from controller.identify.statespace import Model, ModelJacobian, impulse_derivatives, observability_derivatives


def advance_matrix(model: Model) -> Matrix:
    """Return the matrix that takes x[t] to its part of s[t+1]."""
    return np.hstack([model.A, model.K]) @ np.linalg.pinv(model.readout, rcond=1e-13)


def noise_response(model: Model, horizon: int) -> Matrix:
    """Return ``H[i]``, the effect of an innovation on the outputs i steps later, as (horizon, outputs, outputs)."""
    return np.concatenate([np.eye(len(model.C))[None], observability(model.A, model.C, horizon)[:-1] @ model.K])


def noise_covariances(model: Model, horizon: int) -> Matrix:
    """Return the covariance of the error that noise causes in 1 to ``horizon`` steps."""
    response = noise_response(model, horizon)
    return np.cumsum(response @ model.S @ response.mT, axis=0)


def free_gains(model: Model, step: int, delays: Indices, constant: bool = True) -> Mask:
    """Mark the entries of a step's gain that may differ from zero: all but those within a pair's dead time."""
    outputs = len(model.C)
    arrived = np.arange(step - 1, -1, -1)[:, None] >= delays[:, None, :]
    head = np.ones((outputs, 1 + len(model.readout)), dtype=bool)
    head[:, 0] = constant
    return np.hstack([head, arrived.reshape(outputs, -1)])


@dataclass(frozen=True, eq=False)
class Propagation:
    """The source of a model's predictors over a horizon, and of their derivatives by its parameters."""

    model: Model
    jacobian: ModelJacobian
    horizon: int
    delays: Indices
    # Derivatives of the impulse response along further parameters, as (terms, horizon, outputs, drives).
    correction: Matrix | None = None

    def predictors(self, impulse_shift: Matrix | float = 0.0) -> tuple[Predictor, ...]:
        """Return the predictors of equation (4). ``impulse_shift`` is added to the model's impulse response."""
        model = self.model
        seen, noises = observability(model.A, model.C, self.horizon), noise_covariances(model, self.horizon)
        constants, on_state = np.cumsum(seen @ model.drift, axis=0), seen @ advance_matrix(model)
        impulses = seen @ model.B + impulse_shift
        return tuple(
            Predictor(
                np.column_stack([constants[k], on_state[k], *impulses[k::-1]]) * free_gains(model, k + 1, self.delays),
                PropagatedCovariance(self, k + 1),
                noise,
                np.zeros_like(noise),
            )
            for k, noise in enumerate(noises)
        )

    @cached_property
    def head_changes(self) -> Matrix:
        """Derivatives of the gains on ``[1, x]``, as (horizon, outputs, parameters, 1 + len(x))."""
        model, jacobian, advance = self.model, self.jacobian, advance_matrix(self.model)
        changes = np.empty((self.horizon, len(model.C), len(jacobian.A), 1 + len(model.readout)))
        constant, varying = np.zeros((len(jacobian.A), len(model.C))), jacobian.advance.any(axis=(0, 2))
        by_advance = jacobian.advance[:, varying]
        for k, (seen, change) in enumerate(observability_derivatives(model, jacobian, self.horizon)):
            constant += change @ model.drift + jacobian.drift @ seen.T
            changes[k, ..., 0] = (constant + jacobian.offset @ seen.T).T
            changes[k, ..., 1:] = (np.tensordot(change, advance, 1) + seen[:, varying] @ by_advance).swapaxes(0, 1)
        return changes

    @cached_property
    def impulse_changes(self) -> Matrix:
        """Derivatives of the last step's gains on the drives, as (outputs, parameters and terms, horizon * drives)."""
        changes = np.stack(list(impulse_derivatives(self.model, self.jacobian, self.horizon)), axis=1)
        if self.correction is not None:
            changes = np.concatenate([changes, self.correction])
        oldest_first = changes[:, ::-1].transpose(2, 0, 1, 3).reshape(len(self.model.C), len(changes), -1)
        free = free_gains(self.model, self.horizon, self.delays)[:, None, 1 + len(self.model.readout) :]
        return np.ascontiguousarray(oldest_first * free)


@dataclass(frozen=True, eq=False)
class PropagatedCovariance:
    """The covariance of one step's gain, as a factor that is put together when it is asked for."""

    source: Propagation
    step: int

    def factor(self, normal: Vector) -> Matrix:
        """Return R, with ``R' R`` the covariance of ``normal @ gain``."""
        head, tail = self.source.head_changes[self.step - 1], self.source.impulse_changes
        (parameters, first), count = head.shape[1:], self.step * self.source.model.B.shape[1]
        factor = np.zeros((tail.shape[1], first + count))
        for j in np.flatnonzero(normal):
            factor[:parameters, :first] += normal[j] * head[j]
            factor[:, first:] += normal[j] * tail[j, :, -count:]
        return factor
