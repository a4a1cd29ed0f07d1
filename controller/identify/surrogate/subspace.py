"""First guesses of a model: predictor-based subspace estimates, and the neighbours of a fitted model.

The subspace estimate starts from a long ARX model, so it also holds for logs taken under feedback.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from controller.arrays import Matrix
from controller.identify.linear import observability
from controller.identify.surrogate.kalman import Stretch, first_order_lag
from controller.identify.surrogate.likelihood import Core, floored, sweeps
from controller.identify.surrogate.record import bridged, lagged

_RIDGE = 1e-10  # of a scaled signal's variance: below the noise floor, above the rounding


def _regress(regressors: Matrix, targets: Matrix) -> Matrix:
    gram = regressors.T @ regressors
    gram += np.diag(_RIDGE * np.maximum(gram.diagonal(), len(regressors)))
    return np.asarray(np.linalg.solve(gram, regressors.T @ targets)).T


class Subspace:
    """States that are estimated from ``lags`` past rows, the most predictive first, with the same rows' signals."""

    def __init__(self, stretches: list[Stretch], lags: int) -> None:
        present, past = _pasts(stretches, lags)
        width, outputs = present.shape[1], stretches[0].outputs.shape[1]
        self.outputs, self.drives = present[:, :outputs], present[:, outputs:]
        regressors = np.column_stack([past, np.ones(len(past))])
        arx = _regress(regressors, self.outputs)
        errors = self.outputs - regressors @ arx.T
        root = np.linalg.cholesky(floored(errors.T @ errors / len(errors)))
        whitened = solve_triangular(root, arx[:, :-1], lower=True)
        # Block i holds what the past adds to the prediction i steps on; together the blocks span the state.
        predictions = np.vstack([np.pad(whitened[:, i * width :], ((0, 0), (0, i * width))) for i in range(lags)])
        directions = np.linalg.eigh(predictions @ np.atleast_2d(np.cov(past.T)) @ predictions.T)[1][:, ::-1]
        directions = directions * np.sign(directions.sum(axis=0) + 1e-300)
        to_state = directions.T @ predictions
        to_state /= (past @ to_state.T).std(axis=0)[:, None] + 1e-12
        self.states, self.following = past @ to_state.T, np.hstack([present, past[:, :-width]]) @ to_state.T

    def model(self, order: int) -> Core:
        states = self.states[:, :order]
        C = _regress(states, self.outputs)
        errors = self.outputs - states @ C.T
        regressors = np.column_stack([states, errors, self.drives, np.ones(len(states))])
        top = _regress(regressors, self.following[:, :order])
        S = floored(errors.T @ errors / len(errors))
        table = np.vstack([top, np.pad(C, ((0, 0), (0, top.shape[1] - order)))])
        return Core.from_table(table, S).normalised()


def _pasts(stretches: list[Stretch], lags: int) -> tuple[Matrix, Matrix]:
    """Return each row's ``[outputs, drives]``, and those of the ``lags`` rows before it."""
    presents, pasts = [], []
    for stretch in stretches:
        signals = np.hstack([bridged(stretch.outputs), stretch.drives])
        rows = np.isfinite(stretch.outputs).any(axis=1) & (np.arange(len(signals)) >= min(lags, len(signals) // 4))
        presents.append(signals[rows])
        pasts.append(lagged(signals, lags)[rows].reshape(-1, lags * signals.shape[1]))
    return np.vstack(presents), np.vstack(pasts)


def blank(order: int, columns: int, outputs: int) -> Core:
    """Return a model that predicts nothing. It is the start of last resort, since its filter cannot overflow."""
    A, C = 0.9 * np.roll(np.eye(order), 1, axis=1), np.eye(order)[np.arange(outputs) % order]
    return Core(A, np.zeros((order, columns)), C, np.zeros((order, outputs)), np.eye(outputs), np.zeros(order))


def grown(core: Core, stretches: list[Stretch], pole: float) -> Core:
    """Add a state with this ``pole``, aimed at what the model's innovations leave unexplained."""
    filtered, errors = [], []
    root = np.linalg.cholesky(core.S)
    for stretch, done in sweeps(core, stretches):
        earlier = np.pad(np.hstack([done.whitened, stretch.drives])[:-1], ((1, 0), (0, 0)))
        filtered.append(first_order_lag(earlier, pole))
        errors.append(done.whitened)
    regressors = np.vstack(filtered)
    effect = _regress(regressors, np.vstack(errors))
    direction = np.linalg.eigh(effect @ regressors.T @ regressors @ effect.T)[1][:, -1]
    direction *= np.sign(direction.sum() + 1e-300)
    source, outputs = 0.1 * direction @ effect, len(root)
    K = np.vstack([core.K, np.linalg.solve(root.T, source[:outputs])])
    B, C = np.vstack([core.B, source[outputs:]]), np.column_stack([core.C, root @ direction])
    return Core(block_diag(core.A, pole), B, C, K, core.S, np.r_[core.drift, 0.0]).normalised()


def shrunk(core: Core, stretches: list[Stretch], order: int) -> Core:
    """Reduce the model to the ``order`` states that matter most to its predictions of the log."""
    states = np.vstack([done.states for _, done in sweeps(core, stretches)])
    root = np.linalg.cholesky(states.T @ states / len(states) + _RIDGE * np.eye(core.order))
    whitened = solve_triangular(np.linalg.cholesky(core.S), core.C, lower=True)
    seen = observability(core.A - core.K @ core.C, whitened, 2 * core.order + 20).reshape(-1, core.order) @ root
    kept = np.linalg.svd(seen, full_matrices=False)[2][:order]
    kept *= np.sign(kept.sum(axis=1, keepdims=True) + 1e-300)
    return core.projected(kept @ np.linalg.inv(root), root @ kept.T).normalised()
