"""One set of problems for every solver, with Clarabel as the reference."""

import math
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from controller.core.solvers import NativeSolver, make_solver
from controller.core.stepper import Stepper
from controller.synthesis.program import Instance, Program
from protocol.errors import InputError
from tests.designs import design_of, random_design, random_model

ACCURACY = 1e-4  # of the input's range


def random_instances(stepper, seed, count):
    """Those that the step fills, from mild readings to those that no plan can save, some with previews."""
    rng, problem = np.random.default_rng(seed), stepper.design.problem
    for _ in range(count):
        size = 10 ** rng.uniform(-1.3, 0.4)
        stepper.reset()
        stepper.set_parameter(
            "y0" if "y0" in problem.outputs else "y", "setpoint", rng.normal(size=rng.integers(1, 9)).tolist()
        )
        for name in problem.disturbances:
            stepper.set_parameter(name, "forecast", (size * rng.normal(size=6)).tolist())
        for _ in range(3):
            measured = {name: size * rng.normal() for name in [*problem.outputs, *problem.disturbances]}
            stepper.feedback(measured, {name: 0.04 * rng.uniform(u.min, u.max) for name, u in problem.inputs.items()})
            stepper.prepare()
        yield last_instance(stepper)


def drifting_instances(stepper, seed, count):
    """Those of one run, whose readings wander while a set-point far away presses on the limits."""
    rng, problem = np.random.default_rng(seed), stepper.design.problem
    names = [*problem.outputs, *problem.disturbances]
    readings, level = np.zeros(len(names)), rng.normal(size=len(names)) / 4
    stepper.set_parameter(names[0], "setpoint", 3 * rng.normal())
    for _ in range(count):
        readings = 0.8 * readings + 0.2 * level + 0.02 * rng.normal(size=len(names))
        stepper.feedback(dict(zip(names, readings.tolist(), strict=True)), {})
        stepper.prepare()
        yield last_instance(stepper)


def last_instance(stepper):
    instance, unused = stepper.instance.copy(), slice(stepper.engine.state["plan_instance"].c.linear_used, None)
    instance.low[unused], instance.high[unused] = -np.inf, np.inf
    return instance


def excesses(program, instance, plan):
    """How far each chance row is from holding, straight from its definition."""
    z = np.concatenate([instance.theta, plan])
    squares = [0.0 if root is None else np.sum((root @ z[: root.shape[1]]) ** 2) for root in program.roots]
    return program.slopes @ plan + np.sqrt(squares + instance.floor) - instance.rhs


def first_input_error(stepper, plan, reference):
    ranges = [signal.max - signal.min for signal in stepper.design.problem.inputs.values()]
    return np.max(np.abs(stepper.tuning.made.law.program.linear_rows[: len(ranges)] @ (plan - reference)) / ranges)


@pytest.mark.parametrize("promise", ["plan", "loop"])
def test_native_gives_clarabels_first_input_on_five_hundred_problems(promise):
    covered = Counter()
    for seed in range(25):
        stepper = Stepper(random_design(seed + 25 * (promise == "loop"), promise=promise))
        program = stepper.tuning.made.law.program
        native, clarabel = make_solver("native", program), make_solver("clarabel", program)
        for number, instance in enumerate(random_instances(stepper, seed, 20)):
            if number % 2:
                native.reset()
            outcome = native.solve(instance)
            assert outcome == clarabel.solve(instance), (seed, number)
            assert first_input_error(stepper, native.plan, clarabel.plan) < ACCURACY, (seed, number)
            covered[outcome] += 1
            covered["several inputs"] += len(stepper.design.problem.inputs) > 1
            if outcome == "optimal":
                excess = excesses(program, instance, native.plan)
                assert excess.max() < 1e-6
                covered["active cone"] += bool(excess.max() > -1e-6 and not program.is_quadratic())
    assert covered["optimal"] + covered["softened"] == 500
    assert min(covered.values()) > 40, covered


def test_a_factorisation_that_is_kept_from_step_to_step_gives_the_answers_of_a_fresh_one():
    kept = 0
    for seed in range(12):
        stepper = Stepper(random_design(seed, promise=("plan", "loop")[seed % 2]))
        warm, cold = (NativeSolver(stepper.tuning.made.law.program) for _ in range(2))
        for number, instance in enumerate(drifting_instances(stepper, seed, 100)):
            cold.reset()
            assert warm.solve(instance) == cold.solve(instance) != "failed", (seed, number)
            assert first_input_error(stepper, warm.plan, cold.plan) < 1e-5, (seed, number)
            kept += warm._solver.c.inherited
    assert kept > 200


@pytest.mark.parametrize(
    ("seed", "precision", "accuracy"),
    [
        (21, "single", 1e-3),  # the curvature of a guess, if it is kept, makes the next step look like the last
        (63, "single", 1e-3),  # a QP of many pivots loses its digits
        (156, "double", ACCURACY),  # Newton steps go round in a cycle near the tip of a cone
    ],
)
def test_problems_that_mislead_the_newton_steps(seed, precision, accuracy):
    stepper = Stepper(random_design(seed, promise=("plan", "loop")[seed % 2]))
    program = stepper.tuning.made.law.program
    native, clarabel = NativeSolver(program, precision), make_solver("clarabel", program)
    for number, instance in enumerate(random_instances(stepper, seed, 30)):
        assert native.solve(instance) == clarabel.solve(instance), number
        assert first_input_error(stepper, native.plan, clarabel.plan) < accuracy, number


def limited(rule):
    tables = {
        "inputs": {"a": {"min": -1, "max": 1, "max_move": 0.5}, "b": {"min": -1, "max": 1, "weight": 0.1}},
        "outputs": {"y": {"setpoint": 1.0, "max": 0.5}, "z": {"min": -0.8, "max": 0.8, "two_sided": True}},
        "limits": [{"coefficients": {"a": 1, "b": 1}, "max": 0.7}],
        "control": {"horizon": 5, "tightening": rule, "promise": "plan"},
    }
    stepper = Stepper(design_of(random_model(np.random.default_rng(3), 3, 2, 2), tables))
    return stepper, stepper.tuning.made.law.program


def mild(stepper):
    """An instance whose best plan needs no slack, and presses on a limit."""
    program = stepper.tuning.made.law.program
    solver = NativeSolver(program)
    return next(
        instance
        for instance in random_instances(stepper, 2, 100)
        if solver.solve(instance) == "optimal" and excesses(program, instance, solver.plan).max() > -1e-6
    )


@pytest.mark.parametrize(("name", "rule"), [("ecos", "halfspace"), ("ecos", "predictive"), ("osqp", "nominal")])
def test_the_other_solvers_agree(name, rule):
    stepper, program = limited(rule)
    solver, native = make_solver(name, program), make_solver("native", program)
    outcomes = set()
    for instance in random_instances(stepper, 1, 30):
        outcome = solver.solve(instance)
        assert outcome == native.solve(instance)
        assert first_input_error(stepper, solver.plan, native.plan) < 2e-3
        outcomes.add(outcome)
    assert outcomes == {"optimal", "softened"}


def test_a_general_optimiser_finds_no_better_plan():
    stepper, program = limited("halfspace")
    instance = mild(stepper)
    native = make_solver("native", program)
    assert native.solve(instance) == "optimal"
    found = minimize(
        lambda u: u @ u / 2 + instance.gradient @ u,
        np.zeros(program.size),
        method="SLSQP",
        constraints=[
            {"type": "ineq", "fun": lambda u: -excesses(program, instance, u)},
            {
                "type": "ineq",
                "fun": lambda u: np.r_[
                    instance.high - program.linear_rows @ u, program.linear_rows @ u - instance.low
                ].clip(max=9),
            },
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert excesses(program, instance, native.plan).max() > -1e-6
    assert np.abs(found.x - native.plan).max() < 1e-3


def test_a_mildly_curved_cone_is_solved_in_few_steps_without_its_curvature():
    """The limit is u + sqrt(1 + v^2) <= 1 with a multiplier of 0.45, at which plain steps would take fourteen."""
    one, two = np.ones(1), np.ones(2)
    program = Program(np.eye(1, 2), (np.array([[0.0, 0.0, 1.0]]),), 10 * one, np.eye(2), np.inf * two, 2, 1)
    v = 0.1
    root = math.hypot(1, v)
    pull = np.array([1 - root + 0.45, v + 0.45 * v / root])
    native = NativeSolver(program)
    assert native.solve(Instance(-pull, 0 * one, one, one, -9 * two, 9 * two, 0 * one)) == "optimal"
    assert native.plan == pytest.approx([1 - root, v], abs=2e-6)
    assert native._solver.c.newton_steps <= 10
    assert not native._solver.c.curved


def scalar_problem(pull, rooms):
    """Minimise (u - pull)^2 / 2 with |u| <= 1 and u <= each room."""
    count, one = len(rooms), np.ones(1)
    program = Program(np.ones((count, 1)), (None,) * count, np.full(count, 10.0), np.eye(1), np.inf * one, 1, 1, True)
    return program, Instance(-pull * one, one, np.array(rooms), np.zeros(count), -one, one, np.zeros(count))


@pytest.mark.parametrize("name", ["native", "ecos", "clarabel", "osqp"])
@pytest.mark.parametrize(
    ("pull", "rooms", "outcome", "plan"),
    [
        (0.2, [0.5], "optimal", 0.2),
        (500.0, [0.5], "optimal", 0.5),  # the hard problem's answer, although slack would be cheaper
        (0.9, [-2.0], "softened", -1.0),  # the input's own limit is never softened
        (0.9, [], "optimal", 0.9),
    ],
)
def test_closed_forms(name, pull, rooms, outcome, plan):
    program, instance = scalar_problem(pull, rooms)
    solver = make_solver(name, program)
    assert solver.solve(instance) == outcome
    assert solver.plan[0] == pytest.approx(plan, abs=1e-4)


@pytest.mark.parametrize("name", ["native", "clarabel"])
def test_an_unavoidable_violation_loosens_no_other_row(name):
    program, instance = scalar_problem(0.9, [-3.0, 0.5])
    program = replace(program, slopes=np.array([[0.0], [1.0]]))
    solver = make_solver(name, program)
    assert solver.solve(instance) == "softened"
    assert solver.plan[0] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("name", ["native", "ecos", "clarabel"])
@pytest.mark.parametrize("part", ["gradient", "theta", "rhs", "high", "floor"])
def test_a_solve_on_nan_fails_and_the_next_recovers(name, part):
    stepper, program = limited("halfspace")
    solver, instance = make_solver(name, program), mild(stepper)
    solver.solve(instance)
    expected, spoiled = solver.plan.copy(), instance.copy()
    getattr(spoiled, part)[0] = math.nan
    assert solver.solve(spoiled) == "failed"
    assert solver.solve(instance) == "optimal"
    assert solver.plan == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["native", "ecos", "clarabel"])
def test_a_passed_deadline_is_late_and_the_next_solve_recovers(name):
    stepper, program = limited("halfspace")
    solver, native = make_solver(name, program), make_solver("native", program)
    first, second = random_instances(stepper, 2, 2)
    assert solver.solve(first, time.perf_counter()) == "late"
    assert solver.solve(second, time.perf_counter() + 60) == native.solve(second)
    assert first_input_error(stepper, solver.plan, native.plan) < 2e-3


def test_a_reference_solve_is_not_started_after_its_deadline(monkeypatch):
    """Its thread could hold the interpreter until it has ended, and would then pass for one in time."""
    stepper, program = limited("halfspace")
    solver, started = make_solver("ecos", program), []
    monkeypatch.setattr(solver, "_solve", started.append)
    assert solver.solve(mild(stepper), time.perf_counter()) == "late"
    assert not started


def test_osqp_is_refused_for_cones_and_so_is_an_unknown_solver():
    _, program = limited("halfspace")
    with pytest.raises(InputError, match="takes no cones"):
        make_solver("osqp", program)
    with pytest.raises(InputError, match="native, ecos"):
        make_solver("gurobi", program)
