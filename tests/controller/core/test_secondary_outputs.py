"""An output that is only kept within limits must not cost the tracked ones a probe for nothing."""

import numpy as np
import pytest

import msmpc
from tests.designs import design_of, innovation_model

MODEL = innovation_model(0.9 * np.eye(2), [[0.1, 0.0], [0.1, 0.1]], np.eye(2), 1e-5, 1e-4)
TABLES = {
    "inputs": {name: {"min": -20, "max": 20} for name in ("feed", "vent")},
    "outputs": {"quality": {"setpoint": 0.0}, "pressure": {"min": -3, "max": 3}},
}


@pytest.fixture(scope="module")
def design():
    return design_of(MODEL, TABLES, doubt=0.001)


def course(design, load=0.0, reading=lambda k, true: true):
    """The true outputs under a load on the feed from step 50 on, and the controller."""
    controller, rng, state, rows = msmpc.Controller(design), np.random.default_rng(0), np.zeros(2), []
    for k in range(500):
        quality, pressure = [state[0], reading(k, state[1])] + 0.01 * rng.normal(size=2)
        inputs = list(controller.step({"quality": quality, "pressure": pressure}).inputs.values())
        state = MODEL.A @ state + MODEL.B @ np.add(inputs, [load * np.clip(k / 100 - 0.5, 0, 1), 0])
        rows.append([*state, *inputs])
    return np.array(rows), controller


def test_inputs_that_cancel_a_load_are_not_held_back_for_its_sake(design):
    feed = course(design, load=10.0)[0][:, 2]
    assert np.diff(feed[60:140]).max() < 0.1 and np.ptp(feed[200:]) < 0.3


def test_its_sensor_is_still_distrusted_if_it_falls_out(design):
    _, controller = course(design, reading=lambda k, true: true if k < 50 else -5 * (1 - 0.9 ** (k - 50)))
    assert list(controller.distrusted) == ["pressure"]
