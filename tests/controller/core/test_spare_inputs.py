"""What inputs do when the set-points leave them a choice."""

import numpy as np
import pytest

import msmpc
from tests.designs import design_of, innovation_model

UNIT = {"min": -1, "max": 1}


def lag_design(inputs, gains, moves, setpoint=0.0):
    """From the log of a lag with these gains."""
    rng, state, readings = np.random.default_rng(0), 0.0, []
    for row in moves:
        readings.append(state + 0.02 * rng.normal())
        state += 0.1 * (row @ gains - state) + 0.005 * rng.normal()
    problem = {"data": {"period": 1}, "inputs": inputs, "outputs": {"y": {"setpoint": setpoint}}}
    return msmpc.design(
        problem | {"model": {"nonlinear": False}}, dict(zip(inputs, moves.T, strict=True)) | {"y": readings}
    )


def settled(design, gains, setpoints):
    """The output and the inputs at the end of each set-point's 200 steps."""
    controller, state, ends = msmpc.Controller(design), 0.0, []
    for setpoint in setpoints:
        for _ in range(200):
            inputs = list(controller.step({"y": state}, setpoints={"y": setpoint}).inputs.values())
            state += 0.1 * (np.dot(inputs, gains) - state)
        ends.append([state, *inputs])
    return np.array(ends)


def test_a_heater_and_a_cooler_do_not_work_against_each_other():
    demand, gains = np.random.default_rng(1).uniform(-1, 1, 60).repeat(10), [2.0, -1.5]
    inputs = {name: {"min": 0, "max": 1} for name in ("heat", "cool")}
    design = lag_design(inputs, gains, np.c_[demand, -demand].clip(min=0))
    expected = np.array([[1, 0.5, 0], [-0.75, 0, 0.5], [0, 0, 0]])
    assert settled(design, gains, expected[:, 0]) == pytest.approx(expected, abs=0.02)


def test_an_input_with_no_real_effect_stays_put_while_the_other_saturates():
    moves, gains = np.random.default_rng(1).uniform(-1, 1, (60, 2)).repeat(10, axis=0), [1.0, 0.0]
    ((_, useful, idle),) = settled(lag_design({"useful": UNIT, "idle": UNIT}, gains, moves), gains, [2.0])
    assert useful == pytest.approx(1) and abs(idle) < 0.1


@pytest.mark.parametrize("price", [0.1, 10.0])
def test_a_price_uses_the_spare_input_and_leaves_the_set_point_alone(price):
    tables = {"inputs": {"dear": UNIT | {"price": price}, "free": UNIT}, "outputs": {"y": {"setpoint": 0.0}}}
    design = design_of(innovation_model([[0.9]], [[0.1, 0.1]], [[1.0]], 1e-4, 1e-4), tables, doubt=0.001)
    assert settled(design, [1.0, 1.0], [0.5, 0.5])[-1] == pytest.approx([0.5, -0.5, 1.0], abs=0.01)
