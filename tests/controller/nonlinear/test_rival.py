"""A nonlinear model replaces the linear one only if it is better as the design keeps it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.assess.grading import output_checks
from controller.identify.nonlinear.fit import choice
from controller.identify.nonlinear.fit.estimate import SmoothFit
from controller.identify.nonlinear.fit.local import local_models, parameter_root, steady_states
from controller.identify.nonlinear.fit.parameters import FitParameters
from controller.identify.nonlinear.fit.smooth import JoinedRows, Smooth
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.pipeline import identify
from controller.identify.surrogate.record import SignalRecord
from msmpc.designing import as_problem, with_log
from scripts.studies.identification.known_plants import as_log, held
from tests.controller.nonlinear.made import LAG, designed

INPUT_CURVE = NonlinearRequest(frozenset({0}), fixed_order=True)


def unstable_at_the_top(model, checks):
    last = model.local[-1]
    runaway = replace(last, model=replace(last.model, A=last.model.A + 0.5, drift=last.model.drift + 1))
    return replace(model, local=(*model.local[:-1], runaway)), checks


def worse_on_held_out_rows(model, checks):
    return model, replace(checks, fit=checks.fit - 50)


def offset(model, checks):
    local = (replace(one, model=replace(one.model, drift=one.model.drift + 0.2)) for one in model.local)
    return replace(model, local=tuple(local)), checks


@pytest.mark.parametrize("spoil", [None, unstable_at_the_top, worse_on_held_out_rows, offset])
def test_a_model_that_its_last_fit_spoils_is_not_kept(monkeypatch, spoil):
    checked = choice.checked
    monkeypatch.setattr(choice, "checked", lambda *given: spoil(*checked(*given)) if spoil else checked(*given))
    monkeypatch.setattr("controller.identify.nonlinear.fit.search._BUDGET", 0.1)
    log = with_log(as_problem(LAG.problem()), LAG.log(500))[1]
    assert (identify(log, order=1, nonlinear=INPUT_CURVE).nonlinear is None) == (spoil is not None)


def test_a_slow_mode_beside_a_random_walk_gets_a_moderate_filter_gain():
    u = held(300, 10, 1)
    y = lfilter([0, 0.02], [1, -0.9995], u, axis=0) + 0.01 * np.random.default_rng(0).standard_normal(u.shape)
    table = np.array([[0.9995, 0, 0.5, 0.02, 0], [0, 1, 0, 0, 0], [1, 1, 0, 0, 0]])
    model = Smooth(JoinedRows(SignalRecord.of(u, y), ((0, 0),)), table, np.zeros((1, 2)), schedule=0, walks=1)
    fit = SmoothFit(model, FitParameters(model))
    for local, _ in local_models(fit, steady_states(model), parameter_root(fit)):
        assert np.abs(local.K).max() < 1 and np.abs(np.linalg.eigvals(local.A - local.K @ local.C)).max() < 1


@pytest.mark.parametrize("decimals", [4, 16])
def test_a_linear_plant_without_noise_is_linear(decimals):
    u = held(600, 20)
    y = lfilter([0, 0, 0, 0.1], [1, -0.95], u, axis=0).round(decimals)
    assert identify(as_log(u, y), nonlinear=NonlinearRequest(frozenset({0, 1}), insist=True)).nonlinear is None


def test_the_band_is_that_of_the_nonlinear_model():
    assert output_checks(designed(LAG))["y1"].band[-1] == pytest.approx(1.645 * LAG.noise, rel=0.2)
