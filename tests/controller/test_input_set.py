import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from controller.problem.input_set import nearest_allowed


def polytope(seed):
    rng = np.random.default_rng(seed)
    count, rows = int(rng.integers(1, 5)), int(rng.integers(1, 5))
    low, high = rng.uniform(-2, 0, count), rng.uniform(0.5, 2, count)
    return 2 * rng.normal(size=count), low, high, rng.normal(size=(rows, count)), rng.normal(size=rows)


@pytest.mark.parametrize("seed", range(60))
def test_the_nearest_allowed_input_is_that_of_a_general_solver(seed):
    point, low, high, normals, offsets = polytope(seed)
    found, bounds = nearest_allowed(point, low, high, normals, offsets), np.column_stack([low, high])
    feasible = linprog(np.zeros(len(point)), normals, offsets, bounds=bounds)
    assert (found is not None) == feasible.success
    if found is not None:
        best = minimize(
            lambda u: np.sum(((u - point) / (high - low)) ** 2),
            feasible.x,
            bounds=bounds,
            constraints={"type": "ineq", "fun": lambda u: offsets - normals @ u},
            tol=1e-13,
        )
        np.testing.assert_allclose(found, best.x, atol=1e-5)
        assert np.all((low <= found) & (found <= high))


@pytest.mark.parametrize("seed", range(30))
def test_units_do_not_matter(seed):
    point, low, high, normals, offsets = polytope(seed)
    unit = 10.0 ** np.random.default_rng(seed).choice([-3, 0, 4], len(point))
    plain = nearest_allowed(point, low, high, normals, offsets)
    scaled = nearest_allowed(point * unit, low * unit, high * unit, normals / unit, offsets)
    assert (plain is None) == (scaled is None)
    assert plain is None or scaled / unit == pytest.approx(plain, abs=1e-9)


def test_a_pinned_input_stays_and_an_unbounded_one_gives_way():
    found = nearest_allowed(np.zeros(2), np.array([1, -np.inf]), np.array([1, np.inf]), np.ones((1, 2)), -np.ones(1))
    assert found == pytest.approx([1, -2])
