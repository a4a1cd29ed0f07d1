import numpy as np
import pandas as pd
import pytest
from scipy import signal

from controller.assess.draws import draw_model
from controller.data.load import log_from_table
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.pipeline import identify
from controller.identify.predictors.horizon import Aims
from controller.identify.slow.age import dated
from controller.synthesis.design import build_design
from msmpc.designing import as_problem
from msmpc.experiment.prediction import predict_log

ROWS, NOISE = 3000, 0.03
LAG, SWING, RAMP = ([2], [60, 1]), ([2], [900, 20, 1]), ([0.02], [1, 0])


def moves(seed):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.uniform(-0.5, 0.5, 100), rng.integers(30, 150, 100))[:ROWS]


def response(system, delay, u):
    numerator, denominator, _ = signal.cont2discrete(system, 1.0)
    return signal.lfilter(np.r_[np.zeros(delay), numerator[0]], denominator, u)


def read(y, every, seed=0):
    return 40 + (y + NOISE * np.random.default_rng(seed).normal(size=ROWS))[np.arange(ROWS) // every * every]


def problem_for(inputs=("u",), **outputs):
    tables = {name: {"setpoint": 40} | settings for name, settings in outputs.items()}
    return as_problem({"data": {"period": 2.0}, "inputs": {name: {} for name in inputs}, "outputs": tables})


def identified(problem, table):
    known = dated(problem, log_from_table(problem, table))
    return known, identify(known.log, nonlinear=NonlinearRequest.of(problem), aims=Aims.of(known.problem))


def step_error(known, found, system, delay, output=0, drive=0):
    """The largest error of the step response as it is read, as a share of its size."""
    model, age = found.model, round((list(known.problem.outputs.values())[output].age or 0) / 2)
    fitted = signal.dlsim((model.A, model.B[:, [drive]], model.C[[output]], 0, 1), np.ones(400 - age))[1][:, 0]
    fitted = np.r_[np.zeros(age), fitted] * found.outputs.std[output] / found.drives.std[drive]
    true = response(system, delay, np.ones(400))
    return np.abs(fitted - true).max() / np.abs(true).max()


def test_a_hundred_late_readings_give_the_plant_and_its_noise():
    u = moves(1)
    known, found = identified(problem_for(y={}), {"u": u + 5, "y": read(response(SWING, 25, u), 30)})
    output = known.problem.outputs["y"]
    assert output.interval == 60 and output.age == pytest.approx(50, abs=6)
    assert step_error(known, found, SWING, 25) < 0.05 and len(found.model.A) <= 3
    assert found.nonlinear is None and len(found.predictors) >= 30
    for predictor in (found.predictors[0], found.predictors[-1]):
        assert np.sqrt(predictor.noise[0, 0]) * found.outputs.std[0] == pytest.approx(NOISE, rel=0.3)
    assert found.checks.rows > 90 and found.checks.coverage.min() > 0.8 and found.checks.fit.min() > 85
    (finding,) = known.log.findings
    assert finding.code == "slow_sensor" and "every 60 s" in finding.message
    assert not [finding for finding in found.findings if finding.level == "warning"]


def test_a_drift_does_not_swallow_the_sensors_noise_and_a_wild_reading_is_left_out():
    u = moves(2)
    load = signal.lfilter([1], [1, -0.99], 0.005 * np.random.default_rng(3).normal(size=ROWS))
    y = read(response(LAG, 25, u + load), 30)
    y[1500:1530] += 0.6
    known, found = identified(problem_for(y={}), {"u": u, "y": y})
    first, last = (np.sqrt(found.predictors[k].noise[0, 0]) * found.outputs.std[0] for k in (0, -1))
    assert 0.5 * NOISE < first < 1.5 * NOISE and 1.1 * first < last < 2.5 * NOISE
    assert step_error(known, found, LAG, 25) < 0.08
    assert {"stray_readings", "outliers"} & {finding.code for finding in (*known.log.findings, *found.findings)}


def test_an_integrator_takes_its_drift_as_a_walk_and_its_draws_stay_near_it():
    u = moves(8)
    load = signal.lfilter([1], [1, -0.99], 0.001 * np.random.default_rng(3).normal(size=ROWS))
    known, found = identified(problem_for(y={}), {"u": u, "y": read(response(RAMP, 25, u + load), 30)})
    assert step_error(known, found, RAMP, 25) < 0.05
    assert found.model.A.tolist() == [[1.0]] and found.model.K[0, 0] > 0.02
    draws = [draw_model(found, np.random.default_rng(seed)) for seed in range(20)]
    assert max(np.abs(np.linalg.eigvals(draw.A)).max() for draw in draws) < 1 + 1e-9


def test_fast_and_slow_outputs_mix_and_only_the_shared_delay_is_age():
    u, v, quick, other = moves(3), moves(4), ([1], [8, 1]), ([-1.5], [60, 1])
    slow = read(response(LAG, 22, u) + response(other, 34, v), 30)
    table = {"u": u, "v": v, "slow": slow, "fast": read(response(quick, 3, v), 1, seed=1)}
    known, found = identified(problem_for(("u", "v"), slow={}, fast={}), table)
    assert known.problem.outputs["fast"].interval is known.problem.outputs["fast"].age is None
    assert known.problem.outputs["slow"].age == pytest.approx(44, abs=6)
    for pair in [(LAG, 22, 0, 0), (other, 34, 0, 1), (quick, 3, 1, 1)]:
        assert step_error(known, found, *pair) < 0.06
    assert found.checks.coverage.min() > 0.8


@pytest.mark.parametrize(
    ("every", "delay", "given", "shift"),
    [
        (30, 25, {"age": 40}, 20),  # the rest is dead time
        (30, 5, {"age": 40}, 0),  # stamped with the sample's time
        (1, 25, {"age": 40, "interval": 60}, 0),  # another sensor
        (1, 25, {"age": 40}, 20),  # late, but not slow
        (30, 25, {"age": 0}, 0),
    ],
)
def test_a_given_age_is_taken_from_the_log_only_if_the_log_has_it(every, delay, given, shift):
    problem, u = problem_for(y=given), moves(5)
    known = dated(problem, log_from_table(problem, {"u": u, "y": read(response(LAG, delay, u), every)}))
    assert known.shifts == (shift,) and known.problem.outputs["y"].age == given["age"]


def test_a_curved_plant_is_found_through_a_slow_sensor():
    u = np.repeat(np.random.default_rng(0).uniform(-0.5, 0.5, 80), 15)
    y = response(([2], [12, 1]), 2, u + 1.5 * u**2) + 0.01 * np.random.default_rng(1).normal(size=len(u))
    assert identified(problem_for(y={}), {"u": u, "y": y[np.arange(len(u)) // 4 * 4]})[1].nonlinear is not None


def test_predict_gives_each_late_reading_in_the_row_where_it_arrived(tmp_path):
    problem, u, later = problem_for(y={}), moves(6), moves(7)
    design = build_design(problem, log_from_table(problem, {"u": u, "y": read(response(LAG, 25, u), 30)}))
    pd.DataFrame({"u": later, "y": read(response(LAG, 25, later), 30, seed=1)}).to_csv(tmp_path / "later.csv")
    table, findings = predict_log(design, tmp_path / "later.csv", 10, 0.9)
    scored = table.dropna()[2:]
    assert set(scored.row % 30) == {0} and len(scored) > 90 and not findings
    assert np.std(scored.measured - scored.predicted) < 1.5 * NOISE
    assert np.mean((scored.low < scored.measured) & (scored.measured < scored.high)) > 0.8
