import numpy as np
import pytest
from scipy.signal import lfilter

from controller.assess.excursions import excursions, noise_level

NOISE = np.random.default_rng(0).normal(size=5000)


def test_the_noise_level_is_the_standard_deviation_whatever_else_happens():
    slow = lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], NOISE)
    stepping = NOISE + 500 * (np.arange(5000) // 1000)
    gappy = np.where(np.arange(5000) % 7, NOISE, np.nan)
    assert [noise_level(values, 20) for values in (NOISE, slow, stepping, gappy)] == pytest.approx([1] * 4, rel=0.1)


def test_a_limit_cycle_is_not_noise_and_a_coarse_sensor_is():
    assert noise_level(100 * np.sin(np.arange(5000) / 15) + 0.1 * NOISE, 20) < 2
    assert noise_level(np.round(0.2 * NOISE), 20) == pytest.approx(12**-0.5)


def test_an_inherited_excursion_counts_only_as_far_as_it_grows():
    beyond = np.array([np.nan, 5, 7, 3, -1, 2, np.nan, 4, 4, 1])
    inherited = np.isin(np.arange(10), [0, 8])
    assert excursions(beyond, inherited) == pytest.approx([np.nan, 0, 2, 0, 0, 2, np.nan, 4, 0, 0], nan_ok=True)
    assert excursions(np.array([3.0, 1.0]), np.zeros(2, bool)) == pytest.approx([3, 1])
