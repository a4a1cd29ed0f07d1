"""Designs from ``[[model.known]]`` alone, and from logs that hide the noise or the scale that a loop will meet."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import msmpc
from controller.assess.gains import PlantResponses
from controller.identify.given.nominal import GivenPlant
from controller.identify.given.pairs import known_system
from controller.problem.tables import Tolerance
from msmpc.designing import as_problem
from scripts.studies.plants.experiment import random_steps
from scripts.studies.plants.model_only import MOST, compare
from tests.msmpc.test_design_commands import run

PERIOD = 2.0


def tables(*known, count=1, **more):
    return {
        "data": {"period": PERIOD},
        "inputs": {f"u{i}": {"min": -1, "max": 1} for i in range(count)},
        "outputs": {f"y{i}": {"setpoint": 0.3, "noise": 0.005} for i in range(count)},
        "model": {"known": [{"input": "u0", "output": "y0", **pair} for pair in known]},
        **more,
    }


def continuous_step(gain, dead_time, lags, integrating, times):
    denominator = np.poly1d([1, 0] if integrating else [1])
    for lag in lags:
        denominator *= np.poly1d([lag, 1])
    fine = np.linspace(0, times[-1], 20_001)
    return np.interp(times - dead_time, fine, signal.step(([gain], denominator.coeffs), T=fine)[1], left=0)


@pytest.mark.parametrize("seed", range(4))
def test_every_pair_follows_its_continuous_step_response(seed):
    rng, times, known = np.random.default_rng(seed), PERIOD * np.arange(1, 41), []
    for output, drive in (0, 0), (0, 1), (1, 1):
        lags, integrating = rng.choice([3.0, 3.0, 20.0], rng.integers(1, 4)).tolist(), bool(rng.random() < 0.4)
        pair = {"gain": rng.normal(), "dead_time": rng.choice([0, 4, 0.3, 7.1]), "time_constants": lags}
        known.append({"input": f"u{drive}", "output": f"y{output}", "integrating": integrating, **pair})
    responses = np.cumsum(known_system(as_problem(tables(*known, count=2)))[0].impulses(len(times)), axis=0)
    for pair, actual in zip(known, responses[:, [0, 0, 1], [0, 1, 1]].T, strict=True):
        values = (pair[key] for key in ("gain", "dead_time", "time_constants", "integrating"))
        np.testing.assert_allclose(actual, continuous_step(*values, times), atol=1e-5)
    assert not responses[:, 1, 0].any()


def test_a_pair_with_no_lag_shows_at_the_first_reading_after_its_dead_time():
    system = known_system(as_problem(tables({"gain": 3, "dead_time": 5, "time_constants": []})))[0]
    assert system.impulses(5).ravel().tolist() == [0, 0, 3, 0, 0]


def test_a_range_is_the_uncertainty_of_its_own_pair_even_where_pairs_share_a_pole():
    pairs = [(0, 0, [1, 4]), (0, 1, 1), (1, 0, 1), (1, 1, -2)]
    known = [{"output": f"y{i}", "input": f"u{j}", "gain": gain, "time_constants": 10} for i, j, gain in pairs]
    known[3]["time_constants"] = [[5, 20]]
    problem = as_problem(tables(*known, count=2))
    plant = GivenPlant(problem, *known_system(problem))
    responses = PlantResponses.of(plant.uncertain(plant.exact(), Tolerance()))
    np.testing.assert_allclose(responses.gains * responses.units, [[2, 1], [1, -2]])
    np.testing.assert_allclose(responses.gain_deviations * responses.units, [[0.5, 0], [0, 0]], atol=1e-4)
    # After one lag, a change of the lag by the share d moves the response by gain * d / e.
    np.testing.assert_allclose((responses.deviation * responses.units)[4, 1], [0, 2 * np.log(2) / 3 / np.e], atol=1e-3)


def test_the_manuals_file_gives_an_ordinary_design(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/how-to/from-a-model.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.S)[0])
    summary = json.loads(run("design", "p.toml", "-o", "d.npz", "--json").out)
    gain, dead_time = (summary["plant"]["pairs"]["T"]["heater"][key] for key in ("gain", "dead_time"))
    assert gain["value"] == pytest.approx(0.6**0.5) and dead_time["low"] <= 12 <= dead_time["high"]
    assert not summary["has_log"] and summary["plant"]["weakest_direction"] is None
    rest = msmpc.simulate(msmpc.load_design("d.npz"), steps=150).to_pandas().tail(50)  # on a drawn plant
    assert rest["T"].mean() == pytest.approx(70, abs=0.2) and 57 < rest["heater"].mean() < 70


def test_the_loop_settles_at_every_end_of_ranges_that_are_wider_than_the_default_tolerance():
    pair = {"gain": [0.8, 5], "dead_time": [2, 22], "time_constants": 20}
    design = msmpc.design(tables(pair))
    assert (design.tolerance.gain, design.tolerance.delay) == pytest.approx((2.5, 10))
    for gain, late in (0.8, 1), (5, 1), (0.8, 11), (5, 11):
        controller, level, queue, readings = msmpc.Controller(design), 0.0, [0.0] * late, []
        for noise in np.random.default_rng(0).normal(0, 0.005, 400):
            queue.append(controller.step({"y0": level + noise}).inputs["u0"])
            readings.append(level := level + (1 - np.exp(-0.1)) * (gain * queue.pop(0) - level))
        assert np.abs(np.array(readings[-80:]) - 0.3).max() < 0.015
    stated = msmpc.design(tables(pair, tolerance={"gain": 1.2}))
    assert stated.tolerance.gain == 1.2 and "ranges_beyond_tolerance" in [one.code for one in stated.findings]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (tables({"time_constants": 5}), r"model.known\[1\].gain: this is missing"),
        (tables({"gain": 1}), r"time_constants: this is missing.*\[\] for none"),
        (tables({"gain": [0, np.inf], "time_constants": 5}), r"gain: \[0, inf\] has an open end"),
        (tables({"gain": 1, "time_constants": [[5, np.inf]]}), r"time_constants: \[5, inf\] has an open end"),
        (tables({"gain": 1, "time_constants": 5, "dead_time": 1e90}), "states, and the limit is 200"),
        (tables({"gain": 1, "time_constants": 5}, data={}), "data.period: this is missing"),
        (tables({"gain": 1, "time_constants": 5}, count=2), "inputs.u1: .* moves no output"),
        (tables({"gain": [-1, 1], "time_constants": 5}), "inputs.u0: .* moves no output"),
    ],
)
def test_a_plant_that_is_not_known_in_full_is_refused(problem, message):
    with pytest.raises(msmpc.InputError, match=message):
        msmpc.design(problem)


def test_a_ball_and_beam_from_its_model_costs_no_more_than_from_a_good_log():
    ratios = compare("ball_and_beam", 0)
    assert ratios.cost < MOST and ratios.absolute_error < MOST


@pytest.mark.parametrize(("noise", "codes"), [(0, {"noise_assumed"}), (1e-3, set())])
def test_an_open_loop_log_of_a_ball_that_rolls_far_gives_a_good_loop(noise, codes):
    beam = signal.StateSpace([[0, 1, 0], [0, 0, 7], [0, 0, -20]], [[0], [0], [20]], [[1, 0, 0]], 0).to_discrete(0.02)
    rng = np.random.default_rng(2)
    angles = 0.12 * random_steps(rng, 2000, 1, 32)[:, 0]
    log = {"u": angles, "y": signal.dlsim(beam, angles)[1][:, 0] + noise * rng.normal(size=len(angles))}
    problem = {
        "data": {"period": 0.02},
        "inputs": {"u": {"min": -0.2, "max": 0.2, "at": 0}},
        "outputs": {"y": {"setpoint": 0.2, "max": 0.21}},
        "model": {"nonlinear": False},
    }
    design = msmpc.design(problem, log)
    assert {one.code for one in design.findings} >= codes | {"at_unused"} and log["y"].std() > 5
    controller, state, positions = msmpc.Controller(design), np.zeros(3), []
    for error in rng.normal(0, 1e-3, 600):
        state = beam.A @ state + beam.B[:, 0] * controller.step({"y": state[0] + error}).inputs["u"]
        positions.append(state[0])
    assert max(positions) < 0.21 and np.abs(np.array(positions[300:]) - 0.2).max() < 0.003


@pytest.mark.parametrize(("logged", "level"), [(0, None), (0.01, "warning"), (0.05, "note")])
def test_a_stated_noise_is_used_where_the_log_has_none_and_is_reported_otherwise(logged, level):
    rng = np.random.default_rng(0)
    moves = random_steps(rng, 300, 1, 10)[:, 0]
    log = {"u0": moves, "y0": signal.lfilter([0, 0.2], [1, -0.9], moves) + logged * rng.normal(size=300)}
    problem = tables(outputs={"y0": {"max": 1, "noise": 0.05}}, control={"promise": "plan"}, model={"nonlinear": False})
    design = msmpc.design(problem, log)
    assert [one.level for one in design.findings if one.code.startswith("noise")] == [level] * bool(level)
    used = np.sqrt(design.identified.model.S[0, 0]) * design.identified.outputs.std[0]
    assert used == pytest.approx(logged or 0.05, rel=0.2)
