"""Predictors that follow from a model, with the covariance that its parameters pass on to them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices, Matrix
from controller.identify.model import Model, Predictor
from controller.identify.surrogate.kalman import observability
from controller.identify.surrogate.kernels import Mask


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
    offset: Matrix | None = None


def advance_matrix(model: Model) -> Matrix:
    """The matrix that takes x[t] to its part of s[t+1]."""
    return np.hstack([model.A, model.K]) @ np.linalg.pinv(model.readout, rcond=1e-13)


def noise_response(model: Model, horizon: int) -> Matrix:
    """``H[i]``, the effect of an innovation on the outputs i steps later, as (horizon, outputs, outputs)."""
    return np.concatenate([np.eye(len(model.C))[None], observability(model.A, model.C, horizon)[:-1] @ model.K])


def noise_covariances(model: Model, horizon: int) -> Matrix:
    """The covariance of the error that noise causes in 1 to ``horizon`` steps."""
    response = noise_response(model, horizon)
    return np.cumsum(response @ model.S @ response.mT, axis=0)


def free_gains(model: Model, step: int, delays: Indices | None, constant: bool = True) -> Mask:
    """Which entries of a step's gain may differ from zero: none within a pair's dead time."""
    outputs, drives = len(model.C), model.B.shape[1]
    delays = np.zeros((outputs, drives), dtype=np.int64) if delays is None else delays
    arrived = np.arange(step - 1, -1, -1)[:, None] >= delays[:, None, :]
    head = np.ones((outputs, 1 + len(model.readout)), dtype=bool)
    head[:, 0] = constant
    return np.hstack([head, arrived.reshape(outputs, -1)])


def covariance_root(covariance: Matrix) -> Matrix:
    """R with ``R R'`` equal to a covariance that may be singular."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def _observed(model: Model, jacobian: ModelJacobian, horizon: int) -> Iterator[tuple[Matrix, Matrix]]:
    """``C A^k`` and its derivatives, for k from 0."""
    seen, change = model.C, jacobian.C
    for _ in range(horizon):
        yield seen, change
        seen, change = seen @ model.A, change @ model.A + seen @ jacobian.A


def impulse_responses(model: Model, jacobian: ModelJacobian, horizon: int) -> tuple[Matrix, Matrix]:
    """``C A^k B`` as (horizon, outputs, drives), and its derivatives as (horizon, parameters, outputs, drives)."""
    observed = _observed(model, jacobian, horizon)
    pairs = [(seen @ model.B, change @ model.B + seen @ jacobian.B) for seen, change in observed]
    return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])


def propagated_predictors(
    model: Model, jacobian: ModelJacobian, covariance: Matrix, horizon: int, delays: Indices | None = None
) -> tuple[Predictor, ...]:
    """Predictors for steps 1 to ``horizon``, given the covariance of the parameters that ``jacobian`` refers to."""
    outputs, root = len(model.C), covariance_root(covariance)
    advance, noises = advance_matrix(model), noise_covariances(model, horizon)
    impulses, impulse_changes = impulse_responses(model, jacobian, horizon)
    offset = np.zeros_like(jacobian.drift) if jacobian.offset is None else jacobian.offset
    constant, constant_change = np.zeros(outputs), np.zeros((len(root), outputs))
    predictors = []
    for k, (seen, change) in enumerate(_observed(model, jacobian, horizon)):
        constant = constant + seen @ model.drift
        constant_change = constant_change + change @ model.drift + jacobian.drift @ seen.T
        free = free_gains(model, k + 1, delays)
        gain = np.column_stack([constant, seen @ advance, *impulses[k::-1]]) * free
        first = (constant_change + offset @ seen.T)[..., None]
        changes = np.concatenate([first, change @ advance + seen @ jacobian.advance, *impulse_changes[k::-1]], axis=2)
        spread = root.T @ (changes * free).mT.reshape(len(root), -1)
        predictors.append(Predictor(gain, spread.T @ spread, noises[k], np.zeros((outputs, outputs))))
    return tuple(predictors)
