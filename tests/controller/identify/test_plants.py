"""Whole identifications of plants whose truth is known."""

import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.arrays import spectral_radius
from controller.identify.pipeline import identify
from controller.identify.predictors.forecast import forecast, step_responses
from controller.identify.surrogate.kalman import Stretch
from controller.identify.surrogate.likelihood import Core
from controller.identify.surrogate.restrictions import with_restrictions
from scripts.studies.identification.known_plants import (
    Plant,
    as_log,
    chain,
    held,
    lag,
    light_chain,
    random_plant,
    side_by_side,
    white,
)
from scripts.studies.plants.case import Case


def step_error(identified, plant):
    """The largest error of the step responses, as a share of the largest response."""
    truth = plant.steps(len(identified.predictors))
    return np.abs(step_responses(identified)[0] - truth).max() / np.abs(truth).max()


def steady_gain(identified):
    model = identified.model
    gain = model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)
    return gain * identified.outputs.std[:, None] / identified.drives.std


def codes(identified):
    return {finding.code for finding in identified.findings}


def test_the_papers_chain():
    found = identify(chain().log(2 * white(1000)))
    assert (found.estimator, len(found.predictors), found.findings) == ("gls", 20, ())
    assert len(found.model.readout) <= 6
    assert step_error(found, chain()) < 0.03
    assert steady_gain(found).ravel() == pytest.approx([0.1, 0.2, 0.3], abs=0.01)
    assert (found.checks.widening == 1).all()
    assert found.checks.coverage.mean() == pytest.approx(0.9, abs=0.02)


def test_an_unstable_mode_that_no_drive_moves_is_mirrored():
    drives, noise = np.random.default_rng(0).normal(size=(2, 500, 1))
    outputs = lfilter([0, 1], [1, -0.5], drives, 0) + lfilter([1, -0.3], [1, -0.5], noise, 0)
    core = Core(np.diag([0.5, 2.0]), np.eye(2, 1), np.ones((1, 2)), np.array([[0], [1.7]]), np.eye(1), np.zeros(2))
    restricted, _ = with_restrictions(core, [Stretch(drives, 0 * drives, outputs)])
    assert spectral_radius(restricted.A) == pytest.approx(0.5, abs=0.05)


def test_a_moving_average_that_is_not_invertible_rules_out_gls():
    found = identify(light_chain().log(2 * white(1000)))
    assert (found.estimator, len(found.model.A)) == ("ols", 6)
    assert "invertible" in found.reason


@pytest.mark.parametrize("estimator", ["gls", "ols", "propagated"])
def test_a_dead_time_has_no_gain_and_no_variance(estimator):
    plant = lag(delay=5)
    found = identify(plant.log(held(1000, 3)), estimator=estimator)
    mean, deviation = step_responses(found)
    assert (found.estimator, found.delays.item()) == (estimator, 5)
    assert not mean[:5].any() and not deviation[:5].any() and deviation[5:].all()
    assert step_error(found, plant) < 0.05


def test_each_input_has_its_own_dead_time():
    plant = side_by_side(lag(delay=2), lag(0.8, delay=9))
    found = identify(plant.log(held(1000, 5, inputs=2)))
    assert found.delays.diagonal().tolist() == [2, 9]
    assert step_error(found, plant) < 0.05


def test_an_operating_point_a_negative_gain_and_a_start_away_from_rest():
    drives = 50 + 10 * held(500, 10)
    outputs = lfilter([0, -0.2], [1, -0.9], drives - 50, axis=0) + 300 + 40 * 0.9 ** np.arange(500)[:, None]
    log = as_log(drives, outputs + 0.2 * white(500, seed=1))
    found = identify(log)
    assert (len(found.model.A), steady_gain(found).item()) == (1, pytest.approx(-2, rel=0.02))
    assert np.abs(forecast(found, log, 10)[0] - outputs)[50:].max() < 0.2


def test_an_integrator_is_exact():
    found = identify(lag(1.0).log(held(1000, 5)))
    assert found.model.A.item() == pytest.approx(1, abs=1e-9)
    assert codes(found) == {"integrating"}
    assert step_error(found, lag(1.0)) < 0.03


def test_drift_leaves_the_steady_gain_alone():
    log = lag(0.8).log(held(1500, 10))
    found = identify(replace(log, outputs=log.outputs + 0.02 * np.cumsum(white(1500, seed=7), axis=0)))
    model = found.model
    late = model.C @ sum(np.linalg.matrix_power(model.A, k) for k in range(2000)) @ model.B
    assert late.item() * found.outputs.std / found.drives.std == pytest.approx(1, abs=0.05)
    assert "drift" in codes(found)


def test_four_inputs_and_six_outputs():
    plant = random_plant(8, 4, 6)
    found = identify(plant.log(white(1200, 4)), horizon=10)
    assert len(found.model.A) <= 8
    assert step_error(found, plant) < 0.04


def test_a_log_under_feedback():
    plant = lag(process=0.05)
    found = identify(plant.log(held(2000, 10), feedback=[[2.0]]))
    assert (found.estimator, codes(found)) == ("propagated", {"feedback"})
    assert step_error(found, plant) < 0.1


@pytest.mark.parametrize("at", [1, 20])
def test_a_single_step(at):
    plant = lag(0.95, process=0.0, sensor=0.01)
    found = identify(plant.log(np.arange(200) >= at))
    assert found.estimator == "propagated"
    assert step_error(found, plant) < 0.08
    assert steady_gain(found).item() == pytest.approx(1, abs=0.05)


def test_a_log_without_noise():
    plant = chain(process=0, sensor=0)
    found = identify(plant.log(white(400)))
    assert step_error(found, plant) < 1e-3
    assert np.abs(np.linalg.eigvals(found.model.A - found.model.K @ found.model.C)).max() < 1


@pytest.mark.parametrize("rows", [20, 100])
def test_a_short_log_is_unsure_in_proportion(rows):
    found = identify(lag().log(white(rows), seed=1))
    mean, deviation = step_responses(found)
    assert found.estimator == "propagated"
    assert (np.abs(mean - lag().steps(20)) < 4 * deviation).all()


def test_gaps_and_missing_cells():
    log, rng = chain().log(2 * white(1000)), np.random.default_rng(0)
    log.outputs[rng.random(log.outputs.shape) < 0.05] = np.nan
    log.drives[rng.random(log.drives.shape) < 0.01] = np.nan
    log.outputs[300:340] = log.drives[300:340] = np.nan
    found = identify(log)
    assert step_error(found, chain()) < 0.03
    assert found.checks.coverage.mean() == pytest.approx(0.9, abs=0.03)


def test_outliers_do_not_count_as_noise():
    log = lag().log(held(1000, 5))
    clean = identify(log)
    log.outputs[50::120] += 1.0
    found = identify(log)
    assert codes(found) == {"stray_readings"}
    noise, clean_noise = (f.predictors[0].noise * f.outputs.std**2 for f in (found, clean))
    assert noise == pytest.approx(clean_noise, rel=0.05)


def test_holding_a_disturbance_adds_its_error():
    plant = Plant(np.diag([0.9, 0.8]), np.diag([0.1, 0.2]), np.ones((1, 2)), 0.01, 0.03)
    walk = 0.1 * np.cumsum(white(3000, seed=5), axis=0)
    found = identify(plant.log(np.hstack([held(3000, 5), walk]), disturbances=1), horizon=10)
    added = np.array([predictor.forecast.item() for predictor in found.predictors]) * found.outputs.std**2
    # Each later step of the walk acts as a step input.
    assert added[0] == 0
    assert added[1:] == pytest.approx(0.01 * np.cumsum(plant.steps(9)[:, 0, 1] ** 2), rel=0.15)


def test_an_inverse_response_lengthens_the_horizon():
    plant = Plant(np.diag([0.9, 0.7]), np.array([[0.1], [0.3]]), np.array([[3.0, -2.0]]), 0.005, 0.03)
    wrong = int(np.sum(np.cumsum(plant.steps(100)) < 0))
    assert len(identify(plant.log(held(1000, 10))).predictors) >= 2 * wrong > 20


def test_two_heaters_with_quantised_sensors():
    import tclab

    random.seed(0)
    lab, heat, readings = tclab.TCLabModel(synced=False), 50 + 40 * held(400, 30, inputs=2), []
    for row, (first, second) in enumerate(heat):
        lab.update(10.0 * row)
        readings.append([lab.T1, lab.T2])
        lab.Q1(first)
        lab.Q2(second)
    found = identify(as_log(heat, readings))
    # The emulator's heat balance: losses to the room in 20 s, and between the heaters in 100 s.
    truth = np.linalg.solve([[0.06, -0.01], [-0.01, 0.06]], np.diag([200, 100]) / 5720)
    assert steady_gain(found) == pytest.approx(truth, abs=0.005)
    assert len(found.model.A) <= 4 and not found.model.K.any() and not found.delays.any()


@pytest.mark.parametrize(
    "log",
    [chain().log(2 * white(600)), lag(1.0, delay=2).log(held(400, 20)), lag(0.95).log(np.arange(200) >= 10)],
    ids=["chain", "integrator", "step"],
)
def test_units_change_nothing_physical(log):
    mean, deviation = forecast(identify(log), log, 10)
    for drive_factor, factor, offset in [(1e3, 1e-3, 0.0), (1.0, 1.0, 1e4)]:
        outputs = log.outputs.copy()
        outputs[:, 0] = factor * outputs[:, 0] + offset
        other = replace(log, drives=drive_factor * log.drives + offset, outputs=outputs)
        other_mean, other_deviation = forecast(identify(other), other, 10)
        tolerance = 1e-3 * np.ptp(log.outputs[:, 0])
        assert (other_mean[10:, 0] - offset) / factor == pytest.approx(mean[10:, 0], abs=tolerance)
        assert other_deviation[10:, 0] / factor == pytest.approx(deviation[10:, 0], abs=tolerance)


def test_progress_rises_to_one():
    shares = []
    identify(lag().log(white(300)), progress=lambda doing, share: shares.append(share))
    assert shares == sorted(shares) and 0 < shares[0] < shares[-1] == 1


@pytest.mark.parametrize("seed", [0, 1])  # unrestricted, a stable and an unstable pole; then a complex pair
def test_a_double_integrator_is_exact(seed):
    found = Case("double_integrator", seed).design().identified
    assert np.linalg.eigvals(found.model.A) == pytest.approx([1, 1], abs=1e-7)
    assert codes(found) == {"integrating"}


@pytest.mark.parametrize("seed", [0, 2])  # unrestricted, the two slow poles are a complex pair
def test_two_drifting_outputs_keep_their_steady_gains(seed):
    rng, gain = np.random.default_rng(seed), np.array([[1, 0.3], [-0.4, 1]])
    inputs = np.repeat(rng.uniform(-1, 1, (300, 2)), 5, axis=0)
    outputs = lfilter([0, 0.2], [1, -0.8], inputs @ gain.T, axis=0) + np.cumsum(rng.normal(0, 0.02, (1500, 2)), axis=0)
    found = identify(as_log(inputs, outputs + rng.normal(0, 0.03, (1500, 2))), horizon=3)
    model, units = found.model, found.outputs.std[:, None] / found.drives.std
    near_one = (1 + 1e-7) * np.eye(len(model.A))
    assert model.C @ np.linalg.solve(near_one - model.A, model.B) * units == pytest.approx(gain, abs=0.05)
