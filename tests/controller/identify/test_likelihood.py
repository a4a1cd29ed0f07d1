"""The filter and the likelihood against one dense Gaussian over the whole log."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from controller.identify.model import Model
from controller.identify.surrogate.kalman import Stretch, filter_log, hold_missing, spans, start_covariance
from controller.identify.surrogate.likelihood import Core, cost, free_entries, sensitivities, slope, smooth, sweeps

ROWS = 40


def example(seed, order=3, missing=0.15):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((order, order))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    K, B, C = 0.2 * rng.standard_normal((order, 2)), rng.standard_normal((order, 1)), rng.standard_normal((2, order))
    core = Core(A, B, C, K, np.array([[0.5, 0.1], [0.1, 0.3]]), rng.standard_normal(order)).normalised()
    outputs = np.where(rng.random((ROWS, 2)) < missing, np.nan, rng.standard_normal((ROWS, 2)))
    hold_variance = 0.3 * (rng.random((ROWS, 1)) < missing)
    return core, Stretch(rng.standard_normal((ROWS, 1)), hold_variance, outputs)


def dense(core, stretch):
    """Mean and covariance of all outputs, row after row, from the start, the innovations and the drives' errors."""
    order = core.order
    sources = block_diag(start_covariance(core), *[core.S] * ROWS, np.diag(stretch.hold_variance[:, 0]))
    pick = np.eye(len(sources))
    mean, state, means, rows = np.zeros(order), pick[:order], [], []
    for t in range(ROWS):
        innovation = pick[order + 2 * t : order + 2 * t + 2]
        means.append(core.C @ mean)
        rows.append(core.C @ state + innovation)
        mean = core.A @ mean + core.B @ stretch.drives[t] + core.drift
        state = core.A @ state + core.K @ innovation + core.B @ pick[[order + 2 * ROWS + t]]
    return np.concatenate(means), np.vstack(rows) @ sources @ np.vstack(rows).T


@pytest.mark.parametrize(("seed", "order", "missing"), [(0, 3, 0.0), (1, 3, 0.15), (2, 1, 0.4), (3, 6, 0.15)])
def test_cost_is_the_gaussian_likelihood(seed, order, missing):
    core, stretch = example(seed, order, missing)
    mean, covariance = dense(core, stretch)
    seen = np.isfinite(stretch.outputs.ravel())
    error, covariance = (stretch.outputs.ravel() - mean)[seen], covariance[np.ix_(seen, seen)]
    expected = error @ np.linalg.solve(covariance, error) + np.linalg.slogdet(covariance)[1]
    assert cost(core, [stretch]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_gradient_matches_differences(seed):
    core, stretch = example(seed)
    free = free_entries(core)

    def moved(entry, by):
        table = core.table()
        table[entry] += by
        return cost(Core.from_table(table, core.S), [stretch])

    differences = [(moved(entry, 1e-6) - moved(entry, -1e-6)) / 2e-6 for entry in zip(*free, strict=True)]
    assert slope(core, [stretch], free).gradient == pytest.approx(differences, rel=1e-3, abs=1e-2)


def test_the_information_of_many_outputs_is_that_of_all_their_sensitivities():
    rng, (order, outputs, rows) = np.random.default_rng(0), (5, 22, 120)
    A, B, C, K = (0.1 * rng.normal(size=s) for s in [(order, order), (order, 2), (outputs, order), (order, outputs)])
    core, readings = Core(A, B, C, K, np.eye(outputs) + 0.5, np.ones(order)), rng.normal(size=(rows, outputs))
    readings[50:60, ::3] = np.nan
    stretches, free = [Stretch(rng.normal(size=(rows, 2)), np.zeros((rows, 2)), readings)], free_entries(core)
    ((stretch, done),) = sweeps(core, stretches)
    ((_, whitened, _),) = sensitivities(core, done, smooth(core, stretch, done).signals, free)
    expected = np.tensordot(whitened, whitened, ((0, 1), (0, 1)))
    assert len(expected) > 200
    np.testing.assert_allclose(slope(core, stretches, free).information, expected, atol=1e-8)


def test_cost_does_not_depend_on_the_basis():
    core, stretch = example(4)
    basis = np.random.default_rng(0).standard_normal((3, 3)) + 2 * np.eye(3)
    assert cost(core.projected(basis, np.linalg.inv(basis)), [stretch]) == pytest.approx(cost(core, [stretch]))


def test_an_overflowing_model_costs_infinity_in_silence(capfd):
    core, stretch = example(5)
    assert cost(Core(1e30 * core.A, core.B, core.C, core.K, core.S, core.drift), [stretch]) == np.inf
    assert capfd.readouterr() == ("", "")


def test_the_filter_gives_the_conditional_mean_and_variance_of_the_next_output():
    core, stretch = example(6)
    stretch = Stretch(stretch.drives, 0 * stretch.hold_variance, stretch.outputs)
    model = Model(core.A, core.B, core.C, core.K, core.S, core.drift, np.hstack([core.A, core.K]))
    filtered = filter_log(model, stretch.drives, stretch.outputs, watch=core.C)
    mean, covariance = dense(core, stretch)
    readings = stretch.outputs.ravel()
    for t in (0, 3, 17, ROWS - 2):
        past, following = np.flatnonzero(np.isfinite(readings[: 2 * t + 2])), [2 * t + 2, 2 * t + 3]
        cross = covariance[np.ix_(past, following)]
        weights = np.linalg.solve(covariance[np.ix_(past, past)], cross).T
        predicted = core.C @ (filtered.x[t] + core.B @ stretch.drives[t] + core.drift)
        assert predicted == pytest.approx(mean[following] + weights @ (readings - mean)[past], abs=1e-3)
        variance = np.diag(covariance[np.ix_(following, following)] - weights @ cross)
        assert filtered.watched[t] + np.diag(core.S) == pytest.approx(variance, rel=1e-3)


def test_a_missing_drive_is_held_with_growing_doubt():
    held, hold_variance = hold_missing(np.array([[0.0], [0.1], [0.2], [np.nan], [np.nan], [0.5], [0.6]]))
    assert held[3:5, 0].tolist() == [0.2, 0.2]
    assert hold_variance[2, 0] == hold_variance[5, 0] == 0 < hold_variance[3, 0] < hold_variance[4, 0]


def test_nothing_carries_over_a_long_gap():
    signal = np.ones((100, 1))
    signal[20:23] = signal[50:70] = np.nan
    (first, _), (second, stop) = spans(signal, signal)
    assert (first, second, stop) == (0, 70, 100)
