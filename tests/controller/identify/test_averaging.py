"""The average over models that a short or noisy log gets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

from controller.identify.pipeline import identify
from controller.identify.predictors.forecast import step_responses
from controller.identify.surrogate import averaging, regularised
from scripts.studies.identification.known_plants import as_log, held, lag, white
from scripts.studies.identification.short_logs import STEPS, responses, trial
from scripts.studies.identification.short_plants import Group, short_log


def test_a_kernels_members_are_those_of_gaussian_process_regression():
    rng, ends = np.random.default_rng(0), np.arange(1, 9)
    past, readings = toeplitz(rng.normal(size=60), np.zeros(8)), rng.normal(size=60)
    columns = np.column_stack([readings, np.ones(60), np.cumsum(past, axis=1)])
    members = list(averaging._members(columns.T @ columns, 60, np.ones(1, bool), np.zeros(9), ends))[1]
    variances = np.exp(-np.arange(8) / 2) - np.exp(-8 / 2)
    shape = past @ np.minimum.outer(variances, variances) @ past.T
    largest = np.linalg.eigvals(np.linalg.solve(np.eye(60) + 1, shape)).real.max()
    for size, cost, mean in zip(averaging._SIZES / largest, members.costs, members.means, strict=True):
        covariance = np.eye(60) + 1 + size * shape
        weights = np.linalg.solve(covariance, readings)
        assert cost == pytest.approx(60 * np.log(readings @ weights / 60) + np.linalg.slogdet(covariance)[1], abs=1e-4)
        assert columns[:, 1:] @ mean == pytest.approx(readings - weights, abs=1e-5)


def test_noisy_logs_of_high_order_get_bands_that_hold_the_truth():
    covered = [trial(Group("high", 1), seed, [])[0] for seed in range(12)]
    assert 0.87 < np.mean(covered) < 0.97  # so few logs give the share only roughly


def test_an_extended_core_that_overflows_leaves_the_single_model(monkeypatch):
    inputs, outputs, _ = short_log(Group("low", 1), 1)
    extended = regularised._extended

    def overflowing(*arguments):
        core, free = extended(*arguments)
        return replace(core, A=1e200 * core.A), free

    monkeypatch.setattr(regularised, "_extended", overflowing)
    with np.errstate(all="ignore"):
        found = step_responses(identify(as_log(inputs, outputs), STEPS))[0]
    monkeypatch.setattr(regularised, "is_short", lambda fitted: False)
    assert found == pytest.approx(step_responses(identify(as_log(inputs, outputs), STEPS))[0], rel=0.01)


def test_the_predictors_have_the_uncertainty_that_the_core_cannot_express():
    inputs, outputs, _ = short_log(Group("low", 1), 1)
    mean, deviation = step_responses(identify(as_log(inputs, outputs), STEPS))
    assert np.ravel([mean, deviation]) == pytest.approx(np.ravel(responses(inputs, outputs)[1:]), rel=0.01)


def test_a_short_log_keeps_its_dead_time_and_its_integrator():
    plant = lag(1.0, delay=4, sensor=0.1)
    found = identify(plant.log(held(250, 5), seed=1))
    mean, deviation = step_responses(found)
    assert "average of models" in found.reason and found.delays.item() == 4 and not deviation[:4].any()
    assert np.abs(np.linalg.eigvals(found.model.A)).max() == pytest.approx(1, abs=1e-9)
    assert np.all(np.abs(mean - plant.steps(20)) <= 3 * deviation)


def test_an_ample_log_a_precise_one_a_single_step_and_a_given_order_are_not_averaged():
    precise = lag(process=0, sensor=1e-3).log(white(250))
    logs = lag().log(white(600)), precise, lag().log(np.arange(100) >= 20)
    for log, order in [*((log, "auto") for log in logs), (lag().log(white(250)), 1)]:
        assert "average of models" not in identify(log, 5, order).reason


def test_an_input_with_no_effect_shows_none():
    log = lag(sensor=0.2).log(held(250, 8))
    found = identify(as_log(np.hstack([log.drives, held(250, 8, seed=1)]), log.outputs))
    assert [finding.code for finding in found.findings if '"u2"' in finding.message] == ["no_effect"]
