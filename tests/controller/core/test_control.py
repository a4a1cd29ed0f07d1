"""From a log to a closed loop, on plants that the controller knows only from that log."""

import numpy as np
import pytest

import msmpc
from scripts.studies.lab.heaters import Heaters
from tests.designs import ModelPlant, design_of, innovation_model
from tests.loops import (
    OUTPUTS,
    chain_design,
    chain_log,
    chain_tables,
    close_loop,
    experiment,
    lag_plant,
    paper_tables,
    simulated,
)


def worst_violation(run):
    return max(np.mean(run[name] > 0.05) for name in OUTPUTS)


@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize(("setpoint", "low", "high"), [(-0.3, -0.33, -0.27), (0.3, -0.06, 0.05)])
def test_the_chain_follows_its_setpoint_as_far_as_its_limits_allow(setpoint, low, high, promise):
    design = chain_design(chain_tables(x3={"setpoint": setpoint}, promise=promise))
    run = close_loop(msmpc.Controller(design), simulated(5), 3000)
    assert low < run["x3"].mean() < high
    assert worst_violation(run) <= 0.1
    assert np.abs(run["force"]).max() <= 2.5


@pytest.mark.parametrize(
    "fault",
    [{"kind": "noise", "factor": 2}, {"kind": "noise", "factor": 3}, {"kind": "force", "size": 0.5}],
    ids=["doubled noise", "tripled noise", "steady push"],
)
def test_the_margin_keeps_the_promise_on_a_changed_plant_and_the_health_tells(fault):
    adaptive, fixed = (
        close_loop(msmpc.Controller(chain_design(paper_tables(adapt_margin=adapt))), simulated(7, faults=[fault]), 6000)
        for adapt in (True, False)
    )
    assert worst_violation(adaptive) <= 0.115 < worst_violation(fixed)
    assert set(adaptive.health[300:]) == {"drifted"}


def test_on_the_unchanged_plant_the_margin_costs_little_and_the_health_is_quiet():
    runs = [
        close_loop(msmpc.Controller(chain_design(paper_tables(adapt_margin=adapt))), simulated(7), 6000)
        for adapt in (True, False)
    ]
    adaptive, fixed = (
        sum(np.sum(run[name] ** 2) for name in OUTPUTS) + 0.1 * np.sum(run["force"] ** 2) for run in runs
    )
    assert adaptive < 1.02 * fixed
    assert set(runs[0].health) == {"ok"}


def test_the_margin_and_the_health_recover_when_the_plant_does():
    plant = simulated(7, faults=[{"kind": "noise", "factor": 3, "end": 500}])
    run = close_loop(msmpc.Controller(chain_design(paper_tables())), plant, 3000)
    assert (run.health[999], run.health[-1]) == ("drifted", "ok")
    assert max(run.margins[999].values()) > 0.02
    assert max(run.margins[-1].values()) == 0.0


@pytest.fixture(scope="module")
def heater_design():
    log = experiment(Heaters(5, seed=1), {"Q1": (45, 25), "Q2": (45, 25)}, 1200, seed=1, hold=20)
    tables = {
        "data": {"period": 5},
        "inputs": {name: {"min": 0, "max": 100, "max_move": 10} for name in ("Q1", "Q2")},
        "outputs": {"T1": {"setpoint": 45, "max": 55}, "T2": {"setpoint": 38}},
    }
    return msmpc.design(tables, log)


@pytest.fixture(scope="module")
def heater_run(heater_design):
    plant = Heaters(5, seed=2)

    def schedule(k, _):
        plant.lab.Ta = 26 if k >= 600 else 21
        return {300: {"T1": 50, "T2": 36}, 900: {"T1": 60, "T2": 43}}.get(k)

    return close_loop(msmpc.Controller(heater_design), plant, 1800, schedule)


def test_the_heaters_settle_after_setpoint_steps_and_a_change_of_ambient(heater_run):
    for end, setpoints in ((300, (45, 38)), (600, (50, 36)), (900, (50, 36))):
        means = [heater_run[name][end - 120 : end].mean() for name in ("T1", "T2")]
        assert means == pytest.approx(setpoints, abs=0.3)
    assert max(np.abs(np.diff(heater_run[name], prepend=0)).max() for name in ("Q1", "Q2")) <= 10


def test_a_heater_rides_its_limit(heater_run):
    riding = heater_run["T1"][1050:]
    assert riding.mean() > 54
    assert np.mean(riding > 55) <= 0.12


def test_a_coarse_sensor_at_rest_is_no_drift_but_a_new_ambient_is(heater_run):
    assert set(heater_run.health[:600]) == {"ok"}
    assert heater_run.health[700] == "drifted"


@pytest.mark.parametrize("history", [[(100, 8)], [(80, 40), (0, 3)]], ids=["heating", "cooling"])
def test_joining_heaters_that_are_on_the_move(heater_design, history):
    plant = Heaters(5, seed=3)
    for power, steps in history:
        for _ in range(steps):
            plant.advance({"Q1": power, "Q2": power})
    run = close_loop(msmpc.Controller(heater_design), plant, 200)
    assert np.abs(run["T1"][60:] - 45).max() < 1
    assert set(run.health) == {"ok"}


def test_an_unstable_plant_is_held_with_default_weights():
    model = innovation_model([[1.3]], [[1.0]], [[1.0]], process=1e-5, sensor=1e-5)
    tables = {"inputs": {"u": {"min": -5, "max": 5}}, "outputs": {"y": {"setpoint": 1.0}}}
    controller, plant = msmpc.Controller(design_of(model, tables)), ModelPlant(model)
    for _ in range(40):
        y = plant.read()[0]
        plant.drive([controller.step({"y": y}).inputs["u"]])
    assert y == pytest.approx(1, abs=0.02)


def lag_design(plant=None, inputs=None, outputs=None, **control):
    log = experiment(lag_plant(1, **(plant or {})), {"u": (0, 0.5)}, 1000, seed=1, hold=3)
    inputs = {"u": {"min": -2, "max": 2, **(inputs or {})}}
    outputs = {"y": {"setpoint": 1, **(outputs or {})}}
    return msmpc.design({"data": {"period": 1}, "inputs": inputs, "outputs": outputs, "control": control}, log)


@pytest.mark.parametrize("plant", [{"dead_time": 5}, {"pole": 1}], ids=["dead time", "integrator"])
def test_a_setpoint_is_reached_despite_a_wrong_gain_and_a_push(plant):
    faults = [{"kind": "gain", "factor": 1.3}, {"kind": "force", "size": 0.3, "start": 200}]
    run = close_loop(msmpc.Controller(lag_design(plant)), lag_plant(2, faults=faults, **plant), 600)
    assert run["y"][100:200].mean() == pytest.approx(1, abs=0.02)
    assert run["y"][500:].mean() == pytest.approx(1, abs=0.02)


def test_without_offset_free_the_push_leaves_an_offset():
    plant = lag_plant(2, faults=[{"kind": "force", "size": 0.3}])
    assert close_loop(msmpc.Controller(lag_design(offset_free=False)), plant, 300)["y"][200:].mean() > 1.1


def test_a_long_saturation_winds_nothing_up():
    run = close_loop(msmpc.Controller(lag_design()), lag_plant(2), 600, lambda k, _: {"y": 50 if k < 500 else 1})
    assert run["u"][499] == 2
    assert np.abs(run["y"][530:] - 1).max() < 0.1


@pytest.mark.parametrize("plant", [{}, {"dead_time": 5}, {"pole": 1}], ids=["lag", "dead time", "integrator"])
def test_joining_a_running_plant_far_from_its_log_causes_no_kick(plant):
    push = 1.5 if plant.get("pole") else -0.4
    running = lag_plant(2, faults=[{"kind": "force", "size": -push}], **plant)
    for _ in range(200):
        running.advance({"u": 1.5})
    run = close_loop(msmpc.Controller(lag_design(plant)), running, 60, lambda k, y: None if k else {"y": y["y"]})
    assert np.abs(run["u"] - 1.5).max() < 0.1
    assert np.ptp(run["y"]) < 0.25


def disturbed_plant(seed):
    """The disturbance drifts and acts no faster than the input does."""
    model = {"A": [[0.8]], "B": [[0.4, 0.4]], "C": [[1]], "process_noise": 1e-5, "sensor_noise": 4e-4}
    weather = {"w": {"spread": 0.5, "time_constant": 15}}
    return simulated(seed, period=1, model=model, inputs={"u": {}}, outputs={"y": {}}, disturbances=weather)


@pytest.mark.parametrize("setpoint", [0.0, 2.0])
def test_feed_forward_halves_the_variance_and_keeps_the_promise(setpoint):
    log = experiment(disturbed_plant(1), {"u": (0, 1)}, 1500, seed=1, hold=3)
    tables = {
        "data": {"period": 1},
        "inputs": {"u": {"min": -4, "max": 4}},
        "outputs": {"y": {"setpoint": setpoint, "max": 1.0}},
    }
    blind, forewarned = (
        close_loop(msmpc.Controller(msmpc.design(tables | extra, log)), disturbed_plant(2), 3000)["y"][50:]
        for extra in ({}, {"disturbances": {"w": {}}})
    )
    assert forewarned.var() < blind.var() / 2
    assert np.mean(forewarned > 1.0) <= 0.1


def test_a_general_limit_and_a_two_sided_one_keep_their_own_probabilities():
    tables = chain_tables(x3={"setpoint": -1.0, "min": -0.6, "max": 0.6, "two_sided": True}, tightening="predictive")
    tables["outputs"] |= {"x1": {}, "x2": {}}
    tables["limits"] = [{"coefficients": {"x2": -1, "x3": 1}, "max": 0.2, "probability": 0.99}]
    controller = msmpc.Controller(chain_design(tables))
    run = close_loop(controller, simulated(3), 6000, lambda k, _: {"x3": 1.0} if k == 3000 else None)
    assert 0.02 < np.mean(run["x3"][:3000] < -0.6) <= 0.1
    assert 0.002 < np.mean((run["x3"] - run["x2"])[3000:] > 0.2) <= 0.015


@pytest.mark.parametrize(
    ("name", "factor", "offset"), [("force", 1e3, 0), ("x3", 1e-3, 0), ("x1", 1, 1e4), ("force", 1, 1e4)]
)
def test_a_change_of_units_changes_no_input(name, factor, offset):
    tables, log = chain_tables({"safe": 0.0, "max_move": 1.0}, {"setpoint": 0.1}), dict(chain_log())
    plain = msmpc.Controller(msmpc.design(tables, log))
    log[name] = log[name] * factor + offset
    signal = (tables["inputs"] | tables["outputs"])[name]
    signal |= {key: value * factor + offset * (key != "max_move") for key, value in signal.items()}
    converted, plant = msmpc.Controller(msmpc.design(tables, log)), simulated(4)

    def convert(signals):
        return {key: value * factor + offset if key == name else value for key, value in signals.items()}

    for _ in range(300):
        inputs = plain.step(plant.measured, plant.applied).inputs
        other = converted.step(convert(plant.measured), convert(plant.applied)).inputs
        assert other["force"] == pytest.approx(convert(inputs)["force"], abs=5e-3 * (factor if name == "force" else 1))
        plant.advance(inputs)


def test_a_problem_with_nothing_to_aim_at_gets_a_note():
    tables = chain_tables()
    assert "no_aim" not in {finding.code for finding in chain_design(tables).findings}
    del tables["outputs"]["x3"]["setpoint"]
    assert "no_aim" in {finding.code for finding in chain_design(tables).findings}


def test_a_broken_thermometers_code_is_never_believed(heater_design):
    def break_down(k, measured):
        if k >= 100:
            measured |= {"T1": -127.0, "T2": -127.0}

    run = close_loop(msmpc.Controller(heater_design), Heaters(5, seed=2), 300, break_down)
    assert run["Q1"][100:].max() < 50
    assert set(run.statuses[110:]) == {"safe"}


def test_a_cold_start_far_below_a_narrow_log_is_controlled():
    warm = lag_plant(1, noise=0.002)
    for _ in range(200):
        warm.advance({"u": 5.0})
    log = experiment(warm, {"u": (5.0, 0.05)}, 1000, seed=1, hold=3)
    tables = {"data": {"period": 1}, "inputs": {"u": {"min": 0, "max": 8}}, "outputs": {"y": {"setpoint": 10}}}
    run = close_loop(msmpc.Controller(msmpc.design(tables, log)), lag_plant(2, noise=0.002), 200)
    assert run["y"][100:].mean() == pytest.approx(10, abs=0.02)
