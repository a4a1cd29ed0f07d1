"""Verdicts count the size of an excursion and a missed set-point, and name the cause."""

from pathlib import Path

import numpy as np
import pytest

from controller.schedule.schedule import read_schedule
from msmpc.formats.plantfile import load_plant
from msmpc.verification.campaign import plan_campaign
from msmpc.verification.text import result_text
from msmpc.verification.trial import run_trial
from tests.designs import design_of, innovation_model
from tests.hard_plants import benchmark_design, oven_design, oven_readings, reactor_design
from tests.msmpc.verification.test_verify import MODEL, plant, verified


def tracker(setpoint=0.8, output=None, heat=None, **control):
    """A lag of gain 1, whose log covered -1 to 1."""
    tables = {
        "inputs": {"u": {"min": -3, "max": 3} | (heat or {})},
        "outputs": {"y": {"setpoint": setpoint} | (output or {})},
        "control": {"horizon": 6} | control,
    }
    return design_of(innovation_model(MODEL["A"], MODEL["B"], MODEL["C"]), tables)


def outcome(design, spec, steps=300):
    result = verified(spec, design, trials=3, steps=steps)
    return result.verdict, result.setpoints[0].cause


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({}, None),
        ({"heat": {"max": 0.4}}, "input_bound"),
        ({"output": {"max": 0.4, "probability": 0.7}}, "limit"),
        ({"heat": {"weight": 1.0}}, "input_cost"),
    ],
)
def test_a_set_point_that_the_problem_itself_rules_out_passes_with_its_cause(design, cause):
    verdict, found = outcome(tracker(**design), plant())
    assert found == cause and verdict != "fail"


def test_a_load_that_puts_the_set_point_out_of_reach_is_not_the_loops_fault():
    assert outcome(tracker(heat={"max": 1}), plant({"kind": "force", "size": -0.7})) == ("pass", "input_bound")


def test_two_set_points_for_one_input_are_a_compromise():
    tables = {"inputs": {"u": {}}, "outputs": {"y": {"setpoint": 0.8}, "z": {"setpoint": -0.2}}}
    design = design_of(innovation_model([[0.8]], [[0.2]], [[1.0], [1.0]]), tables)
    assert outcome(design, None) == ("pass", "other_setpoints")


@pytest.mark.parametrize(
    ("design", "spec", "cause"),
    [
        ({}, plant({"kind": "bias", "size": 0.5}), "sensor"),
        ({}, plant({"kind": "stuck_actuator", "value": 0.2}), "actuator"),
        ({}, plant({"kind": "dropout", "start": 20}), "no_control"),
        ({}, plant(B=[[-0.2]]), "wrong_way"),
        ({}, plant(tables={"inputs": {"u": {"dead_time": 2.0}}}, B=[[0.4]]), "oscillation"),
        ({"offset_free": False}, plant({"kind": "force", "size": -2}, process_noise=1e-5), "not_offset_free"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reachable_set_point_that_is_missed_fails_with_its_cause(design, spec, cause):
    assert outcome(tracker(**design), spec) == ("fail", cause)


def test_a_loop_that_is_still_on_its_way_is_undecided():
    creeping = tracker(heat={"max_move": 0.001})
    assert outcome(creeping, plant(process_noise=1e-6, sensor_noise=1e-6)) == ("undecided", "slow")
    assert outcome(creeping, plant(), steps=1500) == ("pass", None)


def test_one_far_excursion_fails_although_violations_are_rare():
    result = verified(plant({"kind": "force", "size": 20, "start": 50, "end": 50.5}), tracker(0.5, {"max": 1}))
    (limit,) = result.limits
    assert limit.high < 0.11 and limit.worst_excursion == pytest.approx(3.5, abs=0.3)
    assert result.verdict == "fail" and "that noise explains" in result_text(result)


def test_the_quadruple_tank_that_settles_far_off_fails():
    result = verified(None, benchmark_design("quadruple_tank", "plan"), 2, 1000, setpoints={"y1": 13.3})
    assert result.verdict == "fail" and abs(result.setpoints[0].settled_error) > 2
    assert result.setpoints[0].cause == "unstable" and "unstable on the design's own model" in result_text(result)


def test_the_cart_that_drives_off_fails():
    result = verified(None, benchmark_design("cart_pole", "plan"), 2, 1200)
    assert (result.verdict, result.diverged) == ("fail", 2)


def test_drawn_plants_do_not_vouch_for_the_reactor_far_from_its_log():
    far, near = (verified(None, reactor_design(), 8, 300, setpoints={"T": value}) for value in (355.0, 323.0))
    assert (far.verdict, near.verdict) == ("undecided", "pass")
    assert "cannot vouch" in result_text(far)


@pytest.mark.parametrize("kind", [{"load": 2.0}, {"lag": 60, "kicks": 20.0}], ids=["on/off load", "rare kicks"])
def test_drawn_plants_violate_as_often_as_the_oven_does(kind):
    design = oven_design(3000, **kind)
    rate, result = np.mean(oven_readings(design, 10_000, **kind) > 200), verified(None, design, 10, 1000)
    assert rate > 0.005 and result.limits[0].rate == pytest.approx(rate, rel=0.4)
    assert result.limits[0].low < rate < result.limits[0].high
    assert not result.limits[0].far_trials and not result.setpoints[0].missed


def test_an_oven_whose_log_is_mostly_kicks_does_not_run_away():
    assert not verified(None, oven_design(1500, lag=200, kicks=-30.0), 6, 1000).diverged


def test_the_reactor_itself_fails_at_355_kelvin():
    design = reactor_design()
    result = verified(load_plant(Path(__file__).parents[2] / "hard_plants.py", design=design), design, 2, 400)
    assert result.verdict == "fail" and result.limits[0].far_trials and result.limits[0].worst_excursion > 20


def test_a_shutdown_fails():
    result = verified(plant(), tracker(0.8, {"shutdown": 0.85}), trials=2)
    assert (result.verdict, result.shut_down) == ("fail", 2) and "shutdown value" in result_text(result)


def scheduled(tmp_path, design, text, repeat=None):
    (tmp_path / "schedule.csv").write_text(text)
    return read_schedule(tmp_path / "schedule.csv", design.problem, repeat)


def test_a_trial_follows_a_schedule_and_is_judged_by_it(tmp_path):
    design = tracker(0.8, {"max": 1.5}, {"price": 0.0})
    schedule = scheduled(tmp_path, design, "time,y.setpoint,y.max,u.price\n0,0.8,1.5,0\n100,-0.5,0,1e-3\n", 200)
    result = verified(plant(), design, trials=3, steps=800, schedule=schedule)
    assert result.verdict == "pass" and result.rms_errors["y"] < 0.12
    assert result.bill.mean == pytest.approx(-0.5e-3 / 2, rel=0.15)
    deaf = verified(plant({"kind": "stuck_actuator", "value": 0.8}), design, trials=3, steps=800, schedule=schedule)
    assert deaf.limits[0].rate == pytest.approx(0.5, abs=0.02)
    assert verified(plant(), design, 1, 200, setpoints={"y": -1.0}, schedule=schedule).rms_errors["y"] < 0.12


def test_a_drawn_plant_meets_the_scheduled_forecast(tmp_path):
    tables = {"inputs": {"u": {"min": -0.1, "max": 0.1}}, "disturbances": {"d": {}}, "outputs": {"y": {"max": 0.5}}}
    design = design_of(innovation_model([[0.8]], [[0.2, 0.2]], [[1.0]]), tables)
    schedule = scheduled(tmp_path, design, "time,d\n0,-1\n50,1\n100,1\n")
    assert verified(None, design, 2, 200, schedule=schedule).limits[0].rate == pytest.approx(0.46, abs=0.03)


def test_a_trial_does_not_depend_on_those_before_it(tmp_path):
    design = tracker(0.8, {"max": 0.9, "shutdown": 1.5, "max_rate": 1.0}, {"max_move": 0.5})
    schedule = scheduled(tmp_path, design, "time,y.max,u.move_weight,u.max_move\n10,0.7,,\n30,,2,0.1\n")
    spec = plant({"kind": "loss", "rate": 0.1}, {"kind": "force", "size": 9, "start": 60})
    alone, after = (plan_campaign(design, spec, {}, 150, 0, schedule) for _ in range(2))
    assert run_trial(alone, 1) == [run_trial(after, number) for number in range(2)][1]
