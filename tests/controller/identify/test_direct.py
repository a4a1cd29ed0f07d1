"""The banded estimators against the textbook's dense formulas."""

import numpy as np
import pytest

from controller.identify.model import Model
from controller.identify.predictors import direct
from controller.identify.predictors.direct import Regression, gls_predictors, moving_average_radius, ols_predictors
from controller.identify.surrogate.kalman import filter_log

HORIZON = 4
A, K = np.array([[0.8, 0.1], [0.0, 0.6]]), np.array([[0.3, 0.0], [0.1, 0.2]])
B, C, S = np.array([[1.0], [0.5]]), np.array([[1.0, 0.0], [0.4, 1.0]]), np.array([[0.04, 0.01], [0.01, 0.09]])
MODEL = Model(A, B, C, K, S, np.zeros(2), np.hstack([A, K]))


def regression(rows=150):
    rng = np.random.default_rng(0)
    drives, outputs = rng.standard_normal((rows, 1)), rng.multivariate_normal(np.zeros(2), S, rows)
    state = np.zeros(2)
    for t in range(rows):
        outputs[t], state = C @ state + outputs[t], A @ state + B @ drives[t] + K @ outputs[t]
    outputs[60, 0] = drives[100] = np.nan
    return Regression.of(filter_log(MODEL, drives, outputs), drives, outputs, HORIZON)


def dense_problem(data, step):
    """The stacked regressors, targets and error covariance."""
    rows = len(data.outputs)
    response = [np.eye(2), *(C @ np.linalg.matrix_power(A, i) @ K for i in range(step - 1))]
    errors = np.zeros((len(data.origins), 2, rows, 2))
    for number, t in enumerate(data.origins):
        for i in range(step):
            errors[number, :, t + step - i] = response[i]
    errors = errors.reshape(-1, 2 * rows)
    z = np.array([[1, *data.x[t], *data.drives[t : t + step, 0]] for t in data.origins])
    return (
        np.kron(z, np.eye(2)),
        data.outputs[data.origins + step].ravel(),
        errors @ np.kron(np.eye(rows), S) @ errors.T,
    )


@pytest.mark.parametrize("step", [1, 2, HORIZON])
def test_gls(step):
    data = regression()
    X, y, errors = dense_problem(data, step)
    covariance = np.linalg.inv(X.T @ np.linalg.solve(errors, X))
    predictor = gls_predictors(MODEL, data, np.zeros((len(MODEL.C), MODEL.B.shape[1]), int))[step - 1]
    assert predictor.gain.T.ravel() == pytest.approx(covariance @ X.T @ np.linalg.solve(errors, y), abs=1e-7)
    assert predictor.covariance == pytest.approx(covariance, abs=1e-9)
    assert predictor.noise == pytest.approx(errors[:2, :2])


@pytest.mark.parametrize("block", [4_000_000, 200])
@pytest.mark.parametrize("step", [1, 2, HORIZON])
def test_ols_has_the_sandwich_covariance(step, block, monkeypatch):
    monkeypatch.setattr(direct, "_BLOCK", block)
    data = regression()
    X, y, errors = dense_problem(data, step)
    predictor = ols_predictors(MODEL, data, np.zeros((len(MODEL.C), MODEL.B.shape[1]), int))[step - 1]
    assert predictor.gain.T.ravel() == pytest.approx(np.linalg.pinv(X) @ y, abs=1e-7)
    assert predictor.covariance == pytest.approx(np.linalg.pinv(X) @ errors @ np.linalg.pinv(X).T, abs=1e-9)


def test_no_window_spans_a_missing_value():
    assert not {*range(60 - HORIZON, 61), *range(101 - HORIZON, 101)} & set(regression().origins.tolist())


def test_the_radius_is_the_largest_root_of_the_moving_average():
    one = np.ones((1, 1))
    model = Model(0.9 * one, one, one, 1.5 * one, one, np.zeros(1), np.array([[0.9, 1.5]]))
    assert moving_average_radius(model, 4) == pytest.approx(np.abs(np.roots([1, 1.5, 1.35, 1.215])).max())
