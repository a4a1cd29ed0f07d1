"""A state-space model in innovation form, and its derivatives with respect to its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from controller.arrays import Matrix, Vector


@dataclass(frozen=True)
class InnovationModel:
    """A state-space model in innovation form, equation (7), with ``v`` the inputs followed by the disturbances::

        y[t]   = C s[t] + e[t]                              e ~ N(0, S)
        s[t+1] = A s[t] + B v[t] + drift + K e[t]           A - K C is stable

    These are the equations of its steady Kalman filter.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    K: Matrix
    S: Matrix
    drift: Vector


@dataclass(frozen=True)
class Model(InnovationModel):
    """The surrogate model, with the state that the predictors start from: ``x[t] = readout @ [s[t], e[t]]``.

    ``x[t]`` is what is known of the state once ``y[t]`` has been read.
    """

    readout: Matrix  # (len(x), len(s) + outputs)
    state_error: Matrix | None = None  # covariance of x about the plant's own state, where a given form defines one


@dataclass(frozen=True)
class ModelJacobian:
    """Derivatives of a model's matrices. Each has the shape of its matrix, after a leading axis of parameters.

    ``advance`` is the matrix in ``s[t+1] = advance @ x[t] + B v[t] + drift``; it equals A where x is the filtered
    state. ``offset`` is the derivative of a constant in that equation that acts in the first step only.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    drift: Matrix
    advance: Matrix
    offset: Matrix

    def along(self, directions: Matrix) -> "ModelJacobian":
        """Return the derivatives along each column of ``directions``, such as a root of the parameters' covariance."""
        return ModelJacobian(*(np.tensordot(directions, getattr(self, part.name), (0, 0)) for part in fields(self)))


def observability_derivatives(model: Model, jacobian: ModelJacobian, horizon: int) -> Iterator[tuple[Matrix, Matrix]]:
    """Yield ``C A^k`` and its derivatives, for k from 0."""
    seen, change = model.C, jacobian.C
    varying = jacobian.A.any(axis=(0, 2))  # the states that hold a dead time are exact, and may be most of them
    by_A = jacobian.A[:, varying].swapaxes(0, 1).reshape(varying.sum(), len(change) * len(model.A))
    for _ in range(horizon):
        yield seen, change
        moved = (seen[:, varying] @ by_A).reshape(len(seen), len(change), -1).swapaxes(0, 1)
        seen, change = seen @ model.A, (change.reshape(-1, len(model.A)) @ model.A).reshape(change.shape) + moved


def impulse_derivatives(model: Model, jacobian: ModelJacobian, horizon: int) -> Iterator[Matrix]:
    """Yield the derivatives of ``C A^k B``, as (parameters, outputs, drives), for k from 0."""
    return (
        change @ model.B + seen @ jacobian.B for seen, change in observability_derivatives(model, jacobian, horizon)
    )
