"""Past forecasts lie in half the room that they once took, and are still compared with the right readings."""

import numpy as np
import pytest

from controller.core.stepper import Stepper
from tests.designs import design_of, innovation_model


def run(stepper, forecasts):
    """Give one forecast a step. Its first entries are the disturbances' readings."""
    for v, w in forecasts.tolist():
        stepper.set_parameter("v", "forecast", v)
        stepper.set_parameter("w", "forecast", w)
        stepper.feedback({"y": 0.0, "v": v[0], "w": w[0]}, {"u": 0.0})
        stepper.prepare()
    return stepper.engine.state["memory"]["forecast"]


@pytest.mark.parametrize("horizon", [2, 7, 8])
def test_each_lead_learns_its_own_error_also_across_an_earlier_releases_snapshot(horizon):
    tables = {"inputs": {"u": {"min": -1, "max": 1}}, "outputs": {"y": {"setpoint": 0.0}}}
    tables |= {"disturbances": {"v": {}, "w": {}}, "control": {"horizon": horizon}}
    design = design_of(innovation_model([[0.8]], [[0.2, 0.1, 0.1]], [[1.0]]), tables)
    forecasts, stored_at = np.random.default_rng(0).uniform(-0.5, 0.5, (30, 2, horizon)), 19
    first, second, full = Stepper(design), Stepper(design), np.zeros((2, horizon, horizon))
    issued = run(first, forecasts[:stored_at])["issued"].astype("<f8").tobytes()
    for step in range(stored_at):
        full[:, step % horizon, 1:] = forecasts[step, :, 1:]
    assert first.snapshot().count(issued) == 1
    second.restore(first.snapshot().replace(issued, full.astype("<f8").tobytes()))
    errors = [forecasts[k:, :, 0] - forecasts[:-k, :, k] for k in range(1, horizon)]
    means = np.transpose([error.sum(axis=0) / (len(error) + 4) for error in errors])  # the prior counts for 4 readings
    for stepper in (first, second):
        assert run(stepper, forecasts[stored_at:])["mean"][:, 1:] == pytest.approx(means)
