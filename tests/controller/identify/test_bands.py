"""Whether the bands and the covariance hold what they claim."""

from dataclasses import replace

import numpy as np
import pytest

from controller.identify.pipeline import identify
from controller.identify.predictors.forecast import forecast
from protocol.errors import InputError
from scripts.studies.identification import calibration
from scripts.studies.identification.known_plants import as_log, chain, held, lag, white

BAND = 1.645


def coverage(identified, log, ahead):
    mean, deviation = forecast(identified, log, ahead)
    error = np.abs(log.outputs - mean) / deviation
    return np.mean(error[np.isfinite(error)] <= BAND)


def mean_statistic(case, logs):
    return np.mean([calibration.trial(case, seed)[0] for seed in range(logs)])


@pytest.mark.parametrize("case", [c for c in calibration.CASES if c.rows == 1000], ids=lambda case: case.name)
def test_auto_is_calibrated(case):
    assert calibration.LOW < mean_statistic(case, 8) < calibration.HIGH


def test_the_statistic_shows_up_an_invalid_estimator():
    assert mean_statistic(calibration.INVALID[0], 2) > 2


def test_bands_hold_on_a_new_log_with_missing_readings():
    found, fresh = identify(chain().log(2 * white(1000))), chain().log(2 * white(4000, seed=1), seed=1)
    fresh.outputs[np.random.default_rng(0).random(fresh.outputs.shape) < 0.3] = np.nan
    assert [coverage(found, fresh, ahead) for ahead in (1, 10)] == pytest.approx([0.9, 0.9], abs=0.025)


def test_a_prediction_uses_nothing_that_comes_later():
    log = lag().log(white(300))
    found, changed = identify(log), as_log(log.drives, log.outputs)
    changed.outputs[196:] += 1
    changed.drives[200:] += 1
    (before, _), (after, _) = forecast(found, log, 5), forecast(found, changed, 5)
    assert np.isnan(before[:5]).all()
    assert after[5:201] == pytest.approx(before[5:201])
    assert after[201] != pytest.approx(before[201], abs=1e-3)


@pytest.mark.parametrize("ahead", [0, 6])
def test_no_prediction_beyond_the_horizon(ahead):
    log = lag().log(white(100))
    with pytest.raises(InputError, match="steps 1 to 5"):
        forecast(identify(log, horizon=5), log, ahead)


def test_a_well_modelled_plant_is_not_widened():
    factors = [identify(lag().log(held(600, 8, seed=seed), seed)).checks.widening.max() for seed in range(10)]
    assert factors.count(1.0) >= 9


def test_a_spell_of_more_noise_widens_the_bands_for_the_next_one():
    drives, quiet, noisy = held(1200, 5), lag(sensor=0.05), lag(sensor=0.1)
    outputs = np.vstack([quiet.log(drives).outputs[:900], noisy.log(drives).outputs[900:]])
    found = identify(as_log(drives, outputs))
    assert [finding.code for finding in found.findings] == ["widened"]
    assert (found.checks.coverage > found.checks.raw_coverage).all()
    assert 0.85 < coverage(found, noisy.log(held(2000, 5, seed=1), seed=1), 10) < 0.98


def test_held_out_rows_are_not_fitted():
    """The gain is another in the last quarter, which a fit to all rows would partly learn."""
    drives, plant = held(1200, 5), lag(0.5, sensor=0.02)
    changed = replace(plant, B=2 * plant.B).log(drives).outputs
    log = as_log(drives, np.vstack([plant.log(drives).outputs[:900], changed[900:]]))
    checks = identify(log).checks
    last = checks.trace[0][-280:]
    assert checks.first_row + len(checks.trace[0]) == 1200
    assert np.std(last) == pytest.approx(np.std(plant.log(drives).outputs[-280:]), rel=0.08)


def test_a_long_log_is_checked_on_its_last_rows():
    found = identify(lag().log(white(14_000)))
    assert (found.estimator, found.checks.rows) == ("ols", 3500)
    assert found.checks.coverage.mean() == pytest.approx(0.9, abs=0.02)
