"""Narrowing a model's uncertainty to the plants that have no mode of which the log shows no trace.

Under feedback a log barely tells a plant from one with a further, violently unstable mode that the logging controller
happened to cancel. Such a plant is within the parameters' covariance, but no real one is like it. It shows in the
response to an innovation, which an open-loop log always determines well.
"""

from collections.abc import Iterable

import numpy as np

from controller.arrays import Matrix, spectral_radius
from controller.identify.statespace import Model, ModelJacobian

# The mean squared change of a one-step prediction after an innovation of 1, summed over the steps that follow. Well
# below 1, it leaves the poles near the model's by the small-gain theorem.
_LARGEST_CHANGE = 0.02
_STEPS, _FADING = 40, 0.9  # later steps count less, so that a slow pole stays as uncertain as the log leaves it


def plausible_directions(models: Iterable[tuple[Model, ModelJacobian]]) -> Matrix:
    """Return the matrix that turns standard normal draws into plausible parameters, for models that share them.

    Only the directions that change the response to an innovation most are narrowed, and only as far as is needed.
    """
    root = None
    for model, jacobian in models:
        products = _prediction_changes(model, jacobian)
        root = np.eye(len(products)) if root is None else root
        products, allowed = root.T @ products @ root, _LARGEST_CHANGE * len(model.C)
        if np.trace(products) > allowed:
            variances, directions = np.linalg.eigh(products)
            # With this cap on each direction's variance, they add up to what is allowed.
            cap = np.max((allowed - np.cumsum(variances) + variances) / np.arange(len(variances), 0, -1))
            root = root @ (directions * np.sqrt(cap / np.maximum(variances, cap))) @ directions.T
    assert root is not None
    return root


def _prediction_changes(model: Model, jacobian: ModelJacobian) -> Matrix:
    """Return the Gram matrix of the parameters' effects on the whitened one-step predictions after each innovation."""
    A, C, K, noise = model.A, model.C, model.K, np.linalg.cholesky(model.S)
    fading, whitening = _FADING / max(spectral_radius(A), 1.0), np.linalg.inv(noise)
    state, products = K @ noise, np.zeros((len(jacobian.A), len(jacobian.A)))
    change = np.zeros((len(jacobian.A), *state.shape))
    for _ in range(_STEPS):
        predicted = jacobian.C @ state + C @ change
        effects = (whitening @ predicted).reshape(len(products), -1)
        products += effects @ effects.T
        state, change = fading * A @ state, fading * (jacobian.A @ state + A @ change - K @ predicted)
    return products
