"""What the fit tells the user, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest

from controller.identify.pipeline import identify
from protocol.errors import InputError
from scripts.studies.identification.known_plants import Plant, as_log, held, lag, light_chain, side_by_side, white


def codes(log, **settings):
    return {finding.code for finding in identify(log, **settings).findings}


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_open_loop_log_has_none(seed):
    assert not codes(lag().log(held(500, 1 + 5 * seed, seed=seed), seed))


@pytest.mark.parametrize("size", [1.0, 0.0], ids=["set-point steps", "collinear signals spoil every first guess"])
def test_feedback_with_integral_action(size):
    rng, drives, outputs, state, integral = np.random.default_rng(2), [], [], 0.0, 0.0
    for setpoint in size * held(1500, 50)[:, 0]:
        outputs.append(state + 0.05 * rng.normal())
        integral += 0.2 * (setpoint - outputs[-1])
        drives.append(integral + 1.5 * (setpoint - outputs[-1]))
        state = 0.9 * state + 0.1 * drives[-1] + 0.02 * rng.normal()
    assert "feedback" in codes(as_log(drives, outputs))


@pytest.mark.parametrize("seed", range(2))
def test_feedback_alone_is_refused(seed):
    with pytest.raises(InputError, match=r"feedback.*nothing else moved"):
        identify(lag(process=0.05).log(np.zeros(1000), seed, feedback=[[2.0]]))


def test_an_input_logged_a_row_late_is_not_called_feedback():
    log = lag(0.7).log(held(1000, 4))
    found = codes(as_log(log.drives[:-1], log.outputs[1:]))
    assert "input_in_same_row" in found and "feedback" not in found


def test_an_unstable_plant():
    plant = Plant(np.array([[1.05]]), np.array([[0.1]]), np.eye(1), 0.02, 0.03)
    found = identify(plant.log(white(1000), feedback=[[2.0]]))
    assert found.model.A.item() == pytest.approx(1.05, abs=0.01)
    assert found.estimator == "propagated"
    assert "unstable_fit" in {finding.code for finding in found.findings}


def test_a_horizon_within_the_dead_time():
    log = lag(delay=12).log(held(600, 4))
    (finding,) = identify(log, horizon=10).findings
    assert finding.code == "horizon_within_dead_time" and "12 steps" in finding.message
    assert len(identify(log).predictors) > 20


def test_a_horizon_within_an_inverse_response():
    plant = Plant(np.diag([0.9, 0.7]), np.array([[0.1], [0.3]]), np.array([[3.0, -2.0]]), 0.005, 0.03)
    assert "horizon_within_inverse_response" in codes(plant.log(held(1000, 10)), horizon=8)


def test_an_input_and_an_output_that_have_nothing_to_do_with_the_rest():
    plant = side_by_side(lag(), replace(lag(), B=np.zeros((1, 1))))
    messages = {finding.code: finding.message for finding in identify(plant.log(white(600, 2))).findings}
    assert '"u2"' in messages["no_effect"] and '"u1"' not in messages["no_effect"]
    assert '"y2"' in messages["no_response"] and '"y1"' not in messages["no_response"]


def test_an_estimator_that_does_not_suit_the_log():
    assert "estimator_invalid" in codes(light_chain().log(2 * white(600)), estimator="gls", horizon=10, order=6)
    assert "estimator_invalid" in codes(lag().log(0.3 * white(600), feedback=[[2.0]]), estimator="ols")


def test_settings_that_the_log_is_too_short_for():
    log = lag().log(white(40))
    with pytest.raises(InputError, match=r"model\.estimator"):
        identify(log, estimator="gls")
    with pytest.raises(InputError, match=r"model\.order.*at most 5"):
        identify(log, order=12)


def test_a_given_order_is_kept():
    assert len(identify(lag().log(white(300)), order=3).model.A) == 3
