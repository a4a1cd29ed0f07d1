"""Designs from a model alone, judged by what the plant does."""

from functools import cache

import control as ct
import numpy as np
import pytest
from scipy import signal

import msmpc
from controller.storage.designfile import fingerprint
from msmpc.modelling import design_from_system

s = ct.tf("s")
STEPS = 300  # before the load, and again after it


def sampled(system, delay=0):
    return ct.c2d(ct.ss(system), 1) * ct.ss(ct.tf([1], [1] + [0] * delay, 1))


def two_by_two(entries):
    """Its realisation is not minimal."""
    parts = ct.append(*entries)
    return ct.ss(parts.A, parts.B @ np.tile(np.eye(2), (2, 1)), np.kron(np.eye(2), [1, 1]) @ parts.C, 0, 1)


def random_plant(seed):
    random = np.random.default_rng(seed)
    (first, second), zero = 10 ** random.uniform(0.3, 1.4, 2), random.uniform(-3, 3)
    return sampled(random.choice([-1, 1]) * (zero * s + 1) / (first * s + 1) / (second * s + 1), random.integers(6))


COLUMN = [(12.8, 16.7, 1), (-18.9, 21, 3), (6.6, 10.9, 7), (-19.4, 14.4, 3)]  # Wood and Berry's
PLANTS = {
    "lag": sampled(2 / (20 * s + 1), 5),
    "level": sampled(0.05 / s / (3 * s + 1), 2),
    "oscillator": sampled(0.04 / (s**2 + 0.02 * s + 0.04)),
    "unstable": sampled(1 / (25 * s - 1) / (1.5 * s + 1)),
    "column": two_by_two(sampled(gain / 10 / (lag * s + 1), delay) for gain, lag, delay in COLUMN),
    **{f"random {seed}": random_plant(seed) for seed in range(3)},
}


def problem(count=1, **output):
    return {
        "data": {"period": 1.0},
        "inputs": {f"u{i}": {"min": -1, "max": 1} for i in range(count)},
        "outputs": {f"y{i}": {"setpoint": 0.3, "noise": 0.005, **output} for i in range(count)},
    }


@cache
def designed(name, **output):
    return design_from_system(problem(PLANTS[name].ninputs, **output), PLANTS[name])


def controlled(design):
    controller = msmpc.Controller(design)

    def law(readings):
        decision = controller.step(dict(zip(design.problem.outputs, readings.tolist(), strict=True)))
        assert decision.status in ("optimal", "softened") and not controller.distrusted
        return np.array(list(decision.inputs.values()))

    return law


def readings_under(law, plant, gain=1.0, noise=0.005):
    """The plant starts at rest, and gets a load on its first input halfway."""
    random, state, rows = np.random.default_rng(0), np.zeros(plant.nstates), []
    for step in range(2 * STEPS):
        rows.append(plant.C @ state + noise * random.standard_normal(plant.noutputs))
        state = plant.A @ state + plant.B @ (gain * law(rows[-1])) + plant.B[:, 0] * 0.1 * (step >= STEPS)
    return np.array(rows)


@pytest.mark.parametrize("name", PLANTS)
def test_the_set_point_is_reached_without_offset_throughout_the_tolerance(name):
    assert not designed(name).findings
    for gain in 1, 1.5, 1 / 1.5:
        errors = readings_under(controlled(designed(name)), PLANTS[name], gain) - 0.3
        for settled in errors[STEPS - 50 : STEPS], errors[-50:]:
            assert np.abs(settled.mean(axis=0)).max() < 0.006 and settled.std(axis=0).max() < 0.01


@pytest.mark.parametrize("name", ["lag", "level", "unstable", "column"])
def test_a_limit_below_the_set_point_is_kept_and_approached(name):
    for gain in 1, 1.5, 1 / 1.5:
        readings = readings_under(controlled(designed(name, max=0.27)), PLANTS[name], gain)[:, 0]
        settled = np.r_[readings[100:STEPS], readings[STEPS + 100 :]]
        assert np.mean(settled > 0.27) < 0.1 and readings[100:STEPS].mean() > 0.22


def test_it_controls_as_well_as_a_tuned_pi_and_a_design_from_a_log():
    plant, total = PLANTS["lag"], np.zeros(1)

    def pi(readings):  # Skogestad's rule, for a dead time of 5.5 periods
        total[:] += 0.3 - readings
        return np.clip(20 / 2 / 11 * (0.3 - readings + total / 20), -1, 1)

    inputs = np.repeat(np.random.default_rng(1).uniform(-0.8, 0.8, 2 * STEPS // 10), 10)
    moves = iter(inputs[:, None] - 0.1 * (np.arange(2 * STEPS) >= STEPS)[:, None])  # this cancels the load
    log = {"u0": inputs, "y0": readings_under(lambda readings: next(moves), plant)[:, 0]}
    laws = controlled(designed("lag")), pi, controlled(msmpc.design(problem(), log))
    own, *rivals = (np.abs(readings_under(law, plant) - 0.3).sum() for law in laws)
    assert own < 1.1 * min(rivals)


def test_sensors_ten_times_as_noisy_as_assumed_are_still_trusted():
    design = designed("lag", noise=None)
    assert [(finding.code, finding.level) for finding in design.findings] == [("noise_assumed", "note")]
    assert readings_under(controlled(design), PLANTS["lag"], noise=0.1)[-200:].mean() == pytest.approx(0.3, abs=0.02)


def test_an_assumed_noise_is_a_warning_where_a_limit_rests_on_it():
    findings = designed("lag", noise=None, max=1.0).findings
    assert [(finding.code, finding.level) for finding in findings] == [("noise_assumed", "warning")]


def test_fast_sampling_is_warned_of_and_a_longer_period_cures_it():
    plant, tables = 1 / (100 * s + 1) ** 3, problem(max=0.27)
    assert [finding.code for finding in design_from_system(tables, plant).findings] == ["fast_sampling"]
    design = design_from_system(tables | {"data": {"period": 10}}, plant)
    readings = readings_under(controlled(design), ct.c2d(ct.ss(plant), 10), 1.5)[-100:]
    assert not design.findings and 0.24 < readings.mean() < 0.27 and readings.std() < 0.01


def test_units_and_operating_points_change_nothing_physical():
    tables = {
        "inputs": {"u0": {"min": 4e6, "max": 6e6, "at": 5e6, "safe": 5e6}},
        "outputs": {"y0": {"setpoint": -7 + 0.3e-4, "noise": 0.005e-4, "at": -7}},
    }
    plant = PLANTS["lag"]
    law = controlled(design_from_system(tables, ct.ss(plant.A, plant.B / 1e6, plant.C / 1e4, 0, 1)))
    converted = readings_under(lambda readings: (law(readings / 1e4 - 7) - 5e6) / 1e6, plant)
    np.testing.assert_allclose(converted, readings_under(controlled(designed("lag")), plant), atol=1e-5)


def test_a_measured_disturbance_is_countered_before_it_shows():
    tables = problem(setpoint=0.0) | {"disturbances": {"d": {"at": 20}}}
    controller = msmpc.Controller(design_from_system(tables, signal.lti(-0.1, [[0.1, 0.01]], 1, [[0, 0]])))
    inputs = [controller.step({"y0": 0.0, "d": value}).inputs["u0"] for value in [20.0] * 30 + [23.0]]
    assert abs(inputs[-2]) < 1e-6 and inputs[-1] < -0.15


def test_the_tolerance_is_the_uncertainty_and_survives_the_file(tmp_path):
    design = designed("column")
    msmpc.save_design(design, tmp_path / "design.npz")
    loaded = msmpc.load_design(tmp_path / "design.npz")
    assert fingerprint(loaded) == fingerprint(design) and not loaded.has_log and not loaded.identified.checks.rows
    assert loaded.identified.delays.tolist() == [[1, 3], [7, 3]]
    before, after = (one.identified.predictors[-1].covariance for one in (design, loaded))
    np.testing.assert_allclose(after, before)
    exact = design_from_system(problem() | {"tolerance": {"gain": 1}}, PLANTS["lag"])
    assert before.any() and not exact.identified.predictors[-1].covariance.any()


@pytest.mark.parametrize(
    ("tables", "model", "message"),
    [
        ({}, np.eye(2), "model: ndarray is not a linear system"),
        ({"data": {}}, 1 / s, "data.period: this is missing"),
        ({"data": {"period": 2}}, PLANTS["lag"], "model: its sampling time is 1 s"),
        ({"inputs": {"u0": {"min": 0}}}, 1 / s, "inputs.u0: .* give both min and max"),
        ({"model": {"nonlinear": True}}, 1 / s, "model.nonlinear: .* fitted to a log"),
        (problem(noise=0), 1 / s, "outputs.y0.noise: 0 is not allowed"),
        (problem(2), ct.ss(-1, [[1, 0]], [[1], [1]], 0), "inputs.u1: .* moves no output"),
        (problem(2), ct.ss(-1, [[1, 1]], [[1], [0]], 0), "outputs.y1: .* no input moves"),
        ({}, ct.ss(np.diag([0.1, -1]), [[1], [1]], [[0, 1]], 0), "no controller can stabilise"),
        ({"disturbances": {"d": {}}}, ct.ss(np.diag([0.1, -1]), [[0, 1], [1, 0]], [[1, 1]], 0), "can stabilise"),
        ({}, 1 / (s - 1), "control.horizon: a mode of the model grows 2.72 times"),
        ({}, 1e-200 / s, "outputs.y0: its gain in the model is"),
        ({}, sampled(1 / s, 200), "model: it has 201 states"),
    ],
)
def test_what_cannot_work_is_refused(tables, model, message):
    with pytest.raises(msmpc.InputError, match=message):
        design_from_system(problem() | tables, model)


@pytest.mark.parametrize(
    ("plant", "output", "reach"),
    [
        (-2 / (5 * s + 1), {"setpoint": 50}, "between -2 and 2"),
        (-2 / (5 * s + 1), {"setpoint": 50, "at": 49}, None),
        (-2 / (5 * s + 1), {"setpoint": 50, "max": 1}, None),  # the loop stops at the limit
        (0.1 / s, {"setpoint": 50}, None),
    ],
)
def test_a_set_point_that_no_input_can_hold_gets_a_warning(plant, output, reach):
    findings = design_from_system(problem(**output), plant).findings
    messages = [finding.message for finding in findings if finding.code == "setpoint_unreachable"]
    assert [reach in message for message in messages] == [True] * (reach is not None)
