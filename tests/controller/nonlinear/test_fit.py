from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import msmpc
from controller.identify.maps import Map
from controller.identify.nonlinear.fit.parameters import FitParameters, prediction_derivatives
from controller.identify.nonlinear.fit.smooth import MAP_TERMS, JoinedRows, Smooth
from controller.identify.nonlinear.forecast import bands, free_run
from controller.identify.nonlinear.motion import NonlinearMotion
from controller.identify.nonlinear.pipeline import NonlinearRequest
from controller.identify.nonlinear.tangent import tangent
from controller.identify.pipeline import identify
from controller.identify.predictors.forecast import step_responses
from controller.identify.surrogate.record import SignalRecord
from msmpc.designing import as_problem, with_log
from scripts.studies.identification.known_plants import as_log, held, lag, random_plant
from scripts.studies.nonlinear.plants import PH
from tests.controller.nonlinear.made import LAG, designed, valve_curve

ANY = NonlinearRequest(frozenset({0, 1}))


def second_log(plant, rows=1500):
    return with_log(as_problem(plant.problem()), plant.log(rows, seed=7))[1]


@pytest.mark.parametrize("schedule", [0, 2])
def test_the_derivatives_agree_with_differences(schedule):
    rng = np.random.default_rng(schedule)
    outputs = rng.uniform(-1, 1, (150, 2))
    outputs[rng.random(outputs.shape) < 0.1] = np.nan
    rows = JoinedRows(
        replace(SignalRecord.of(held(150, 3, 2), outputs), spans=((0, 70), (80, 150))), ((0, 0), (0, 2), (1, 1))
    )
    table = np.vstack([0.2 * rng.standard_normal((2, 8)), np.eye(2, 8) + 0.1 * np.eye(2, 8, 1) * [[1], [0]]])
    shapes = {signal: 0.4 * rng.standard_normal(MAP_TERMS) for signal in (0, 2, 3)}
    model = Smooth(rows, table, np.zeros((2, 2)), shapes, schedule, 0.05 * rng.standard_normal((3, 2, 8)))
    free = FitParameters(model)
    step = 1e-8 * rng.standard_normal(free.count)
    expected = prediction_derivatives(model, free)[0] @ step
    assert free.moved(model, step).predicted - model.predicted == pytest.approx(expected, abs=1e-12)


def test_a_map_has_an_inverse_everywhere():
    rng = np.random.default_rng(0)
    item, values = Map(*np.cumsum(rng.uniform(0.01, 1, (2, 9)), axis=1)), np.linspace(-20, 20, 500)
    assert item.back(item.forward(values)) == pytest.approx(values)
    assert item.forward(item.user) == pytest.approx(item.model) and np.diff(item.forward(values)).min() > 0


def test_a_valve_gets_its_curve_and_nothing_else():
    design = designed(LAG)
    model = design.identified.nonlinear
    curve, truth = model.maps[0], valve_curve(model.maps[0].user)
    shares = [(values - values[0]) / np.ptp(values) for values in (curve.model, truth)]
    assert np.abs(shares[0] - shares[1]).max() < 0.005
    assert np.mean(np.abs(shares[0] - shares[1]) <= 3 * model.map_deviations[0] / np.ptp(curve.model) + 1e-4) > 0.8
    assert not model.maps[1].curved and not model.varying
    assert 'a curve on "u1"' in next(f.message for f in design.findings if f.code == "nonlinear")


def test_each_local_gain_is_the_plants_within_its_uncertainty():
    found = designed(LAG).identified
    for knot in range(2, 17):
        mean, deviation = (part[-1, 0, 0] for part in step_responses(tangent(found, knot)))
        truth = valve_curve(found.nonlinear.points[knot, 0]) * np.log(40) / 100 * (1 - np.exp(-20 / 8))
        assert abs(mean - truth) < 4 * deviation + 0.01 * truth and deviation < 0.1 * truth


@pytest.mark.parametrize("ahead", [1, 10, 45])
def test_a_second_log_is_predicted_down_to_the_noise_and_covered(ahead):
    log = second_log(PH)
    mean, low, high = (part[60:] for part in bands(designed(PH).identified, log, ahead, 1.645))
    readings = log.outputs[60:]
    assert np.sqrt(np.nanmean((mean - readings) ** 2)) < 1.2 * PH.noise
    assert 0.85 < np.mean((low < readings) & (readings < high)) < 0.97


def test_a_free_run_uses_no_later_reading_and_is_what_the_plant_of_the_design_does():
    found, log = designed(LAG).identified, second_log(LAG, 400)
    mean = free_run(found, log, 5, 1.0)[0]
    spoiled = replace(log, outputs=np.vstack([log.outputs[:5], 0 * log.outputs[5:]]))
    assert np.array_equal(free_run(found, spoiled, 5, 1.0)[0], mean, equal_nan=True)
    for random, tolerance in (None, 1e-3), (np.random.default_rng(0), 5 * LAG.noise):
        motion, outputs = NonlinearMotion(found.nonlinear, random), []
        for drives in log.drives:
            outputs.append(motion.read(np.zeros(1)))
            motion.advance(drives)
        assert np.abs(outputs - mean)[150:].max() < tolerance
    assert np.abs(mean - log.outputs)[50:].std() < 1.3 * LAG.noise


def test_a_prediction_is_left_out_only_where_an_input_is_missing():
    log = second_log(LAG, 300)
    log.drives[100], log.outputs[200:220] = np.nan, np.nan
    mean, low, high = bands(designed(LAG).identified, log, 3, 1.0)
    assert np.flatnonzero(np.isnan(mean)).tolist() == [0, 1, 2, 101, 102, 103]
    assert (high - low)[104] > 1.1 * (high - low)[99]


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_plant_keeps_exactly_its_linear_design(seed):
    log = (lag(delay=3) if seed % 2 else random_plant(2, 1, 1, seed)).log(held(800, 5, seed=seed), seed)
    plain, found = identify(log), identify(log, nonlinear=replace(ANY, insist=seed == 0))
    assert found.nonlinear is None
    assert all(np.array_equal(a.gain, b.gain) for a, b in zip(plain.predictors, found.predictors, strict=True))
    assert ("stays_linear" in [finding.code for finding in found.findings]) == (seed == 0)


def test_noise_that_grows_with_the_level_is_followed():
    u, rng = held(2000, 25), np.random.default_rng(0)
    y = lfilter([0, 0.2], [1, -0.8], u, axis=0)
    found = identify(as_log(u, y + 0.02 * np.exp(y) * rng.standard_normal(y.shape)), nonlinear=ANY)
    for knot in 3, 9, 15:
        local, level = tangent(found, knot), found.nonlinear.points[knot, 1]
        assert np.sqrt(local.model.S[0, 0]) * local.outputs.std[0] == pytest.approx(0.02 * np.exp(level), rel=0.2)


def test_drift_does_not_turn_a_steady_gain():
    columns = LAG.log(1200)
    columns["y1"] += np.cumsum(0.15 * np.random.default_rng(2).standard_normal(1200))
    found = msmpc.design(LAG.problem(), columns).identified
    for knot in range(3, 17, 3):
        local = tangent(found, knot)
        model = local.model
        gain = sum(model.C @ np.linalg.matrix_power(model.A, k) @ model.B for k in range(1000)).item()
        truth = valve_curve(found.nonlinear.points[knot, 0]) * np.log(40) / 100
        assert gain * local.outputs.std[0] / local.drives.std[0] == pytest.approx(truth, rel=0.3)


def test_the_problem_says_what_may_bend():
    tables = {
        "data": {"period": 1},
        "inputs": {"a": {}, "b": {}, "c": {"levels": [0, 1]}, "d": {}},
        "disturbances": {"w": {}},
        "outputs": {"y": {}},
        "limits": [{"coefficients": {"a": 1, "b": 1}, "max": 1}],
    }
    assert NonlinearRequest.of(as_problem(tables | {"model": {"schedule": "w"}})) == NonlinearRequest(
        frozenset({3, 5}), 4, insist=True
    )
    assert NonlinearRequest.of(as_problem(tables | {"control": {"promise": "plan"}})) is None
    assert msmpc.design(LAG.problem() | {"model": {"nonlinear": False}}, LAG.log(400)).identified.nonlinear is None
