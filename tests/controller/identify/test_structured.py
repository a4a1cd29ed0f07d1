"""The surrogate of given form: is it the likelihood's maximum, and is its covariance honest?"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, signal

from controller.data.log import Log
from controller.identify.given.known import LinearModel, innovation_form
from controller.identify.given.structured import fit_structure, identify_structured
from protocol.errors import InputError

POLE, GAIN, PROCESS, SENSOR = 0.8, 0.5, 0.04, 0.09
GUESS = np.array([0.0, 0.1])


def form(parameters):
    one = np.eye(1)
    return LinearModel(parameters[0] * one, parameters[1] * one, one, one, one)


def as_log(drives, outputs, disturbances=()):
    return Log(1.0, drives.reshape(len(drives), -1), outputs.reshape(len(drives), -1), ("u",), disturbances, ("y",))


def logged(rows, seed=0):
    u, w, v = np.random.default_rng(seed).normal(size=(3, rows))
    return as_log(u, signal.lfilter([0, 1], [1, -POLE], GAIN * u + np.sqrt(PROCESS) * w) + np.sqrt(SENSOR) * v)


def test_the_fit_is_the_maximum_of_a_textbook_likelihood():
    log = logged(300)

    def cost(values):
        pole, gain, process, sensor = *values[:2], *np.exp(values[2:])
        mean, variance, total = 0.0, 1e6, 0.0
        for t, (u, y) in enumerate(zip(log.drives[:, 0].tolist(), log.outputs[:, 0].tolist(), strict=True)):
            spread = variance + sensor
            total += (t > 0) * (np.log(spread) + (y - mean) ** 2 / spread)
            mean = pole * (mean + variance / spread * (y - mean)) + gain * u
            variance = pole**2 * variance * sensor / spread + process
        return total

    best = optimize.minimize(cost, [POLE, GAIN, np.log(PROCESS), np.log(SENSOR)]).x
    fit = fit_structure(log, form, GUESS)
    plant = fit.plant
    found = np.ravel([plant.A, plant.B, np.log(plant.process_noise), np.log(plant.sensor_noise)])
    assert np.all(np.abs(found - best) < 0.2 * np.sqrt(np.diag(fit.covariance)))


def test_every_estimators_covariance_matches_its_error():
    horizon, statistics = 3, {"gls": [], "ols": [], "propagated": []}
    for seed in range(80):
        log = logged(400, seed)
        fit = fit_structure(log, form, np.array([POLE, GAIN]))
        impulses = GAIN * POLE ** np.arange(horizon)[::-1] * fit.drives.std
        truth = np.r_[0.0, POLE**horizon, impulses] / fit.outputs.std
        for estimator, values in statistics.items():
            identified = identify_structured(fit, log, horizon, estimator)
            assert not identified.findings
            last = identified.predictors[-1]
            error, rank = last.gain[0] - truth, 2 if estimator == "propagated" else 1 + horizon
            values.append(error @ np.linalg.pinv(last.covariance, rcond=1e-9) @ error / rank)
    for values in statistics.values():
        assert 0.7 < np.mean(values) < 1.4


def test_a_neighbours_gain_gives_the_filter_to_second_order():
    plant = LinearModel(np.array([[0.9, 0.5], [-0.3, 0.7]]), np.ones((2, 1)), np.eye(1, 2), np.eye(2), np.eye(1))
    moved = replace(plant, A=plant.A + 1e-4, sensor_noise=1.0001 * plant.sensor_noise)
    before, after = innovation_form(plant), innovation_form(moved)
    assert np.abs(innovation_form(moved, before).K - after.K).max() < 1e-3 * np.abs(after.K - before.K).max()


def test_gaps_and_missing_readings_are_bridged():
    log = logged(2000)
    log.outputs[::7], log.outputs[900:950], log.drives[900:950] = np.nan, np.nan, np.nan
    plant = fit_structure(log, form, GUESS).plant
    assert np.ravel([plant.A, plant.B]) == pytest.approx([POLE, GAIN], abs=0.03)


def test_a_disturbance_adds_the_error_of_holding_it():
    u, d, v = np.random.default_rng(0).normal(size=(3, 1000))
    log = as_log(np.column_stack([u, d]), signal.lfilter([0, 1], [1, -POLE], u + d) + 0.1 * v, ("d",))
    fit = fit_structure(log, lambda p: replace(form(p), B=p[None, 1:]), np.array([0.5, 0.5, 0.5]))
    first, second = identify_structured(fit, log, 2, "auto").predictors
    assert first.forecast == 0
    assert second.forecast[0, 0] * fit.outputs.std[0] ** 2 == pytest.approx(2.0, rel=0.15)


def test_a_direct_estimator_is_warned_of_a_log_under_feedback():
    rng, rows, state = np.random.default_rng(0), [], 0.0
    for _ in range(600):
        y = state + 0.3 * rng.normal()
        u = 0.3 * rng.normal() - y
        rows.append((u, y))
        state = POLE * state + GAIN * u + 0.2 * rng.normal()
    closed, opened = as_log(*np.transpose(rows)), logged(600)

    def codes(log, estimator):
        return [f.code for f in identify_structured(fit_structure(log, form, GUESS), log, 3, estimator).findings]

    assert (codes(closed, "ols"), codes(closed, "auto"), codes(opened, "gls")) == (["estimator_invalid"], [], [])


@pytest.mark.parametrize("fault", ["offset", "delay"])
def test_a_form_that_the_log_contradicts_is_warned_of(fault):
    log = logged(1000)
    log = replace(log, outputs=log.outputs + 3 if fault == "offset" else np.roll(log.outputs, 1))
    (finding,) = identify_structured(fit_structure(log, form, GUESS), log, 3, "auto").findings
    assert finding.code == "structure_misfit"
    assert "earlier rows predict" in finding.message


def test_a_sensor_that_is_noisier_than_the_form_allows_is_named():
    log = logged(1000)
    noise = np.random.default_rng(1).normal(size=(1000, 1))
    log = replace(log, outputs=np.hstack([log.outputs, noise]), output_names=("y", "other"))
    fit = fit_structure(log, lambda p: replace(form(p), C=np.eye(2, 1), sensor_noise=np.diag([100.0, 1])), GUESS)
    assert any(
        '"other": its one-step errors have' in f.message for f in identify_structured(fit, log, 3, "auto").findings
    )


def test_a_parameter_that_the_log_cannot_tell_is_named():
    with pytest.raises(InputError, match=r"does not determine parameters\[1\] and parameters\[2\]"):
        fit_structure(logged(200), lambda p: form([p[0], p[1] + p[2]]), np.array([0.1, 0.1, 0.1]))


def test_a_log_without_noise_is_refused():
    u = np.random.default_rng(0).normal(size=200)
    with pytest.raises(InputError, match="no noise to fit"):
        fit_structure(as_log(u, signal.lfilter([0, GAIN], [1, -POLE], u)), form, GUESS)


def test_too_short_a_log_is_refused():
    with pytest.raises(InputError, match="too few for 2 parameters"):
        fit_structure(logged(8), form, GUESS)
    log = logged(30)
    with pytest.raises(InputError, match="gls needs 22 for this horizon"):
        identify_structured(fit_structure(log, form, GUESS), log, 20, "gls")
