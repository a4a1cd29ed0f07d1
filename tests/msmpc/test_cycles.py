"""`verify`, `report` and `excite` agree with the controller on an input's minimum times."""

from itertools import groupby

import msgspec
import numpy as np
import pytest

import msmpc
from controller.assess.cycling import cut_short
from controller.problem.tables import Problem
from msmpc.experiment.excitation import Excitation
from msmpc.reports.run.analysis.actuators import input_figures
from msmpc.reports.run.data import collect_run
from msmpc.verification.text import result_text
from plant_sim.spec import PlantSpec
from tests.c.test_minimum_times import OFF, ON, runs, timed
from tests.controller.synthesis.test_switching import lag
from tests.runlogs import TANK, header, step


def room(*faults):
    """The design's own plant, with these faults."""
    model = {"A": [[0.96]], "B": [[0.04]], "C": [[1]], "initial": [0.5], "sensor_noise": 1e-5}
    tables = {"model": model, "inputs": {"u": {}}, "outputs": {"y": {}}, "faults": faults}
    return msgspec.convert(tables, PlantSpec)


def test_verify_passes_a_loop_that_only_ripples():
    result = msmpc.verify(timed(), trials=4, steps=600, jobs=1)
    assert result.verdict == "pass" and result.setpoints[0].cause is None and not result.suffered
    assert 100 < result.cycles[0].starts_per_hour < 200 and not result.cycles[0].cut_short


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "loss", "messages": "both", "rate": 0.03, "duration": 1.0},
        {"kind": "loss", "rate": 0.01, "duration": 3.0},
        {"kind": "loss", "rate": 0.2},
        {"kind": "jitter", "seconds": 1.2},
        {"kind": "dropout", "rate": 0.01, "duration": 7.0},
    ],
    ids=str,
)
def test_a_poor_link_or_sensor_breaks_no_minimum_time(fault):
    (cycle,) = msmpc.verify(timed(), room(fault), trials=1, steps=1500, jobs=1, stress=False).cycles
    assert cycle.starts_per_hour > 50 and not cycle.cut_short


def test_verify_fails_an_actuator_that_is_switched_within_its_minimum_time():
    dropouts = {"kind": "stuck_actuator", "value": 0, "rate": 0.05}
    result = msmpc.verify(timed(), room(dropouts), trials=1, steps=600, jobs=1, stress=False)
    assert result.verdict == "fail" and result.cycles[0].cut_short
    assert "switched before its min_on or min_off was over" in result_text(result)


def test_verify_names_the_minimum_time_that_breaks_the_limits():
    result = msmpc.verify(lag(inputs={"min_on": 20}, min=0.4, max=0.6), trials=3, steps=500, jobs=1, stress=False)
    assert result.verdict == "fail" and "shorten min_on or min_off" in result_text(result)


@pytest.mark.parametrize("seed", range(5))
def test_the_count_of_short_times_is_that_of_their_lengths(seed):
    on = np.random.default_rng(seed).integers(0, 2, 60).repeat(3) * 1.0
    expected = sum(length < (ON if state else OFF) for state, _, length in runs(on)[1:-1])
    assert cut_short(on, ON, OFF, np.zeros(len(on), bool), np.arange(len(on))) == expected > 0


@pytest.mark.parametrize(("status", "short"), [("optimal", 2), ("safe", 1)])
def test_a_report_counts_starts_and_short_times_but_excuses_the_safe_input(status, short):
    pump = {"min": 0.0, "max": 2.0, "levels": [0.0, 2.0], "safe": 0.0, "min_on": 1.5, "min_off": 1.5}
    sent = [0, 2, 2, 0, 0, 0, 2, 2, 2, 0, 2, 2]
    steps = [
        step(n, inputs={"pump": value}, applied={"pump": [0, *sent][n]}, status=status if n == 3 else "optimal")
        for n, value in enumerate(sent)
    ]
    found = input_figures(collect_run("run", header(TANK | {"inputs": {"pump": pump}}), steps), "pump")
    assert (found.starts, found.cut_short) == (3, short)


@pytest.mark.parametrize("holds", [{}, {"u": 1}], ids=str)
def test_an_experiment_keeps_the_minimum_times_also_at_its_start_and_after_the_plant_has_stopped(holds):
    inputs = {"u": {"levels": [0, 50, 100], "min_on": 2 * ON, "min_off": 2 * OFF}}
    problem = msgspec.convert({"data": {"period": 2}, "inputs": inputs, "outputs": {"y": {}}}, Problem)
    source, acted = Excitation(problem, {}, {}, holds, 0), [0.0]
    for k in range(1, 3000):
        acted.append(source.next_inputs({"u": acted[-1]})["u"] * (k % 97 > 0))
    times = runs(acted[1:])[:-1]
    assert not times[0][0] and all(length >= OFF for on, _, length in times if not on)
    assert all(length >= ON or (first + length + 1) % 97 == 0 for on, first, length in times if on)
    assert len({len(list(steps)) for _, steps in groupby(acted)}) > 8
