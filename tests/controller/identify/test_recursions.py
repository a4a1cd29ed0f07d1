"""The compiled recursions, beside the textbook's formulae in NumPy, at sizes on both sides of the switch to BLAS."""

import numpy as np
import pytest

from controller.identify.nonlinear import kernels as scheduled
from controller.identify.surrogate import kernels

ROWS = 12
sizes = pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 3), (4, 1), (5, 2), (9, 6)])


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-10)


@sizes
def test_the_riccati_recursion_is_the_kalman_filters_with_missing_readings_and_drives(n, p):
    rng = np.random.default_rng(n)
    A, B, C, K, G, H = (0.3 * rng.normal(size=shape) for shape in [(n, n), (n, 2), (p, n), (n, p), (p, p), (n, n)])
    S, P = G @ G.T + np.eye(p), H @ H.T
    seen, variance = rng.random((ROWS, p)) < 0.7, np.maximum(rng.normal(size=(ROWS, 2)), 0)
    slot, excess = np.empty(ROWS, np.int64), np.zeros((ROWS + 2, n, n))
    gain, root = np.empty((ROWS + 1, n, p)), np.empty((ROWS + 1, p, p))
    excess[1] = P
    used = kernels.riccati(A, B, C, K, S, seen, variance, np.zeros(ROWS, bool), 0.0, slot, excess, gain, root)
    assert used == ROWS + 1 and slot.tolist() == list(range(1, used))
    for t, mask in enumerate(seen):
        F, precision = C @ P @ C.T + S, np.zeros((p, p))
        precision[np.ix_(mask, mask)] = np.linalg.inv(F[np.ix_(mask, mask)])
        L = (A @ P @ C.T + K @ S) @ precision
        P = A @ P @ A.T + K @ S @ K.T - L @ F @ L.T + B * variance[t] @ B.T
        close(root[t + 1].T @ root[t + 1], precision), close(gain[t + 1], L), close(excess[t + 2], P)


@sizes
def test_the_linear_recursions(n, p):
    rng, count = np.random.default_rng(n), 3 * n
    transitions, slot = 0.3 * rng.normal(size=(ROWS, n, n)), rng.integers(3, size=ROWS)
    linked = rng.random(ROWS) < 0.7
    given = [rng.normal(size=shape) for shape in [(ROWS + 1, n), (ROWS + 1, n, count), (ROWS, n, n)]]
    states, derivatives, information = (values.copy() for values in given)
    kernels.propagate_states(transitions, slot, states)
    scheduled.propagate_derivatives(transitions, derivatives)
    kernels.accumulate_information(transitions, linked, information)
    close(states[1:], given[0][1:] + np.einsum("tij,tj->ti", transitions[slot], states[:-1]))
    vectors, wide = rng.normal(size=(ROWS, p)), rng.normal(size=(3, p, n)).mT
    close(kernels.per_row(wide, slot, vectors), np.einsum("tij,tj->ti", wide[slot], vectors))
    close(derivatives[1:], given[1][1:] + transitions @ derivatives[:-1])
    carried = transitions[:-1].mT @ information[1:] @ transitions[:-1]
    close(information[:-1], given[2][:-1] + linked[:-1, None, None] * carried)

    A, C, gain, root = transitions[0], rng.normal(size=(p, n)), rng.normal(size=(3, n, p)), rng.normal(size=(3, p, p))
    signals, row, column = rng.normal(size=(ROWS, 4)), rng.integers(n + p, size=count), rng.integers(4, size=count)
    whitened, moved = np.empty((ROWS, p, count)), given[1].copy()
    kernels.propagate_sensitivities(A, C, 0.1 * gain, root, slot, signals, row, column, whitened, moved)
    stacked = np.vstack([A, C]) @ moved[:-1] + np.eye(n + p)[:, row] * signals[:, None, column]
    close(whitened, root[slot] @ stacked[:, n:])
    close(moved[1:], stacked[:, :n] - 0.1 * gain[slot] @ stacked[:, n:])


@sizes
@pytest.mark.parametrize("watched", [0, 1])
def test_a_scheduled_model_filters_and_predicts_with_interpolated_tables(n, p, watched):
    rng, knots, points = np.random.default_rng(n), np.array([-1.0, 0.0, 0.3, 1.0]), np.array([-50.0, 0.0, 50.0])
    tables, C = 0.1 * rng.normal(size=(4, n, n + p + 2)), rng.normal(size=(p, n))
    blend = scheduled.Blend(knots, tables, C, rng.normal(size=(watched, n)), points * [1, 1, 3], points)
    given, outputs, signals = rng.normal(size=ROWS), rng.normal(size=(ROWS, p)), rng.normal(size=(ROWS, n + p + 2))
    outputs[rng.random(outputs.shape) < 0.3] = np.nan

    def following(row, t):
        where = np.interp(blend.watch[0] @ row[:n], blend.model, blend.user) if watched else given[t]
        return np.apply_along_axis(lambda values: np.interp(where, knots, values), 0, tables) @ row

    scheduled.steady_filter(blend, given, outputs, signals)
    close(signals[:, n : n + p], np.nan_to_num(outputs - signals[:, :n] @ C.T))
    close(signals[1:, :n], [following(row, t) for t, row in enumerate(signals[:-1])])
    predicted = np.full((1, ROWS, p), np.nan)
    scheduled.run_ahead(blend, given, signals, 2, C, predicted)
    blind = np.hstack([signals[:, :n], np.zeros((ROWS, p)), signals[:, n + p :]])
    close(predicted[0, 2:], [C @ following(blind[t], t) for t in range(1, ROWS - 1)])
    assert np.isnan(predicted[0, :2]).all()


@pytest.mark.parametrize(
    ("slot", "values"),
    [
        ([0, 1], np.zeros((3, 2))),
        ([0, -1], np.zeros((3, 2))),
        ([0, 0], np.zeros((2, 2))),
        ([0, 0], np.zeros((3, 3))),
        ([0, 0], np.zeros((3, 2), np.float32)),
        ([0, 0], np.zeros((2, 3)).T),
    ],
)
def test_an_array_that_c_would_overrun_or_misread_is_refused(slot, values):
    with pytest.raises((ValueError, TypeError, IndexError)):
        kernels.propagate_states(np.eye(2)[None], np.array(slot), values)
