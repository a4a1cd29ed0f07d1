"""How far a controller relies on a model's dry friction. This module needs NumPy alone, since `run` loads it."""

from dataclasses import replace

import numpy as np

from controller.arrays import Vector
from controller.identify.model import Identified, InnerKind, Nonlinear
from controller.identify.predictors.propagated import noise_covariances

# A loop that offsets more friction than there is keeps swinging, and the plant's gain may be 1.5 times the model's.
_OFFSET = 0.6
# At rest, friction is whatever holds the load, and near rest the filter may mistake the direction. White noise of this
# size, beside the friction, stands for that lasting doubt. Without it a plant that sticks is found to have drifted.
_DOUBT = 3.0
_MOST_STEPS, _SETTLED = 1000, 1e-9


def friction_push(model: Nonlinear) -> Vector | None:
    """Return what friction adds to the state in one step of forward motion, or None for a model without friction."""
    if model.inner not in (InnerKind.SIGN, InnerKind.DIRECTION):
        return None
    middle = len(model.knots) // 2
    return (model.tables[middle + 1, :, -1] - model.tables[middle - 1, :, -1]) / 2


def with_doubtful_friction(model: Nonlinear, knot: int) -> Identified:
    """Return a knot's model for a controller: with only a share of any friction as a known load, and more noise."""
    found, push = model.local[knot], friction_push(model)
    if push is None:
        return found
    local = found.model
    A, C, cross = local.A, local.C, local.K @ local.S
    pushes, P = cross @ local.K.T + _DOUBT**2 * np.outer(push, push), np.zeros_like(A)
    for _ in range(_MOST_STEPS):  # the Kalman filter's own recursion
        S = C @ P @ C.T + local.S
        K = np.asarray(np.linalg.solve(S, (A @ P @ C.T + cross).T).T, float)
        P, last = A @ P @ A.T + pushes - K @ S @ K.T, P
        P = (P + P.T) / 2
        if np.abs(P - last).max() < _SETTLED * np.abs(P).max():
            break
    drift = local.drift - (1 - _OFFSET) * np.sign(knot - len(model.knots) // 2) * push
    readout = np.hstack([local.readout[:, : len(A)], K[: len(local.readout)]])  # the states of dead time have no gain
    doubtful, horizon = replace(local, K=K, S=(S + S.T) / 2, drift=drift, readout=readout), len(found.predictors)
    added = noise_covariances(doubtful, horizon) - noise_covariances(local, horizon)
    predictors = tuple(replace(one, noise=one.noise + more) for one, more in zip(found.predictors, added, strict=True))
    return replace(found, model=doubtful, predictors=predictors)
