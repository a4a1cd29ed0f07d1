"""A correction to the surrogate's impulse response, with a free term for each step, and its covariance.

A surrogate of too low an order is biased, and its own covariance knows nothing of that. One Gauss-Newton step on the
likelihood of the surrogate plus these terms removes the bias. Like the likelihood, it holds under feedback and gaps.
"""

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.identify.statespace import impulse_derivatives
from controller.identify.surrogate.full_model import Surrogate
from controller.identify.surrogate.likelihood import free_entries, sensitivities, smooth, sweeps
from controller.identify.surrogate.record import SignalRecord, Taps
from controller.identify.surrogate.refine import PRIOR_PRECISION

MOST_TERMS = 1000
_MOST_ROWS = 30_000


def model_error(surrogate: Surrogate, record: SignalRecord, delays: Indices, horizon: int) -> tuple[Matrix, Matrix]:
    """Estimate the correction to the surrogate's impulse response. It is zero within a dead time.

    The mean is (horizon, outputs, drives). Its derivatives along independent unit-variance terms have a leading axis.
    """
    arrived = (np.arange(horizon)[:, None, None] >= delays.T).ravel()
    lags = tuple((drive, lag) for lag in range(1, horizon + 1) for drive in range(delays.shape[1]))
    information, score = _moments(surrogate, record.excerpt(_MOST_ROWS), lags, np.flatnonzero(arrived))
    own = len(surrogate.root)
    information += PRIOR_PRECISION * np.eye(len(information))
    # The Schur complement is the terms' information once the surrogate's own parameters have adjusted to them.
    coupling = np.linalg.solve(information[:own, :own], information[:own, own:])
    schur = information[own:, own:] - information[own:, :own] @ coupling
    changes = np.array(list(impulse_derivatives(surrogate.model, surrogate.jacobian, horizon))).transpose(0, 3, 2, 1)
    adjusted = np.linalg.lstsq(surrogate.root, coupling)[0]  # a very clean log leaves the root singular
    effect = np.eye(len(arrived))[:, arrived] - changes.reshape(-1, own) @ adjusted
    values, vectors = np.linalg.eigh(schur)
    root = vectors / np.sqrt(np.maximum(values, PRIOR_PRECISION))
    factor = (arrived[:, None] * effect @ root).T.reshape(-1, horizon, *delays.T.shape).swapaxes(2, 3).copy()
    return np.tensordot(root.T @ (score[own:] - coupling.T @ score[:own]), factor, 1), factor


def _moments(surrogate: Surrogate, record: SignalRecord, lags: Taps, terms: Indices) -> tuple[Matrix, Vector]:
    """Return ``J' J`` and ``J' e`` for the whitened innovations e, with J over the free entries and then the terms."""
    core = surrogate.core
    rows, columns = free_entries(core)
    lag, output = np.divmod(terms, len(core.C))
    free = np.r_[rows, core.order + output], np.r_[columns, core.table().shape[1] + lag]
    information, score = np.zeros((len(free[0]), len(free[0]))), np.zeros(len(free[0]))
    for span, (stretch, done) in zip(record.spans, sweeps(core, record.stretches(surrogate.taps)), strict=True):
        signals = np.hstack([smooth(core, stretch, done).signals, record.delayed(record.filled, span, lags)])
        for at, whitened, _ in sensitivities(core, done, np.ascontiguousarray(signals), free):
            jacobian = whitened.reshape(-1, len(score))
            information += jacobian.T @ jacobian
            score += jacobian.T @ done.whitened[at].ravel()
    return information, score
