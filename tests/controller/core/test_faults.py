"""What a step answers when its readings, its plant or its solver let it down."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msmpc
from controller.core.library import FLAVOURS
from controller.core.packing import pack_tables
from controller.core.solvers import OUTCOMES
from controller.core.stepper import Stepper
from controller.problem.input_set import input_bounds, input_polytope, nearest_allowed
from controller.synthesis.tables import step_tables, synthesise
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


def test_one_dead_sensor_is_bridged_by_the_others(design):
    run = close_loop(msmpc.Controller(design), simulated(1), 300, spoiling(["x3"], None, 100, 270))
    assert set(run.statuses) <= USEFUL
    assert run["x3"][100:270].mean() == pytest.approx(-0.3, abs=0.03)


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


def theta_of(stepper):
    return stepper.engine.state["work"]["theta"][: stepper.tuning.sizes["n_theta"]]


def test_predicting_blind_takes_more_room_from_a_limit():
    model = innovation_model([[0.98]], [[0.1]], [[1.0]], process=1e-2, sensor=1e-3)
    tables = {"inputs": {"u": {"min": -9, "max": 9}}, "outputs": {"y": {"setpoint": 5.0, "max": 1.0}}}
    tables["control"] = {"tightening": "nominal", "offset_free": False, "horizon": 5, "promise": "plan"}
    stepper = Stepper(design_of(model, tables))
    for reading in [0.8] * 50 + [math.nan] * 8:
        stepper.feedback({"y": reading}, {"u": 0.16})
        rhs = stepper.instance.rhs[0] + stepper.tuning.made.law.rows.means[0] @ theta_of(stepper)
        stepper.prepare()
    variance = (model.S - 1e-3).item()  # of the state one step ahead; it now grows by the plant's own recursion
    for _ in range(8):
        variance = 0.98**2 * variance + 1e-2
    assert rhs == pytest.approx(1.0 - 1.2815516 * math.sqrt(variance + 1e-3), abs=1e-6)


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
    assert controller.stepper.engine.state["memory"]["filter"]["estimate"][0] == pytest.approx(y)


@pytest.mark.parametrize("trouble", ["late", "failed", "nan"])
def test_without_a_fresh_plan_it_follows_the_regulator_and_then_recovers(design, trouble, monkeypatch):
    stepper, plant = Stepper(design), simulated(1)

    def step(deadline=math.inf):
        decision = stepper.feedback(plant.measured, plant.applied, deadline=deadline)
        stepper.prepare()
        plant.advance(decision.inputs)
        return decision

    def broken(*_):
        stepper.engine.state["plan_solver"]["plan"][3] = math.nan
        return OUTCOMES.index("optimal" if trouble == "nan" else "failed")

    step()
    with monkeypatch.context() as patch:
        if trouble != "late":
            patch.setattr(stepper, "_solve", broken)
        answers = [step(0.0) for _ in range(30)]
    assert {(answer.status, answer.cause) for answer in answers} == {("fallback", trouble.replace("nan", "failed"))}
    assert len({answer.inputs["force"] for answer in answers[20:]}) == 10  # it still answers the readings
    assert step().status in USEFUL


def test_a_fallback_keeps_max_move_against_what_was_really_applied(design):
    stepper, plant = Stepper(design), simulated(1)
    stepper.feedback(plant.measured, plant.applied)
    stepper.prepare()
    decision = stepper.feedback(dict.fromkeys(OUTPUTS, math.nan), {"force": 7.0}, deadline=0.0)
    assert decision.status == "fallback"
    assert [decision.inputs["force"], decision.plan["force"][0]] == pytest.approx([2.1, 1.7])


def assert_allowed(problem, rows, previous):
    plan, (low, high), (normals, offsets) = np.array(rows).T, input_bounds(problem), input_polytope(problem)
    assert ((low <= plan) & (plan <= high)).all()
    assert (plan @ normals.T <= offsets + 1e-13).all()
    if previous is not None:
        reach = [signal.max_move or np.inf for signal in problem.inputs.values()]
        assert (np.abs(np.diff(plan, axis=0, prepend=[previous])) <= np.add(reach, 1e-10 * len(offsets))).all()


def projected(problem, inputs):
    return nearest_allowed(np.array(inputs), *input_bounds(problem), *input_polytope(problem))


wild = st.one_of(st.floats(-3, 3), st.floats(-60, 60), st.floats(), st.none())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 39), st.lists(st.tuples(st.lists(wild, min_size=8, max_size=8), st.integers(1, 120)), max_size=25)
)
def test_no_readings_bring_out_a_forbidden_input(seed, steps):
    controller = msmpc.Controller(random_design(seed))
    problem = controller.design.problem
    for values, jump in steps:
        measured = dict(zip([*problem.outputs, *problem.disturbances], values, strict=False))
        applied = dict(zip(problem.inputs, values[4:], strict=False))
        setpoints = {"y0": values[7]} if values[7] is not None and math.isfinite(values[7]) else None
        decision = controller.step(measured, applied, setpoints, steps=jump if jump % 4 == 0 else 1)
        known = decision.status != "safe" and all(value is not None and abs(value) < 40 for value in applied.values())
        rows = [[decision.inputs[name], *decision.plan[name]] for name in problem.inputs]
        assert_allowed(problem, rows, projected(problem, list(applied.values())) if known else None)


@pytest.mark.parametrize("size", [2.0, 1e6])
def test_whatever_a_solver_answers_is_projected(size, monkeypatch):
    rng = np.random.default_rng(0)
    for seed in range(40):
        stepper = Stepper(random_design(seed))
        problem, variables = stepper.design.problem, stepper.engine.state["plan_solver"]["plan"]
        wild_plan = size * rng.normal(size=len(variables))
        monkeypatch.setattr(stepper, "_solve", lambda _, v=variables, wild=wild_plan: np.copyto(v, wild) or 0)
        applied = dict(zip(problem.inputs, rng.normal(size=3).tolist(), strict=False))
        decision = stepper.feedback(dict.fromkeys([*problem.outputs, *problem.disturbances], 0.0), applied)
        assert decision.status in USEFUL
        rows = [[decision.inputs[name], *decision.plan[name]] for name in problem.inputs]
        assert_allowed(problem, rows, projected(problem, list(applied.values())))


def test_inputs_that_must_add_up_do_so():
    model = innovation_model(np.diag([0.8, 0.6]), np.eye(2), [[1.0, -0.5]])
    tables = {
        "inputs": {name: {"min": 0, "max": 1, "max_move": 0.1} for name in "ab"},
        "outputs": {"y": {"setpoint": 3.0}},
        "limits": [{"coefficients": {"a": 1, "b": 1}, "min": 1, "max": 1}],
    }
    for solver in ("native", "clarabel"):
        controller = msmpc.Controller(design_of(model, tables), solver)
        plant, decisions = ModelPlant(model), []
        for _ in range(8):
            decisions.append(controller.step({"y": plant.read()[0]}))
            plant.drive(list(decisions[-1].inputs.values()))
        assert {decision.status for decision in decisions} == {"optimal"}
        assert [sum(decision.inputs.values()) for decision in decisions] == pytest.approx([1] * 8, abs=1e-11)
        assert max(decision.inputs["a"] for decision in decisions) > 0.9


@pytest.mark.parametrize("part", ["prior", "root", "drive_average"])
def test_a_numerical_breakdown_costs_a_few_steps(design, part):
    controller, plant = msmpc.Controller(design), simulated(1)
    close_loop(controller, plant, 5)
    controller.stepper.engine.state["memory"]["filter"][part][...] = math.nan
    run = close_loop(controller, plant, 60)
    assert np.abs(run["force"]).max() <= 2.5
    assert set(run.statuses[2:]) <= USEFUL
    assert run["x3"][30:].mean() == pytest.approx(-0.3, abs=0.03)


def oven(**output):
    model = innovation_model([[0.95]], [[0.1]], [[1.0]], process=1e-5, sensor=1e-4)
    tables = {"inputs": {"u": {"min": 0, "max": 1}}, "outputs": {"y": {"setpoint": 1.0, **output}}}
    return Stepper(design_of(model, tables)), ModelPlant(model)


def heat(stepper, plant, steps, reading=lambda k, y: y):
    """The plant's own output and each decision."""
    outputs, decisions = [], []
    for k in range(steps):
        outputs.append(plant.read()[0])
        decisions.append(stepper.feedback({"y": reading(k, outputs[-1])}, {}))
        stepper.prepare()
        plant.drive([decisions[-1].inputs["u"]])
    return np.array(outputs), decisions


@pytest.mark.parametrize("guard", [{"valid": (0.1, 3.0)}, {"max_rate": 0.3}, {}], ids=str)
def test_a_sensor_that_drops_to_zero_is_given_up_and_a_guard_spares_the_overshoot(guard):
    stepper, plant = oven(**guard)
    plant.state[:] = 1.0
    outputs, decisions = heat(stepper, plant, 400, lambda k, y: y if k < 100 else 0.0)
    assert outputs.max() < (1.1 if guard else 1.3)
    assert decisions[-1].cause == "blind" and "y" in stepper.rejected


def test_max_rate_holds_through_a_restart_until_the_reading_returns_or_it_is_rearmed():
    stepper, plant = oven(max_rate=0.3)
    plant.state[:] = 1.0
    heat(stepper, plant, 60, lambda k, y: y if k < 50 else 0.0)
    stepper.reset()
    assert heat(stepper, plant, 1, lambda k, y: 0.0)[1][0].cause == "blind"
    assert heat(stepper, plant, 1, lambda k, y: 0.9)[1][0].status in USEFUL
    assert heat(stepper, plant, 12, lambda k, y: 0.0)[1][-1].cause == "blind"
    assert stepper.rearm() == []
    assert heat(stepper, plant, 5, lambda k, y: 0.0)[1][-1].status in USEFUL


def test_a_frozen_reading_is_named_once_its_prediction_moves_and_a_live_one_never():
    stepper, plant = oven()
    heat(stepper, plant, 300)
    assert stepper.sensors.frozen == ()
    stepper.set_parameter("y", "setpoint", 1.2)
    heat(stepper, plant, 15, lambda k, y: 1.0)
    assert stepper.sensors.frozen == ("y",)
    heat(stepper, plant, 5)
    assert stepper.sensors.frozen == ()


def test_a_shutdown_goes_by_the_raw_reading_and_stays():
    stepper, plant = oven(shutdown=1.5, valid=(-1.0, 2.0))
    _, decisions = heat(stepper, plant, 60, lambda k, y: {40: 99.0, 41: math.nan}.get(k, y))
    assert [decision.cause for decision in decisions] == [None] * 40 + ["shutdown"] * 20
    stepper.reset()
    heat(stepper, plant, 2, lambda k, y: [1.6, math.nan][k])
    assert stepper.rearm() == ["y"]
    heat(stepper, plant, 1)
    assert stepper.rearm() == []
    assert heat(stepper, plant, 1)[1][0].status in USEFUL


def test_an_angle_is_followed_through_its_wrap():
    stepper, plant = oven(wrap=1.2)
    outputs, _ = heat(stepper, plant, 200, lambda k, y: (y + 0.6) % 1.2 - 0.6)
    assert outputs[100:].mean() == pytest.approx(1.0, abs=0.02)


def test_a_table_that_is_not_finite_or_of_the_wrong_shape_never_reaches_the_core(design):
    made = synthesise(design)
    for spoil in (lambda table: np.nan * table, lambda table: table[:-1]):
        tables = step_tables(made)
        tables["law"]["rows"] = spoil(tables["law"]["rows"])
        with pytest.raises(msmpc.InputError, match="rows"):
            pack_tables(tables, FLAVOURS["double"])
