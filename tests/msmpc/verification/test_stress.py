"""The stress trials pass sound loops, and name what breaks the others."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec import structs

from controller.problem.tables import Tolerance
from controller.runtime.controller import Controller
from controller.storage.designfile import load_design
from msmpc.verification.campaign import plan_campaign, tried_tolerance
from msmpc.verification.stress.response import SettlingRule, follow
from msmpc.verification.text import result_text
from tests.designs import design_of, innovation_model
from tests.msmpc.verification.test_verify import verified

NONE = {"gain": 1.0, "imbalance": 0.0, "delay": 0.0}
LAG = [[0.9, 0.1], [0.0, 0.0]], [[0.0], [1.0]], [[1.0, 0.0]]  # behind a step of dead time
INTEGRATOR = [[1.0]], [[0.05]], [[1.0]]


def designed(model=LAG, heat=None, output=None, doubt=0.005, **tables):
    signals = {
        "inputs": {"u": {"min": -3, "max": 3} | (heat or {})},
        "outputs": {"y": {"setpoint": 0.2} | (output or {})},
    }
    return design_of(innovation_model(*model), {"control": {"horizon": 8}} | signals | tables, doubt=doubt)


@cache
def sound():
    return designed(output={"max": 1.0})


def stressed(design):
    return verified(None, design, trials=4, steps=300, stress=True)


def failures(result):
    return [trial for trial in result.stress.trials if trial.verdict == "fail"]


def test_a_default_loop_passes_every_kind_of_trial_on_every_corner():
    result = stressed(sound())
    trials = msgspec.to_builtins(result)["stress"]["trials"]
    assert result.verdict == "pass" and "overloads" in result_text(result)
    assert {trial["kind"] for trial in trials} == {"start", "setpoint", "load", "overload", "rest"}
    assert {round(trial["setpoint"], 1) for trial in trials if trial["beyond_limit"]} == {1.2}
    plants = {(round(trial["gains"]["u"], 2), trial["delay"]) for trial in trials if trial["kind"] == "load"}
    assert plants == {(gain, delay) for gain in (1.0, 1.5, 0.67) for delay in (0.0, sound().tolerance.delay)}


def test_only_the_stress_trials_fail_a_loop_that_is_too_brittle_for_the_stated_tolerance():
    brittle = designed(heat={"move_weight": 1e-3}, tolerance=NONE)
    wider = replace(brittle, problem=structs.replace(brittle.problem, tolerance=Tolerance(gain=2.0, delay=1.0)))
    assert stressed(brittle).verdict == verified(None, wider, trials=4, steps=300).verdict == "pass"
    result = stressed(wider)
    assert result.verdict == "fail" and all(trial.delay or trial.gains["u"] > 1 for trial in failures(result))
    assert "more delay, the loop keeps swinging" in result_text(result)
    assert "tuned only for no change" in result_text(result)


def test_of_the_default_tolerance_only_the_part_that_the_loop_is_tuned_for_is_tried():
    less = Tolerance(gain=1.1, imbalance=0.05, delay=0.1)
    reduced = replace(sound(), tuning=structs.replace(sound().tuning, tolerance=less))
    assert tried_tolerance(reduced) == less
    assert "could not be tuned for the default tolerance" in result_text(stressed(reduced))


@pytest.mark.parametrize(("fault", "outcome"), [("reverses", "wrong_way"), ("latches", "no_recovery")])
def test_an_overload_fails_a_controller_that_gives_up_at_a_bound(monkeypatch, fault, outcome):
    step, saturated = Controller.step, {}

    def faulty(self, *arguments, **keywords):
        decision = step(self, *arguments, **keywords)
        run = saturated.setdefault("run", [])
        if len(run) < 15:
            run[:] = [*run, decision.inputs["u"]] if abs(decision.inputs["u"]) > 2.99 else []
        else:
            decision.inputs["u"] = -run[0] if fault == "reverses" else run[0]
        return decision

    monkeypatch.setattr(Controller, "step", faulty)
    first = failures(stressed(sound()))[0]
    assert (first.kind, first.outcome) == ("overload", outcome)


def test_calm_level_control_passes_far_from_the_levels_of_its_log():
    calm = designed(INTEGRATOR, {"move_weight": 1e4}, {"setpoint": 30.0}, doubt=1e-5)
    result = verified(None, calm, trials=6, steps=1000, stress=True)
    assert (result.verdict, result.findings) == ("pass", [])
    assert result.rms_errors["y"] > 0.15  # it wanders by several times its noise


def test_an_unstable_plant_gets_no_overload():
    result = stressed(designed(([[1.03]], [[0.1]], [[1.0]])))
    assert result.verdict == "pass" and "no overload was tried" in result_text(result)


def test_guards_and_levels_do_not_fail_a_sound_loop():
    design = designed(heat={"levels": [-3.0, 0.0, 3.0]}, output={"shutdown": 1.0})
    assert stressed(design).stress.verdict == "pass"


@pytest.mark.parametrize("name", ["design-v1.npz", "design-v2.npz", "design-v3.npz"])
def test_a_design_of_an_earlier_format_is_stressed_too(name):
    design = load_design(Path(__file__).parents[2] / "formats" / name)
    assert verified(None, design, trials=1, steps=20, stress=True).stress.verdict == "pass"


def test_the_plan_law_is_tried_on_corners_only_if_it_states_a_tolerance():
    plan = {"control": {"horizon": 8, "promise": "plan"}, "heat": {"move_weight": 1e-3}}
    assert len(plan_campaign(designed(**plan), None, {}, None, 0).corners) == 1
    result = stressed(designed(**plan, tolerance={"gain": 2.0, "delay": 1.0}))
    assert result.verdict == "fail" and 'promise = "loop"' in result_text(result)


@pytest.mark.parametrize(
    ("response", "ending"),
    [
        (lambda k: np.exp(-0.3 * 0.2 * k) * np.cos(0.2 * k), "settled"),
        (lambda k: np.exp(-0.04 * 0.2 * k) * np.cos(0.2 * k), "ringing"),
        (lambda k: np.cos(0.2 * k), "oscillation"),
        (lambda k: 0.06 * np.cos(0.2 * k), "oscillation"),
        (lambda k: 0.03 * np.cos(0.2 * k), "approaching"),  # it is smaller than the noise
        (lambda k: np.exp(-k / 1000), "approaching"),
        (lambda k: np.exp(-k / 4000), "sluggish"),
        (lambda k: 0.5 + 0.5 * np.exp(-k / 20), "offset"),
        (lambda k: 1 + k / 100, "ran_away"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_response_is_followed_until_its_ending_shows(response, ending):
    steps = iter(range(10**6))

    def run(count):
        return response(np.fromiter(steps, float, count))[:, None]

    assert (
        follow(
            run, lambda row: abs(row[0]) / 0.05, SettlingRule(40, 750, 0, np.array([0.01]), np.array([0.03]), 1, 2000)
        )
        == ending
    )
