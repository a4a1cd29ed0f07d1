import numpy as np
import pytest
from scipy import optimize, stats

from controller.tighten import quadratic
from controller.tighten.quadratic import SquaredNorm, maximum, quantile, quantile_by_inversion, quantile_by_sampling


def random_norm(rng, decades):
    size = rng.integers(1, 9)
    centre = rng.normal(size=size) * 10 ** rng.uniform(-decades, decades, size) * (rng.random(size) < 0.8)
    variances = 10 ** rng.uniform(-2 * decades, 2 * decades, size) * (rng.random(size) < 0.8)
    variances[0] += 10 ** (-2 * decades)
    return SquaredNorm(centre, variances)


@pytest.mark.parametrize("level", [0.55, 0.9, 0.975, 0.9999])
@pytest.mark.parametrize("degrees", [1, 2, 7, 60])
@pytest.mark.parametrize("shift", [0.0, 0.3, 50.0, 1e5])
def test_equal_variances_give_the_noncentral_chi_squared(level, degrees, shift):
    norm = SquaredNorm(np.full(degrees, np.sqrt(3 * shift / degrees)), np.full(degrees, 3.0))
    assert quantile_by_inversion(norm, level) == pytest.approx(3 * stats.ncx2.ppf(level, degrees, shift), rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_inversion_agrees_with_sampling(seed):
    rng = np.random.default_rng(seed)
    mean, root = rng.normal(size=5) * rng.uniform(0, 4), rng.normal(size=(5, 1 + seed % 5))
    value = quantile_by_inversion(SquaredNorm.of(mean, root @ root.T), 0.975)
    draws = mean + rng.normal(size=(100_000, root.shape[1])) @ root.T
    assert np.mean(np.sum(draws**2, axis=1) <= value) == pytest.approx(0.975, abs=0.002)


def test_inversion_copes_with_any_scales():
    rng = np.random.default_rng(0)
    for _ in range(300):
        norm, level = random_norm(rng, decades=4), rng.uniform(0.55, 0.99)
        value = quantile_by_inversion(norm, level)
        assert value == pytest.approx(quantile_by_sampling(norm, level, 5000), abs=0.4 * norm.deviation)


def test_sampling_takes_over_where_inversion_fails(monkeypatch):
    central = SquaredNorm(np.zeros(3), np.ones(3))
    monkeypatch.setattr(quadratic, "TAIL_TOLERANCE", -1.0)
    assert quantile_by_inversion(central, 0.9) is None
    assert quantile(central, 0.9) == pytest.approx(stats.chi2.ppf(0.9, 3), rel=0.01)


def test_a_level_below_the_centre_is_sampled():
    norm = SquaredNorm(np.array([5.0]), np.ones(1))
    assert quantile_by_inversion(norm, 0.1) is None
    assert quantile(norm, 0.1) == pytest.approx(stats.ncx2.ppf(0.1, 1, 25), rel=0.01)


def test_a_certain_vector_has_one_value():
    norm = SquaredNorm(np.array([3.0, 4.0]), np.zeros(2))
    assert quantile(norm, 0.9) == maximum(norm, 2.0) == 25


@pytest.mark.parametrize("seed", range(15))
def test_maximum_agrees_with_a_search_on_the_sphere(seed):
    rng = np.random.default_rng(seed)
    norm, radius = random_norm(rng, decades=0.5), rng.uniform(0.5, 10)

    def negative(direction):
        return -np.sum((norm.centre + np.sqrt(norm.variances) * radius * direction / np.linalg.norm(direction)) ** 2)

    found = max(-optimize.minimize(negative, start).fun for start in rng.normal(size=(6, len(norm.centre))))
    assert maximum(norm, radius) == pytest.approx(found, rel=1e-6)


def test_maximum_when_the_centre_has_no_part_along_the_longest_axis():
    # On the unit circle 4 (1 - b^2) + (1 + b)^2 peaks at b = 1/3.
    assert maximum(SquaredNorm(np.array([0.0, 1.0]), np.array([4.0, 1.0])), 1.0) == pytest.approx(16 / 3)
