"""Several short experiments, each with a step in its first rows."""

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.identify.pipeline import identify
from controller.identify.predictors.forecast import step_responses
from msmpc.designing import as_problem, with_log

PROBLEM = {"data": {"period": 1}, "inputs": {"u": {}}, "outputs": {"y": {}}}
LAGS = [0, 0.04], np.poly([0.9, 0.6])
TRUTH = lfilter(*LAGS, np.ones(11))[1:]


def first_steps(starts, friction):
    rng, logs = np.random.default_rng(0), []
    for u, start in zip((np.r_[0, 0, [7.0] * 60], np.arange(100) * 0.08), starts, strict=True):
        for sign in 1, -1:
            y = lfilter(*LAGS, sign * np.maximum(u - friction, 0)) + start * 0.9 ** np.arange(len(u))
            logs.append({"u": sign * u, "y": y + 0.01 * rng.standard_normal(len(u))})
    return step_responses(identify(with_log(as_problem(PROBLEM), logs)[1], horizon=10, order=3))[0][:, 0, 0]


def test_the_free_starts_do_not_swallow_the_steps_of_a_plant_with_friction():
    assert first_steps((0, 0), 0.4) == pytest.approx(TRUTH, rel=0.12)


def test_experiments_that_do_not_start_from_rest_are_not_taken_to():
    assert first_steps((3, -2), 0.0) == pytest.approx(TRUTH, rel=0.12)
