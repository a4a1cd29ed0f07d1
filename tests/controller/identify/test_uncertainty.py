"""What a design keeps of the model's uncertainty and of the log's noise, and that its file gives it all back."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import msmpc
from controller.identify.log_statistics import noise_sample
from controller.identify.model import ModelJacobian, Predictor
from controller.identify.predictors.propagated import Propagation
from tests.designs import innovation_model, random_model

OUTLIER = 400


def propagation(seed, parameters, horizon=6, terms=0):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, 2, 2)
    model = replace(model, drift=rng.normal(size=3))
    A, B, C, drift = (rng.normal(size=(parameters, *m.shape)) for m in (model.A, model.B, model.C, model.drift))
    jacobian = ModelJacobian(A, B, C, drift, np.zeros_like(A), np.zeros_like(drift))
    correction = rng.normal(size=(terms, horizon, 2, 2)) if terms else None
    return Propagation(model, jacobian, horizon, rng.integers(0, 3, (2, 2)), correction)


@pytest.mark.parametrize("seed", range(4))
def test_a_propagated_covariance_is_that_of_the_gain_by_finite_differences(seed):
    source, step = propagation(seed, 4, terms=2), 1e-7
    model, jacobian, last = source.model, source.jacobian, source.predictors()[-1]
    gains = []
    for i in range(4):
        moved = {name: getattr(model, name) + step * getattr(jacobian, name)[i] for name in ("A", "B", "C", "drift")}
        moved["readout"] = np.hstack([moved["A"], model.K])
        gains.append(replace(source, model=replace(model, **moved)).predictors()[-1].gain)
    gains += [source.predictors(step * term)[-1].gain for term in source.correction]
    root = np.array([(gain - last.gain).T.ravel() / step for gain in gains])
    assert last.covariance == pytest.approx(root.T @ root, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("parameters", "horizon"), [(1, 3), (5, 8), (40, 2), (40, 12), (7, 300)])
def test_a_factor_has_the_covariance_and_its_rank(parameters, horizon):
    factored, normal = propagation(1, parameters, horizon).predictors()[-1], np.array([0.6, -0.8])
    select = np.kron(np.eye(factored.gain.shape[1]), normal)
    wanted, z = select @ factored.covariance @ select.T, np.random.default_rng(0).normal(size=(200, len(select)))
    for predictor in (factored, Predictor(factored.gain, factored.covariance, factored.noise, factored.forecast)):
        root = predictor.root_along(normal)
        assert np.allclose(root.T @ root, wanted) and np.allclose(predictor.along(normal)[1], wanted)
        assert abs(len(root) - np.linalg.matrix_rank(wanted)) <= 1
        assert predictor.variance_along(normal, z) == pytest.approx(np.diag(z @ wanted @ z.T))
        assert predictor.degrees_of_freedom == np.linalg.matrix_rank(factored.covariance, hermitian=True)


def test_a_known_gain_has_a_factor_without_rows():
    source = propagation(0, 2)
    factored = replace(source, jacobian=source.jacobian.along(np.zeros((2, 1)))).predictors()[-1]
    for predictor in (factored, replace(factored, uncertainty=factored.covariance)):
        assert predictor.root_along(np.ones(2)).shape == (0, factored.gain.shape[1])
        assert predictor.degrees_of_freedom == 0


def designed(estimator, every=1):
    rng = np.random.default_rng(0)
    u, e = rng.uniform(-1, 1, 900), 0.05 * rng.normal(size=900)
    d = lfilter([1], [1, -0.9], rng.normal(size=900))
    y = lfilter([0, 1], [1, -0.8], u + 0.2 * d) + lfilter([1, -0.5], [1, -0.8], e)
    y[OUTLIER] += 2.0
    y[np.arange(900) % every == 1] = np.nan
    problem = {"data": {"period": 1}, "inputs": {"u": {}}, "disturbances": {"d": {}}, "model": {"estimator": estimator}}
    problem |= {"outputs": {"y": {"setpoint": 0, "max": 1}}, "control": {"horizon": 6}}
    return msmpc.design(problem, {"u": u, "d": d, "y": y}), e, d


def test_a_design_keeps_the_noise_of_its_log():
    design, e, d = designed("auto")
    found = design.identified
    innovations = found.sample.innovations[:, 0] * found.outputs.std
    assert innovations[OUTLIER] == pytest.approx(2.0 + e[OUTLIER], abs=0.03)
    assert np.corrcoef(innovations[:OUTLIER], e[:OUTLIER])[0, 1] > 0.97
    assert found.sample.disturbances[:, 0] == pytest.approx((d - d.mean()) / d.std(), abs=1e-5)
    assert found.disturbance_changes.diagonal() == pytest.approx(2 * (1 - 0.9 ** np.arange(6)), rel=0.25)


def test_the_sample_of_a_long_log_is_bounded_and_covers_all_of_it():
    rows = 100_000
    clock = np.column_stack([np.zeros(rows), np.arange(rows)])
    sample = noise_sample(innovation_model([[0.5]], [[0, 0]], [[1]]), clock, np.zeros((rows, 1)), inputs=1)
    kept = sample.disturbances[:, 0]
    assert len(kept) == 20_000 and np.nanmax(kept) > 0.95 * rows
    assert np.nanmax(np.abs(np.diff(kept) - 1)) == 0


@pytest.mark.parametrize(("estimator", "every"), [("ols", 1), ("propagated", 1), ("auto", 5)])
def test_the_file_gives_back_the_same_uncertainty(estimator, every, tmp_path):
    design = designed(estimator, every)[0]
    msmpc.save_design(design, tmp_path / "design.npz")
    found, loaded = design.identified, msmpc.load_design(tmp_path / "design.npz").identified
    for ours, theirs in zip(found.predictors, loaded.predictors, strict=True):
        assert np.array_equal(ours.root_along(np.ones(1)), theirs.root_along(np.ones(1)))
    assert np.array_equal(loaded.jacobian.A, found.jacobian.A)
    assert np.array_equal(loaded.sample.innovations, found.sample.innovations, equal_nan=True)
    assert np.array_equal(loaded.disturbance_changes, found.disturbance_changes)
    with np.load(tmp_path / "design.npz") as arrays:
        names = list(arrays)
    assert any("covariance" in name for name in names) == (estimator == "ols")
    assert ("correction" in names) == (estimator == "auto")
