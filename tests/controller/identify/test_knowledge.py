"""Fits that keep to [[model.known]], and the warnings where the log contradicts it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.stats import truncnorm

import msmpc
from controller.identify.knowledge.agreement import disagreement
from controller.identify.knowledge.conditioning import conditioned, gains
from controller.identify.knowledge.statements import Statement
from controller.identify.knowledge.transfer import OutputModel, Transfer
from controller.identify.linear import observability
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.pipeline import identify
from controller.identify.predictors.forecast import step_responses
from controller.identify.surrogate.full_model import full_model
from controller.identify.surrogate.likelihood import Core, entries_of
from controller.identify.surrogate.posterior import Posterior
from controller.problem.known import KnownPair, Range
from protocol.errors import InputError
from scripts.studies.identification.column import (
    DEAD_TIMES,
    GAINS,
    INPUTS,
    LAGS,
    OUTPUTS,
    PERIOD,
    column_log,
    true_steps,
)
from scripts.studies.identification.knowledge import column_design
from scripts.studies.identification.known_plants import Plant, as_log, chain, held, lag, side_by_side, white


def pair(output=0, drive=0, gain=None, dead_time=None, lags=None, integrating=None):
    def ranged(value):
        return None if value is None else Range(*np.broadcast_to(np.array(value, float), 2).tolist())

    lags = None if lags is None else tuple(map(ranged, lags))
    return KnownPair(0, output, drive, ranged(gain), ranged(dead_time), lags, integrating)


def steady_gain(found):
    model = found.model
    gain = model.C @ np.linalg.solve((1 + 1e-10) * np.eye(len(model.A)) - model.A, model.B)
    return gain * found.outputs.std[:, None] / found.drives.std


def contradicted(found):
    return [finding.message for finding in found.findings if finding.code == "known_contradicted"]


@pytest.mark.parametrize(
    ("transfer", "numerator", "denominator"),
    [
        (Transfer(2.0, 3.0, (np.log(5),)), [2], [5, 1]),
        (Transfer(-1.0, 1.25, (np.log(4), np.log(4))), [-1], [16, 8, 1]),
        (Transfer(0.5, 0.75, (np.log(3),), integrating=True), [0.5], [3, 1, 0]),
        (Transfer(0.5, 2.5, (), integrating=True), [0.5], [1, 0]),
        (Transfer(1.5, 0.5, (np.log(2), np.log(0.3), -0.7), resonant=True), [-2.1, 1.5], [4, 1.2, 1]),
    ],
)
def test_a_transfer_is_sampled_exactly(transfer, numerator, denominator):
    output = OutputModel((None, transfer))
    model = full_model(output.core(), output.taps)
    sampled = np.cumsum(observability(model.A, model.C, 20) @ model.B, axis=0)[:, 0]
    times, response = signal.step((numerator, denominator), T=np.arange(0, 21, 0.25))
    assert sampled[:, 1] == pytest.approx(np.interp(np.arange(1, 21) - transfer.dead_time, times, response), abs=1e-9)
    assert not sampled[:, 0].any()


@pytest.mark.parametrize("ends", [(0.0, np.inf), (-0.3, 0.1), (1.0, 1.5)])
def test_a_range_cuts_off_the_distribution_of_a_gain(ends):
    core = Core(*np.array([0.5, -0.1, 1.0, 0.0, 1.0]).reshape(5, 1, 1), np.zeros(1))
    fit = Posterior(core, ((0, 0),), entries_of(core.table() == -0.1), np.array([[0.25]]))
    mean, derivatives = gains(conditioned(fit, ((Statement(Range(*ends)),),), lambda core: replace(fit, core=core)))
    cut = truncnorm(*(np.array(ends) + 0.2) / 0.5, loc=-0.2, scale=0.5)
    assert (mean.item(), np.linalg.norm(derivatives)) == pytest.approx((cut.mean(), cut.std()), rel=1e-4)


def test_a_column_keeps_to_its_tables_in_seconds_and_its_design_loads(tmp_path):
    tables = [
        {"input": INPUTS[j], "output": OUTPUTS[i], "gain": sorted([0.9 * GAINS[i, j], 1.1 * GAINS[i, j]])}
        | {"dead_time": PERIOD * float(DEAD_TIMES[i, j]), "time_constants": [PERIOD * float(LAGS[i, j])]}
        for i, j in np.ndindex(2, 2)
    ]
    tables = [table | {"gain": [float(end) for end in table["gain"]]} for table in tables]
    msmpc.save_design(column_design(150, 0, tables), tmp_path / "design.npz")
    found = msmpc.load_design(tmp_path / "design.npz").identified
    assert found.delays.tolist() == DEAD_TIMES[:, :2].tolist() and not contradicted(found)
    assert np.abs(steady_gain(found) / GAINS[:, :2] - 1).max() < 0.1
    mean, deviation = step_responses(found)
    shape = -np.expm1(-np.maximum(np.arange(1, len(mean) + 1)[:, None, None] - DEAD_TIMES, 0) / LAGS)[..., :2]
    assert mean == pytest.approx(steady_gain(found) * shape, abs=1e-6)
    assert np.all(deviation <= 0.06 * np.abs(GAINS[:, :2]) * shape + 1e-9)


def test_each_wrong_statement_is_named_and_no_right_one():
    log = column_log(400, 0)
    log = as_log(np.transpose([log[name] for name in INPUTS]), np.transpose([log[name] for name in OUTPUTS]))
    known = [pair(0, 0, gain=(-np.inf, 0), dead_time=1), pair(1, 0, (0, np.inf), 1), pair(1, 1, dead_time=3, lags=[4])]
    found = identify(log, known=[one._replace(place=place) for place, one in enumerate(known)])
    named = [message.split()[3].rstrip(",") for message in contradicted(found)]
    assert named == ["model.known[1].gain", "model.known[2].dead_time", "model.known[3].time_constants"]
    assert steady_gain(found)[0, 0] <= 0 and found.delays[1, 0] == 1


def test_no_effect_has_no_gain_and_no_variance_beside_an_oscillation():
    plant = side_by_side(chain(damping=0.3), lag())
    plant = replace(plant, C=plant.C[2:])
    found = identify(plant.log(white(400, 2)), known=[pair(0, 1, gain=0), pair(1, 0, gain=0)])
    mean, deviation = step_responses(found)
    assert np.abs([mean, deviation])[..., [0, 1], [1, 0]].max() < 1e-5 and not contradicted(found)
    assert np.abs(mean - plant.steps(len(mean))).max() < 0.05


@pytest.mark.parametrize(("gain", "wrong"), [(0.3, False), (0.5, True)])
def test_a_plant_of_high_order_keeps_a_gain(gain, wrong):
    plant = replace(chain(damping=0.3), C=np.eye(6)[2:3])
    found = identify(plant.log(2 * white(400)), 20, known=[pair(gain=gain)])
    assert steady_gain(found).item() == pytest.approx(
        np.clip(steady_gain(found).item(), *np.broadcast_to(gain, 2)), abs=1e-4
    )
    assert len(contradicted(found)) == wrong
    assert wrong or np.abs(step_responses(found)[0] - plant.steps(20)).max() < 0.02


def test_an_effect_that_is_said_to_be_absent_is_reported():
    plant = Plant(np.diag([0.9, 0.8]), np.diag([0.1, 0.2]), np.ones((1, 2)), 0.01, 0.05)
    found = identify(plant.log(held(200, 5, 2), disturbances=1), known=[pair(0, 1, gain=0)])
    (message,) = contradicted(found)
    assert '"d1" on "y1"' in message and abs(steady_gain(found)[0, 1]) < 1e-5


@pytest.mark.parametrize(("pole", "integrating"), [(1.0, True), (0.8, True), (0.8, False)])
def test_an_integrator_is_as_stated(pole, integrating):
    found = identify(lag(pole, process=0.002).log(held(200, 10)), known=[pair(integrating=integrating)])
    assert (abs(steady_gain(found).item()) > 1e6) == integrating
    assert len(contradicted(found)) == (integrating != (pole == 1))


def test_a_slope_is_per_second_and_readings_may_be_rare():
    log = replace(lag(1.0, delay=3, process=0.002).log(held(900, 40)), period=10.0)
    log.outputs[np.arange(900) % 30 > 0] = np.nan
    found = identify(log, known=[pair(gain=(0.005, 0.012), dead_time=(20, 40), lags=[], integrating=True)])
    assert np.diff(step_responses(found)[0][-2:, 0, 0]) == pytest.approx(0.1, rel=0.05)
    assert not contradicted(found)


def test_slow_lags_that_are_alike_leave_the_noise_as_it_is():
    plant = Plant(np.exp(-1 / 200) * np.eye(1), np.array([[0.05, -0.04]]), np.eye(1), 0.0, 0.05)
    found = identify(plant.log(held(300, 20, 2)), known=[pair(0, 0, lags=[200]), pair(0, 1, lags=[(190, 210)])])
    assert np.sqrt(found.model.S.item()) * found.outputs.std == pytest.approx(0.05, rel=0.15)
    assert steady_gain(found).ravel() == pytest.approx([10, -8], rel=0.1)


def test_a_short_log_shows_a_dead_time_for_each_pair_with_nothing_known():
    log = column_log(250, 1)
    found = identify(as_log(*(np.transpose([log[name] for name in names]) for names in (INPUTS, OUTPUTS))))
    assert np.abs(found.delays - DEAD_TIMES[:, :2]).max() <= 1
    truth = true_steps(len(found.predictors))
    assert np.linalg.norm(step_responses(found)[0] - truth) < 0.06 * np.linalg.norm(truth)


def test_a_nonlinear_model_is_chosen_only_if_it_keeps_to_what_is_known():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, 60).repeat(8)[:, None]  # the gain runs from 0.5 to 1.5, and the lag is 4.5 steps
    outputs = signal.lfilter([0, 0, 0, 0.2], [1, -0.8], inputs + inputs**2 / 4, 0) + 0.01 * rng.normal(size=(480, 1))
    log, request = replace(as_log(inputs, outputs), period=1.0), NonlinearRequest(frozenset({0}))
    curved = identify(log, 10, nonlinear=request, known=[pair(gain=(0.3, 2), dead_time=2, lags=[(4, 5)])])
    assert curved.nonlinear is not None and "known_unused" not in {finding.code for finding in curved.findings}
    wrong = {
        "gain": [pair(gain=(0.9, 1.1)), pair(gain=(-np.inf, 0)), pair(gain=0)],
        "dead_time": [pair(dead_time=6)],
        "time_constants": [pair(dead_time=2, lags=[9])],
        "integrating": [pair(integrating=True)],
    }
    for key, pairs in wrong.items():
        assert all(disagreement(curved, [one], 1.0).message.endswith(f"model.known[1].{key}.") for one in pairs)
    found = identify(log, 10, nonlinear=request, known=wrong["gain"][:1])
    assert found.nonlinear is None and 0.9 <= steady_gain(found).item() <= 1.1
    assert ("stays_linear", "warning") in {(finding.code, finding.level) for finding in found.findings}


def test_a_named_estimator_is_said_not_to_keep_to_a_gain():
    found = identify(lag().log(white(200)), 5, estimator="ols", known=[pair(gain=1)])
    assert "known_unused" in {finding.code for finding in found.findings}


def test_a_dead_time_beyond_any_fit_is_refused():
    with pytest.raises(InputError, match=r"model.known\[1\].dead_time: that is 600 periods"):
        identify(lag().log(white(100)), known=[pair(dead_time=600)])
