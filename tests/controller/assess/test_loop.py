"""The checks of the closed loop, against closed forms and against the running controller."""

from dataclasses import replace

import numpy as np
import pytest

import msmpc
from controller.arrays import spectral_radius
from controller.assess.assessment import assess
from controller.assess.loop import check_loop, loop_findings
from controller.assess.stability import ClosedLoop
from controller.assess.timing import timing_findings
from controller.synthesis.linear import LinearLoop, linear_loop
from tests.designs import design_of, innovation_model
from tests.hard_plants import benchmark_design, reactor_design

LAGS = innovation_model([[0.9, 0.1], [0.0, 0.7]], [[0.0], [0.3]], [[1.0, 0.0]], 1e-4, 1e-4)
UNSTABLE = innovation_model([[1.05, 0.1], [0.0, 0.7]], [[0.0], [0.3]], [[1.0, 0.0]], 1e-4, 1e-4)


def tracker(model=LAGS, heat=None, doubt=0.001, **control):
    tables = {"inputs": {"u": {"min": -1e3, "max": 1e3} | (heat or {})}, "outputs": {"y": {"setpoint": 0.0}}}
    return design_of(model, tables | {"control": control}, doubt=doubt)


def codes(design):
    """The findings that do not depend on this machine's speed."""
    return {found.code: found.level for found in assess(design).design.findings if found.code != "over_budget"}


def test_the_margins_of_an_integrator_under_proportional_control():
    none, gain = np.zeros((0, 0)), 0.2
    controller = LinearLoop(none, np.zeros((0, 2)), np.zeros((1, 0)), np.array([[-gain, gain]]))
    (margins,) = ClosedLoop.of(controller, innovation_model([[1.0]], [[1.0]], [[1.0]])).sensitivities().margins()
    crossover = 2 * np.arcsin(gain / 2)
    expected = 0, 2 / gain, (np.pi - crossover) / 2 / crossover
    assert (margins.least_gain, margins.most_gain, margins.delay) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("promise", ["loop", "plan"])
def test_the_loop_turns_unstable_just_at_its_margins(promise):
    design = tracker(UNSTABLE, promise=promise)
    controller, margins = linear_loop(design), check_loop(design).margins["u"]

    def stable(gain=1.0, delay=0):
        A, B = np.zeros((2 + delay, 2 + delay)), np.zeros((2 + delay, 1))
        A[:2, :2], (A if delay else B)[:2, 2 * bool(delay)] = UNSTABLE.A, gain * UNSTABLE.B[:, 0]
        A[2:, 2:], B[2:][-1:] = np.eye(delay, k=1), 1.0
        return spectral_radius(ClosedLoop.of(controller, replace(UNSTABLE, A=A, B=B, C=np.eye(1, 2 + delay))).A) < 1

    assert [stable(margins.most_gain * by) for by in (0.99, 1.01)] == [True, False]
    assert [stable(margins.least_gain * by) for by in (0.99, 1.01)] == [False, True]
    assert [stable(delay=int(margins.delay) + more) for more in (0, 1)] == [True, False]


@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize("heat", [{}, {"weight": 0.2, "move_weight": 1.0}], ids=["default", "weighted"])
def test_the_response_is_that_of_the_running_controller(promise, heat):
    design = tracker(heat=heat, promise=promise)
    checks, controller, state, outputs = check_loop(design), msmpc.Controller(design), np.zeros(2), []
    for k in range(300):
        outputs.append(state[0])
        inputs = controller.step({"y": state[0]}, None, {"y": float(k >= 100)}).inputs
        state = LAGS.A @ state + LAGS.B[:, 0] * inputs["u"]
    outputs, tracking = np.array(outputs[100:]), checks.tracking["y"]
    assert outputs == pytest.approx(checks.responses[:200, 0, 0], abs=2e-3)
    assert tracking.offset == pytest.approx(outputs[-1] - 1, abs=2e-3)
    assert tracking.settling == np.flatnonzero(abs(outputs - outputs[-1]) > 0.05)[-1] + 1
    assert codes(design) == ({"offset": "note"} if heat else {})


def test_a_load_leaves_an_offset_only_without_its_estimate():
    with_it, without = (check_loop(tracker(offset_free=on)).tracking["y"].load_offset for on in (True, False))
    assert with_it < 1e-4 and without > 0.05


@pytest.mark.parametrize("kind", ["quadruple_tank", "cart_pole"])
def test_the_loops_that_a_short_horizon_loses_are_called_unstable(kind):
    assert codes(benchmark_design(kind, "plan"))["loop_unstable"] == "warning"
    assert "loop_unstable" not in codes(benchmark_design(kind, "loop"))


def test_a_loop_that_the_uncertainty_can_make_unstable_is_named():
    assert "loop_not_robust" in codes(tracker(doubt=1.0))


def test_a_loop_that_hardly_stands_a_delay_is_named():
    quick = innovation_model([[3.5]], [[1.0]], [[1.0]], 1e-2, 1e-6)
    assert "small_margins" in codes(tracker(quick, {"move_weight": 1e-6}, horizon=3))


def test_a_spare_input_or_a_free_integrator_is_no_instability():
    model = innovation_model([[0.8, 0.0], [0.0, 1.0]], [[0.2, 0.1], [0.0, 0.05]], np.eye(2))
    tables = {
        "inputs": {"u": {"min": -9, "max": 9}, "v": {"min": -9, "max": 9}},
        "outputs": {"y": {"setpoint": 0}, "z": {}},
    }
    assert codes(design_of(model, tables, doubt=0.001)) == {}


def test_a_step_that_cannot_fit_its_budget_is_named():
    assert "over_budget" in {finding.code for finding in assess(tracker(budget=1e-9)).design.findings}
    design = tracker(budget=0.4)
    assert list(timing_findings(design, 0.39, 0.39)) and not list(timing_findings(design, 0.1, 0.1))


@pytest.mark.parametrize(("estimator", "plants"), [("propagated", "the log allows"), ("known", "within the tolerance")])
def test_only_a_design_from_a_log_cites_one_for_its_robustness(estimator, plants):
    design = tracker()
    design = replace(design, identified=replace(design.identified, estimator=estimator))
    (finding,) = loop_findings(design, replace(check_loop(tracker()), unstable_share=0.5))
    assert plants in finding.message


def test_the_reactor_is_warned_of_at_355_kelvin():
    assert {"setpoint_extrapolated", "limit_extrapolated"} <= {
        finding.code for finding in assess(reactor_design()).design.findings
    }
