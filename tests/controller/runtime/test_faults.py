"""What a step answers when its readings, its plant or its solver let it down."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msmpc
from controller.core.stepper import Stepper
from controller.problem.input_set import input_bounds, input_polytope
from controller.runtime.confine import Confinement
from tests.designs import ModelPlant, design_of, innovation_model, random_design
from tests.loops import OUTPUTS, chain_design, chain_tables, close_loop, simulated

USEFUL = {"optimal", "softened"}


@pytest.fixture(scope="module")
def design():
    return chain_design(chain_tables({"max_move": 0.4, "safe": 0.5}, {"setpoint": -0.3}))


def spoiling(names, value, start, end):
    def spoil(k, measured):
        if start <= k < end:
            measured |= dict.fromkeys(names, value)

    return spoil


@pytest.mark.parametrize("value", [None, math.nan, math.inf, -math.inf, 1e300, -1e6, 999.0])
def test_it_predicts_through_bad_readings_then_goes_safe_then_resumes(design, value):
    run = close_loop(msmpc.Controller(design), simulated(1), 200, spoiling(OUTPUTS, value, 100, 130))
    assert set(run.statuses[:110]) <= USEFUL
    assert np.abs(run["force"][100:110] + 1).max() < 0.2
    assert set(run.statuses[110:130]) == {"safe"}
    assert set(run["force"][110:130]) == {0.5}
    assert set(run.statuses[130:]) <= USEFUL
    assert run["x3"][160:].mean() == pytest.approx(-0.3, abs=0.03)


def test_one_dead_sensor_is_bridged_for_longer(design):
    run = close_loop(msmpc.Controller(design), simulated(1), 200, spoiling(["x3"], None, 100, 170))
    assert set(run.statuses[:150] + run.statuses[170:]) <= USEFUL
    assert run["x3"][100:150].mean() == pytest.approx(-0.3, abs=0.03)
    assert set(run.statuses[150:170]) == {"safe"}


@pytest.mark.parametrize("names", [OUTPUTS, ["x2"]])
def test_it_may_start_without_readings(design, names):
    run = close_loop(msmpc.Controller(design), simulated(1), 100, spoiling(names, None, 0, 20))
    assert set(run.statuses[:20]) <= ({"safe"} if names == OUTPUTS else USEFUL)
    assert run["x3"][50:].mean() == pytest.approx(-0.3, abs=0.03)


@pytest.mark.parametrize("at", [0, 1, 100])
def test_a_spike_is_soon_forgotten(design, at):
    run = close_loop(msmpc.Controller(design), simulated(1), at + 100, spoiling(["x3"], 8.0, at, at + 1))
    assert run["x3"][at + 30 :].mean() == pytest.approx(-0.3, abs=0.03)
    assert at < 100 or np.abs(run["force"][at:] + 1).max() < 0.3


def test_a_jump_that_lasts_is_believed(design):
    plant = simulated(1, faults=[{"kind": "bias", "signal": "x3", "size": -1.5, "start": 50}])
    run = close_loop(msmpc.Controller(design), plant, 150)
    assert "safe" not in run.statuses
    assert run["force"][120:].mean() > -0.4


def test_predicting_blind_takes_more_room_from_a_limit():
    model = innovation_model([[0.98]], [[0.1]], [[1.0]], process=1e-2, sensor=1e-3)
    tables = {"inputs": {"u": {"min": -9, "max": 9}}, "outputs": {"y": {"setpoint": 5.0, "max": 1.0}}}
    tables["control"] = {"tightening": "nominal", "offset_free": False, "horizon": 5}
    stepper = Stepper(design_of(model, tables))
    for reading in [0.8] * 50 + [math.nan] * 8:
        stepper.decide({"y": reading}, {"u": 0.16})
        room = stepper.outlook.instance.room[0]
        stepper.digest()
    variance = (model.S - 1e-3).item()  # of the state one step ahead; it now grows by the plant's own recursion
    for _ in range(8):
        variance = 0.98**2 * variance + 1e-2
    assert room == pytest.approx(1.0 - 1.2815516 * math.sqrt(variance + 1e-3), abs=1e-6)


def test_lost_samples_are_bridged_with_the_plan_that_the_plant_followed():
    model = innovation_model([[0.9]], [[0.2]], [[1.0]], process=1e-5, sensor=1e-2)
    tables = {"inputs": {"u": {"min": -9, "max": 9, "move_weight": 5.0}}, "outputs": {"y": {"setpoint": 0.0}}}
    controller, y = msmpc.Controller(design_of(model, tables)), 0.0
    for _ in range(100):
        controller.step({"y": 0.0}, {"u": 0.0})
    decision = controller.step({"y": 0.0}, {"u": 0.0}, {"y": 2.0})
    followed = [decision.inputs["u"], *decision.plan["u"]]
    for u in followed[:3]:
        y = 0.9 * y + 0.2 * u
    assert controller.step({"y": None}, {"u": followed[2]}, steps=3).inputs["u"] == pytest.approx(followed[3], abs=0.01)
    assert controller._stepper.frame.estimate[0] == pytest.approx(y)


@pytest.mark.parametrize("trouble", ["late", "failed", "nan"])
def test_without_a_fresh_plan_it_follows_the_last_then_goes_safe_then_recovers(design, trouble, monkeypatch):
    stepper, plant = Stepper(design), simulated(1)

    def step(deadline=math.inf):
        decision = stepper.decide(plant.measured, plant.applied, deadline=deadline)
        stepper.digest()
        plant.advance(decision.inputs)
        return decision

    def broken(*_):
        stepper.solver.plan[3] = math.nan
        return "optimal" if trouble == "nan" else "failed"

    good = step()
    with monkeypatch.context() as patch:
        if trouble != "late":
            patch.setattr(stepper.solver, "solve", broken)
        answers = [step(0.0) for _ in range(7)]
    assert [answer.status for answer in answers] == ["fallback"] * 5 + ["safe"] * 2
    assert [answer.inputs["force"] for answer in answers] == [*good.plan["force"][:5], 0.5, 0.5]
    assert step().status in USEFUL


def test_a_fallback_keeps_max_move_against_what_was_really_applied(design):
    stepper, plant = Stepper(design), simulated(1)
    stepper.decide(plant.measured, plant.applied)
    stepper.digest()
    decision = stepper.decide(plant.measured, {"force": 7.0}, deadline=0.0)
    assert decision.status == "fallback"
    assert [decision.inputs["force"], decision.plan["force"][0]] == pytest.approx([2.1, 1.7])


def assert_allowed(problem, rows, previous):
    plan, (low, high), (normals, offsets) = np.array(rows).T, input_bounds(problem), input_polytope(problem)
    assert ((low <= plan) & (plan <= high)).all()
    assert (plan @ normals.T <= offsets + 1e-13).all()
    if previous is not None:
        reach = [signal.max_move or np.inf for signal in problem.inputs.values()]
        assert (np.abs(np.diff(plan, axis=0, prepend=[previous])) <= reach).all()


wild = st.one_of(st.floats(-3, 3), st.floats(-60, 60), st.floats(), st.none())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 200), st.lists(st.tuples(st.lists(wild, min_size=8, max_size=8), st.integers(1, 120)), max_size=25)
)
def test_no_readings_bring_out_a_forbidden_input(seed, steps):
    controller = msmpc.Controller(random_design(seed))
    problem = controller.design.problem
    confinement = Confinement(problem, 1)
    for values, jump in steps:
        measured = dict(zip([*problem.outputs, *problem.disturbances], values, strict=False))
        applied = dict(zip(problem.inputs, values[4:], strict=False))
        setpoints = {"y0": values[7]} if values[7] is not None and math.isfinite(values[7]) else None
        decision = controller.step(measured, applied, setpoints, steps=jump if jump % 4 == 0 else 1)
        known = decision.status != "safe" and all(value is not None and abs(value) < 40 for value in applied.values())
        rows = [[decision.inputs[name], *decision.plan[name]] for name in problem.inputs]
        assert_allowed(problem, rows, confinement.project(list(applied.values())) if known else None)


def test_any_finite_plan_is_confined():
    rng = np.random.default_rng(0)
    for seed in range(60):
        problem = random_design(seed).problem
        confinement = Confinement(problem, 6)
        previous = confinement.project(rng.normal(size=len(problem.inputs)).tolist())
        rows = confinement.confine(2 * rng.normal(size=(len(problem.inputs), 6)), previous)
        assert_allowed(problem, rows, previous)
        assert np.array(confinement.confine(np.array(rows), previous)) == pytest.approx(np.array(rows), abs=1e-12)


def test_inputs_that_must_add_up_do_so():
    model = innovation_model(np.diag([0.8, 0.6]), np.eye(2), [[1.0, -0.5]])
    tables = {
        "inputs": {name: {"min": 0, "max": 1, "max_move": 0.1} for name in "ab"},
        "outputs": {"y": {"setpoint": 3.0}},
        "limits": [{"coefficients": {"a": 1, "b": 1}, "min": 1, "max": 1}],
    }
    for solver in ("native", "clarabel"):
        controller = msmpc.Controller(design_of(model, tables), solver)
        decisions = [controller.step({"y": 0.0}) for _ in range(8)]
        assert {decision.status for decision in decisions} == {"optimal"}
        assert [sum(decision.inputs.values()) for decision in decisions] == pytest.approx([1] * 8, abs=1e-11)
        assert decisions[-1].inputs["a"] > 0.9


def test_a_numerical_breakdown_costs_one_safe_step(design, monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    controller, plant = msmpc.Controller(design), simulated(1)
    close_loop(controller, plant, 5)
    with monkeypatch.context() as patch:
        patch.setattr(np.linalg, "solve", singular)
        assert controller.step(plant.measured | {"x1": None}, plant.applied).inputs == {"force": 0.5}
    assert set(close_loop(controller, plant, 5).statuses) <= USEFUL


@pytest.mark.parametrize("seed", range(12))
def test_the_shortcut_answers_as_the_general_path_does(seed):
    design, rng = random_design(seed), np.random.default_rng(seed)
    problem, plant = design.problem, ModelPlant(design.identified.model, seed)
    brief, general = Stepper(design), Stepper(design)
    general.shortcut, applied, taken = None, dict.fromkeys(problem.inputs, 0.0), 0
    for k in range(600):
        weather = rng.normal(0, 0.01, len(problem.disturbances))
        measured = dict(zip([*problem.outputs, *problem.disturbances], [*plant.read(), *weather], strict=True))
        measured["y0"] += {500: math.nan, 520: 20.0}.get(k, 0.0)
        reported = {450: {}, 460: dict.fromkeys(applied, 3.0)}.get(k, applied)
        taken += brief.shortcut is not None and brief.estimator.is_steady
        one, other = (
            stepper.decide(measured, reported, deadline=0 if k == 400 else math.inf) for stepper in (brief, general)
        )
        brief.digest()
        general.digest()
        assert one.status == other.status
        assert np.array([*one.plan.values()]) == pytest.approx(np.array([*other.plan.values()]), abs=1e-4)
        assert one.inputs == pytest.approx(other.inputs, abs=1e-4)
        applied = one.inputs
        plant.drive([*applied.values(), *weather])
    assert taken > 100 or len(input_polytope(problem)[1])


def test_on_the_shortcut_too_a_plan_is_confined_or_refused(design, monkeypatch):
    stepper, plant = Stepper(design), simulated(1)
    while not stepper.estimator.is_steady:
        plant.advance(stepper.decide(plant.measured, plant.applied).inputs)
        stepper.digest()
    for value, status in ((1e6, "optimal"), (math.inf, "fallback")):
        monkeypatch.setattr(
            stepper.solver, "solve", lambda *_, value=value: stepper.solver.plan.fill(value) or "optimal"
        )
        decision = stepper.decide(plant.measured, plant.applied)
        stepper.digest()
        assert decision.status == status
        assert_allowed(design.problem, [[decision.inputs["force"], *decision.plan["force"]]], [plant.applied["force"]])
