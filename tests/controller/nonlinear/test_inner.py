"""Models that are scheduled on an inner signal: stiffening springs, dry friction, and curves between filters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import msmpc
from controller.identify.model import InnerKind
from controller.identify.nonlinear.fit.inner import InnerSignal
from controller.identify.nonlinear.fit.parameters import FitParameters, prediction_derivatives
from controller.identify.nonlinear.fit.pursuit import pursued
from controller.identify.nonlinear.fit.smooth import MAP_TERMS, JoinedRows, Smooth
from controller.identify.nonlinear.fit.stability import StabilityPenalty
from controller.identify.nonlinear.motion import NonlinearMotion
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.pipeline import identify
from controller.identify.surrogate.record import SignalRecord
from controller.storage.designfile import load_design, save_design
from msmpc.designing import as_problem, with_log
from scripts.studies.identification.known_plants import held
from scripts.studies.nonlinear.mechanical import Slide, free_run_error, problem, slide_log, spring_log


@cache
def slide_design():
    return msmpc.design(problem(order=2), slide_log(1000, 0))


def identified(columns, order):
    log = with_log(as_problem(problem()), columns)[1]
    return identify(log, order=order, nonlinear=NonlinearRequest(frozenset(), 1, fixed_order=True))


def random_model(kind, size):
    rng = np.random.default_rng(kind)
    rows = JoinedRows(SignalRecord.of(held(150, 3, 1), rng.uniform(-1, 1, (150, 1))), ((0, 0),))
    table = np.vstack([0.25 * rng.standard_normal((3, 6)), [1, 0.3, -0.2, 0, 0, 0]])
    model = Smooth(rows, table, np.zeros((1, 3)), {1: 0.4 * rng.standard_normal(MAP_TERMS)}, 1, free_run=True)
    states = model.signals[:, :3]
    inner = InnerSignal.like(kind, states[:, 1], states, np.median(states[:, 1]))
    return replace(model, inner=replace(inner, effects=size * rng.standard_normal(inner.effects.shape)))


@pytest.mark.parametrize("kind", [InnerKind.CURVE, InnerKind.DIRECTION])
def test_the_derivatives_agree_with_differences(kind):
    model = replace(random_model(kind, 0.02), integrators=int(kind == InnerKind.DIRECTION)).with_exact_integrators()
    free = FitParameters(model)
    step = 1e-8 * np.random.default_rng(0).standard_normal(free.count)
    expected = prediction_derivatives(model, free)[0] @ step
    assert free.moved(model, step).predicted - model.predicted == pytest.approx(expected, rel=1e-3, abs=1e-11)


def test_an_unstable_local_model_is_penalised_with_the_right_derivatives():
    model = random_model(InnerKind.CURVE, 0.5)
    free = FitParameters(model)
    penalty, step = StabilityPenalty(model, free), 1e-8 * np.random.default_rng(0).standard_normal(free.count)
    unstable = np.abs(np.linalg.eigvals(model.blend.tables[..., :3])).max(axis=1) > 1
    assert unstable.any() and penalty.residuals(model)[unstable].min() > 10
    change = penalty.residuals(free.moved(model, step)) - penalty.residuals(model)
    assert change == pytest.approx(penalty.jacobian @ step, rel=1e-3, abs=1e-11)


@pytest.mark.parametrize("curve", [np.abs, np.tanh])
def test_the_pursuit_finds_the_signal_behind_an_even_or_an_odd_curve(curve):
    rng = np.random.default_rng(0)
    states = rng.standard_normal((2000, 5)) @ rng.standard_normal((5, 5))
    signal = (mixed := states @ rng.standard_normal(5)) / mixed.std()
    left = curve(signal) - np.polyval(np.polyfit(signal, curve(signal), 1), signal)
    innovations = np.roll(left, 2) + 0.2 * rng.standard_normal(2000)
    assert abs(np.corrcoef(pursued(states, innovations), signal)[0, 1]) > 0.97


def test_a_stiffening_spring_is_followed_in_a_free_run():
    found, second = identified(spring_log(1000, 0), 2), spring_log(500, 1)
    assert free_run_error(found, second) < 0.05 < 0.2 < free_run_error(replace(found, nonlinear=None), second)
    assert found.nonlinear.inner in (InnerKind.NONE, InnerKind.CURVE)


def test_friction_is_found_where_the_speed_is_read():
    found, second = identified(slide_log(1000, 0, "speed"), 1), slide_log(500, 1, "speed")
    assert found.nonlinear.inner == InnerKind.SIGN
    assert free_run_error(found, second) < free_run_error(replace(found, nonlinear=None), second) / 4


def test_a_drive_is_scheduled_on_its_direction_and_is_the_same_at_every_position():
    found, second = slide_design().identified, slide_log(500, 1)
    assert found.nonlinear.inner == InnerKind.DIRECTION
    assert "dry friction" in next(finding.message for finding in found.findings if finding.code == "nonlinear")
    error = free_run_error(found, second)
    assert error < free_run_error(replace(found, nonlinear=None), second) / 3
    assert free_run_error(found, second | {"y": second["y"] + 50}) == pytest.approx(error, abs=1e-3)


@pytest.mark.parametrize("volts", [-2.0, 1.0])
def test_the_model_as_a_plant_slides_at_the_true_speed(volts):
    motion, slide, positions = NonlinearMotion(slide_design().identified.nonlinear), Slide(), []
    for _ in range(100):
        positions.append(motion.read(np.zeros(1))[0])
        motion.advance(np.array([volts]))
        slide.write(volts)
    assert np.diff(positions)[-1] / slide.period == pytest.approx(slide.speed, rel=0.03)


@pytest.mark.parametrize(("friction", "precision"), [(20.0, "double"), (20.0, "single"), (12.0, "double")])
def test_a_stored_drive_reaches_its_set_points_and_rests_without_chatter(tmp_path, friction, precision):
    save_design(slide_design(), tmp_path / "design.npz")
    controller = msmpc.Controller(load_design(tmp_path / "design.npz"), precision=precision)
    rng, slide = np.random.default_rng(0), Slide(friction=friction)
    for setpoint in 0.1, -0.1, 3.0:
        inputs = []
        for _ in range(200):
            reading = slide.position + 1e-4 * rng.standard_normal()
            inputs.append(controller.step({"y": reading}, setpoints={"y": setpoint}).inputs["u"])
            slide.write(inputs[-1])
        assert abs(slide.position - setpoint) < 0.01 and np.abs(np.diff(inputs[-50:])).mean() < 0.07
        assert controller.health == "ok" or friction != 20


def test_a_drive_follows_steps_at_least_as_closely_as_under_its_linear_design():
    def integrated_error(design):
        controller, rng, slide, total = msmpc.Controller(design), np.random.default_rng(0), Slide(), 0.0
        for setpoint in np.repeat([0.05, -0.05, 0.2, 0.22], 150):
            reading = slide.position + 1e-4 * rng.standard_normal()
            slide.write(controller.step({"y": reading}, setpoints={"y": setpoint}).inputs["u"])
            total += abs(slide.position - setpoint)
        return total

    linear = msmpc.design(problem(order=2, nonlinear=False), slide_log(1000, 0))
    assert integrated_error(slide_design()) < integrated_error(linear)


@pytest.mark.parametrize(("name", "value"), [("schedule", 1), ("schedule", 9), ("schedule", 6), ("weights", [1.0])])
def test_a_damaged_inner_signal_is_refused(tmp_path, name, value):
    save_design(slide_design(), path := tmp_path / "design.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {f"nonlinear.{name}": np.array(value)})
    with pytest.raises(msmpc.InputError, match="damaged"):
        load_design(path)
