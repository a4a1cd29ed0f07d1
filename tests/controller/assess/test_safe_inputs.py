"""Where the safe input leads, against plants whose end is known."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

import msmpc
from controller.assess.safe_inputs import safe_findings, safe_outcome
from controller.identify.model import Checks
from controller.identify.nonlinear.model import constant_model
from controller.problem.tables import Problem
from protocol.errors import InputError
from scripts.studies.nonlinear.plants import Running
from tests.controller.nonlinear.made import LAG, changed, designed
from tests.designs import design_of, innovation_model


def outcome(pole, gain, u, y, **more):
    tables = {"inputs": {"u": u}, "outputs": {"y": y}, "control": {"horizon": 4}, **more}
    design = design_of(innovation_model([[pole]], [[gain]], [[1.0]]), tables)
    return safe_outcome(design, msgspec.convert({"data": {}, **tables}, Problem))


@pytest.mark.parametrize(
    ("pole", "gain", "course", "refused"),
    [
        (0.9, 0.3, "settles", True),
        (0.9, -0.3, "settles", False),
        (1.0, 0.1, "rises", True),
        (1.0, -0.1, "falls", False),
        (1.05, 0.1, "rises", True),
        (1.05, -0.1, "falls", False),
    ],
)
@pytest.mark.parametrize("ceiling", [{"max": 2.0}, {"shutdown": 2.0}, {"shutdown": (-1.0, 2.0)}])
def test_a_guess_is_refused_only_where_it_ends_above_a_ceiling(pole, gain, course, refused, ceiling):
    found = outcome(pole, gain, {"min": 1.0, "max": 3.0}, {"setpoint": 0.0} | ceiling)
    assert found.courses == {"y": course} and bool(found.exceeded) == refused
    assert found.ends == ({"y": pytest.approx(gain / (1 - pole))} if pole < 1 else {})
    if refused:
        with pytest.raises(InputError, match=r"inputs\.u\.safe: this is missing"):
            safe_findings(found)


def test_a_slow_drift_that_no_input_moves_is_not_blamed_on_the_safe_input():
    model = innovation_model(np.diag([0.9, 0.9997]), [[0.1], [0.0]], [[1.0, 1.0]], sensor=0.1)
    tables = {"inputs": {"u": {"min": -1.0, "max": 1.0}}, "outputs": {"y": {"setpoint": 0.0}}}
    assert safe_outcome(design_of(replace(model, drift=np.array([0.1, 0.0])), tables)).courses == {"y": "settles"}


@pytest.mark.parametrize("least", [0.0, 0.01])
@pytest.mark.parametrize("pole", [1.0, 1.05])
def test_an_input_that_all_but_balances_the_plant_is_not_refused(pole, least):
    found = outcome(pole, 0.1, {"min": least, "max": 3.0}, {"setpoint": 0.0, "max": 2.0})
    assert found.courses == {"y": "wanders"} and not safe_findings(found)


@pytest.mark.parametrize(("safe", "course"), [(1.0, "rises"), (-1.0, "falls")])
def test_an_unstable_nonlinear_model_runs_away_in_the_right_direction(safe, course):
    tables = {"inputs": {"u": {"min": -2, "max": 2, "safe": safe}}, "outputs": {"y": {"setpoint": 0.0, "max": 2.0}}}
    design = design_of(innovation_model([[1.5]], [[0.1]], [[1.0]]), tables | {"control": {"horizon": 4}})
    linear = replace(design.identified, checks=Checks.empty(4, 1))
    found = safe_outcome(replace(design, identified=replace(linear, nonlinear=constant_model(linear))))
    assert found.courses == {"y": course} and bool(found.exceeded) == (safe > 0)


def test_a_given_value_is_taken_with_a_note_and_a_limit_on_a_sum_counts():
    limits = [{"coefficients": {"y": -1.0}, "max": 2.0}]
    found = outcome(0.9, 0.3, {"min": -3.0, "max": 3.0, "safe": -1.0}, {"setpoint": 0.0}, limits=limits)
    assert [(finding.level, "settles at -3." in finding.message) for finding in safe_findings(found)] == [
        ("note", True)
    ]


def test_a_nonlinear_design_is_judged_by_its_curves():
    low, high = LAG.tried
    for opening in (low + 0.15 * (high - low), low + 0.9 * (high - low)):
        running = Running(LAG, 0)
        for _ in range(300):
            running.read()
            running.write(np.array([opening]))
        found = safe_outcome(changed(designed(LAG), "u1", safe=opening))
        assert found.ends["y1"] == pytest.approx(running.truth[0], abs=1.5)


def test_a_cooled_vessel_is_designed_only_with_its_safe_value():
    rng, coolant = np.random.default_rng(0), np.random.default_rng(1).uniform(40, 60, 50).repeat(10)
    temperatures = [80.0]
    for value in coolant[:-1]:
        temperatures.append(temperatures[-1] + 0.1 * (140 - 1.2 * value - temperatures[-1]) + 0.02 * rng.normal())
    log = {"coolant": coolant, "T": temperatures + 0.05 * rng.normal(size=len(coolant))}

    def design(**given):
        signals = {"inputs": {"coolant": {"min": 0, "max": 100} | given}, "outputs": {"T": {"setpoint": 80, "max": 85}}}
        return msmpc.design({"data": {"period": 1}, "model": {"order": 1, "nonlinear": False}} | signals, log)

    with pytest.raises(InputError, match=r'inputs\.coolant\.safe.*"T" settles at 1(39|40).*breaks T <= 85'):
        design()
    assert safe_outcome(design(safe=100)).ends == {"T": pytest.approx(20, abs=1)}
