"""Predictors fitted step by step to the log: generalised and ordinary least squares.

The error of the k-step predictor is the moving average ``sum(H[i] @ e[t + k - i] for i < k)`` of the innovations,
equation (10).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_factor, cho_solve, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from controller.arrays import Indices, Mask, Matrix, spectral_radius
from controller.identify.model import Model, Predictor
from controller.identify.predictors.propagated import free_gains, noise_response
from controller.identify.surrogate.kalman import Filtered, age

_SETTLED = 0.1  # a state whose own error adds a larger share to the innovations is left out
_BLOCK = 4_000_000  # numbers in the largest array that is built at once


@dataclass(frozen=True)
class Regression:
    """The data of a direct fit. ``origins`` are the rows with a known x, and no gap in the next ``horizon`` steps."""

    x: Matrix
    drives: Matrix
    outputs: Matrix
    origins: Indices
    horizon: int

    @staticmethod
    def of(filtered: Filtered, drives: Matrix, outputs: Matrix, horizon: int) -> "Regression":
        read = np.asarray(np.isfinite(outputs).all(axis=1))
        broken = ~(np.isfinite(drives[:-1]).all(axis=1) & read[1:])
        whole = age(broken)[horizon - 1 :] >= horizon
        usable = whole & (read & (filtered.unsettled < _SETTLED))[: len(whole)]
        return Regression(filtered.x, drives, outputs, np.flatnonzero(usable), horizon)

    def width(self, step: int) -> int:
        return 1 + self.x.shape[1] + step * self.drives.shape[1]


def regressors(x: Matrix, drives: Matrix, origins: Indices, step: int) -> Matrix:
    """Return ``z = [1, x[t], v[t], ..., v[t + step - 1]]`` for each t in ``origins``."""
    count, head = drives.shape[1], 1 + x.shape[1]
    z = np.ones((len(origins), head + step * count))
    if len(origins):
        z[:, 1:head], z[:, head:] = x[origins], sliding_window_view(drives.ravel(), step * count)[count * origins]
    return z


def error_autocovariances(model: Model, horizon: int) -> Iterator[Matrix]:
    """Yield ``E[error[t + lag] error[t]']`` of each step's predictor, for the lags below the step: equation (11)."""
    response = noise_response(model, horizon)
    total = np.zeros_like(response)
    for k, weighted in enumerate(response @ model.S):
        total[: k + 1] += weighted @ response[k::-1].mT
        yield total[: k + 1].copy()


def moving_average_radius(model: Model, step: int) -> float:
    """Return the spectral radius of the inverse of a step's moving average. Whitening is harmless only below 1."""
    if step == 1:
        return 0.0
    outputs = len(model.C)
    companion = np.eye((step - 1) * outputs, k=-outputs)
    companion[:outputs] = -np.hstack(list(noise_response(model, step)[1:]))
    return spectral_radius(companion)


def _ridged(moments: Matrix) -> Matrix:
    """Add a ridge, so that a direction which the log never excited gets a huge variance and causes no failure."""
    diagonal = np.diag(moments)
    return moments + np.diag(1e-11 * diagonal + 1e-14 * diagonal.max())


def _inverse(information: Matrix, free: Mask) -> Matrix:
    """Invert the information over the free entries of vec(gain), and leave zeros for the others."""
    index = np.flatnonzero(free.T)
    factor = cho_factor(_ridged(information[np.ix_(index, index)]), check_finite=False)
    inverse = np.zeros_like(information)
    inverse[np.ix_(index, index)] = cho_solve(factor, np.eye(len(index)), check_finite=False)
    return inverse


def _predictor(estimate: Matrix, covariance: Matrix, noise: Matrix) -> Predictor:
    gain = np.ascontiguousarray(estimate.reshape(-1, len(noise)).T)
    return Predictor(gain, (covariance + covariance.T) / 2, noise, np.zeros_like(noise))


def _error_band(autocovariance: Matrix, origins: Indices) -> Matrix:
    """Return the covariance of the errors at ``origins``, in LAPACK's lower banded storage."""
    step, outputs = autocovariance.shape[:2]
    lags = np.full((len(origins), step + 1), step)
    for ahead in range(min(step, len(origins))):
        lags[: len(origins) - ahead, ahead] = np.minimum(origins[ahead:] - origins[: len(origins) - ahead], step)
    below = np.pad(autocovariance, ((0, 1), (0, 0), (0, 0)))[lags].reshape(len(origins), -1, outputs)
    band = np.stack([below[:, j : j + step * outputs, j] for j in range(outputs)], axis=1)
    band[:, :, 0] *= 1 + 1e-10
    return band.reshape(-1, step * outputs).T


def _whitened_moments(data: Regression, autocovariance: Matrix) -> Matrix:
    """Return the Gram matrix of the whitened ``[z' ⊗ I, y]``."""
    step, outputs = autocovariance.shape[:2]
    size = data.width(step) * outputs + 1
    moments = np.zeros((size, size))
    block = max(20 * step, _BLOCK // (size * outputs))
    for first in range(0, len(data.origins), block + step):  # so far apart, two blocks' errors share no innovation
        origins = data.origins[first : first + block]
        factor = cholesky_banded(_error_band(autocovariance, origins), lower=True, check_finite=False)
        columns = np.zeros((size, len(origins), outputs))
        z = regressors(data.x, data.drives, origins, step).T
        for j in range(outputs):
            columns[j:-1:outputs, :, j] = z
        columns[-1] = data.outputs[origins + step]
        whitened = dtbtrs(factor, columns.reshape(size, -1).T, uplo="L", overwrite_b=True)[0]
        moments += whitened.T @ whitened
    return moments


def gls_predictors(model: Model, data: Regression, delays: Indices, constant: bool = True) -> tuple[Predictor, ...]:
    """Fit each step's predictor by generalised least squares: Proposition 1, equation (8).

    Without ``constant``, z's leading 1 gets no gain and no variance.
    """
    predictors = []
    for step, autocovariance in enumerate(error_autocovariances(model, data.horizon), start=1):
        noise, moments = autocovariance[0].copy(), _whitened_moments(data, autocovariance)
        covariance = _inverse(moments[:-1, :-1], free_gains(model, step, delays, constant))
        predictors.append(_predictor(covariance @ moments[:-1, -1], covariance, noise))
    return tuple(predictors)


def _lagged_moments(data: Regression) -> tuple[Matrix, Matrix]:
    """Sum ``z[t + lag] z[t]'`` and ``z[t] y[t + 1 + lag]'`` for the longest z, which contains all the others."""
    horizon, width = data.horizon, data.width(data.horizon)
    products, targets = np.zeros((horizon, width, width)), np.zeros((horizon, width, data.outputs.shape[1]))
    size = _BLOCK // width
    for first in range(0, len(data.x), size):
        origins = data.origins[(data.origins >= first) & (data.origins < first + size + horizon)]
        length = min(size, len(data.x) - first)
        z = np.zeros((length + horizon, width))
        z[origins - first] = regressors(data.x, data.drives, origins, horizon)
        y = np.nan_to_num(data.outputs[first + 1 : first + length + horizon])
        y = np.pad(y, ((0, length + horizon - len(y)), (0, 0)))
        for lag in range(horizon):
            products[lag] += z[lag : lag + length].T @ z[:length]
            targets[lag] += z[:length].T @ y[lag : lag + length]
    return products, targets


def ols_predictors(model: Model, data: Regression, delays: Indices, constant: bool = True) -> tuple[Predictor, ...]:
    """Fit each step's predictor by ordinary least squares, with the moving average's sandwich covariance."""
    products, targets = _lagged_moments(data)
    outputs, predictors = len(model.C), []
    for step, autocovariance in enumerate(error_autocovariances(model, data.horizon), start=1):
        width, noise = data.width(step), autocovariance[0].copy()
        autocovariance[0] /= 2
        half = np.tensordot(autocovariance, products[:step, :width, :width], (0, 0))
        meat = half + half.transpose(1, 0, 3, 2)  # a block for each pair of outputs
        for j in range(outputs):
            meat[j, j] = _ridged(meat[j, j])
        free = free_gains(model, step, delays, constant)
        bread = np.array([_inverse(products[0, :width, :width], row) for row in free])
        covariance = (bread[:, None] @ meat @ bread).transpose(2, 0, 3, 1).reshape(width * outputs, -1)
        estimate = np.einsum("jab,bj->aj", bread, targets[step - 1, :width])
        predictors.append(_predictor(estimate, covariance, noise))
    return tuple(predictors)
