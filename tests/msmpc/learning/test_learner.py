"""Whole experiments in this process, judged by what the plant did."""

from concurrent.futures import Future
from dataclasses import replace
from math import nan

import numpy as np
import pytest
from msgspec import structs

from controller.assess.gains import PlantResponses
from msmpc.learning.learner import DONE
from msmpc.learning.worker import InProcess, WorkerError
from scripts.studies.learning.awkward import CASES, AwkwardPlant, band
from scripts.studies.learning.session import learn

LAG = replace(CASES["static"], channels=[[(0.5, (6.0,), 0.0)]], outputs=[band(setpoint=54.8)])


def quick(problem):
    """Save the search for the order."""
    return structs.replace(problem, model=structs.replace(problem.model, order=1, nonlinear=False))


class Flaky(InProcess):
    """Loses the jobs with these numbers."""

    def __init__(self, *lost):
        self.count, self._lost = 0, lost

    def submit(self, function, *arguments, awaited=False):
        self.count += 1
        if self.count not in self._lost:
            return super().submit(function, *arguments)
        (future := Future()).set_exception(WorkerError("its process crashed"))
        return future


def test_a_plant_is_learned_within_its_limits_although_a_fit_is_lost():
    plant, news = AwkwardPlant(LAG, 0), []
    session = learn(quick(LAG.problem()), plant, 800, jobs=Flaky(2), tell=news.append)
    assert session.end == DONE and sum("a fit was lost" in line for line in news) == 1
    assert 52 < max(plant.truth) < 55 and min(plant.truth) > 45
    responses = PlantResponses.of(session.design.identified)
    assert responses.gains * responses.units == pytest.approx(0.5, rel=0.03)


def test_limits_and_bounds_that_the_plant_sends_are_kept_from_then_on():
    plant, news, narrowed = AwkwardPlant(spec := replace(LAG, outputs=[band()]), 0), [], []

    def parameters(k):
        if not narrowed and any("the model so far" in line for line in news):
            narrowed.append(k)
        return {"y0.max": 51.0, "u0.max_move": 1.5} if narrowed else {"u0.min": 39.9 if k < 70 else None}

    session = learn(quick(spec.problem()), plant, 800, parameters=parameters, tell=news.append)
    assert session.end == DONE and session.design.problem.outputs["y0"].max == 55
    assert min(plant.moves[:70]) == [39.9] and min(plant.moves) < [39]
    assert 50.3 < max(plant.truth[narrowed[0] + 10 :]) < 51
    assert np.abs(np.diff(plant.moves[narrowed[0] :], axis=0)).max() <= 1.5 + 1e-9


def test_a_worker_that_never_answers_ends_the_experiment():
    session = learn(LAG.problem(), AwkwardPlant(LAG, 0), 800, jobs=Flaky(1, 2, 3, 4))
    assert "4 fits in a row were lost" in session.end.cause and not session.end.alarm


def test_a_plant_that_changes_under_the_loop_is_a_surprise_and_no_shutdown():
    plant, news = AwkwardPlant(spec := replace(LAG, outputs=[band()]), 0), []

    def turn_round(k):
        if any("the model so far" in line for line in news):
            plant.gain = -1.0

    session = learn(quick(spec.problem()), plant, 185, own_law=turn_round, tell=news.append)
    assert any("y0 went further than the model expected" in line for line in news)
    assert session.end is None


def test_it_learns_beside_a_pi_and_then_takes_over():
    plant, news, inputs = AwkwardPlant(LAG, 0), [], {"u0": 40.0}

    def pi(k):
        inputs["u0"] += 0.3 * (50 + 0.5 * (k // 15 % 2) - plant.measured["y0"])
        return dict(inputs) if k < 110 else None

    session = learn(quick(LAG.problem()), plant, 600, own_law=pi, tell=news.append)
    assert session.end == DONE and not any("answers" in line for line in news)
    assert 52 < max(plant.truth) < 55


def test_a_sensor_that_falls_silent_stops_the_moves_and_then_the_experiment():
    plant = AwkwardPlant(LAG, 0)
    session = learn(LAG.problem(), plant, 400, own_law=lambda k: plant.measured.update(y0=nan) if k > 30 else None)
    assert '"y0" has had no reading' in session.end.cause and session.end.alarm
    assert np.ptp(plant.moves[:30]) > 0 == np.ptp(plant.moves[60:])
