"""One set of problems for every solver, with Clarabel as the reference."""

import math
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from controller.solve import make_solver
from controller.solve.program import ChanceRow, Instance, Program
from controller.synthesis.formulation import Formulation, Situation
from protocol.errors import InputError
from tests.designs import design_of, random_design, random_model

ACCURACY = 1e-4  # of the input's range


def random_instances(formulation, seed, count):
    """From mild states to those that no plan can save."""
    rng, design = np.random.default_rng(seed), formulation.design
    problem, inputs = design.problem, len(design.problem.inputs)
    low, high = formulation.program.lower[:inputs], formulation.program.upper[:inputs]
    for _ in range(count):
        size = 10 ** rng.uniform(-1.3, 0.2)
        situation = Situation(
            size * rng.normal(size=len(design.identified.model.readout)),
            size * rng.normal(size=len(problem.disturbances)),
            0.04 * rng.uniform(low, high),
            np.array([output.setpoint or 0.0 for output in problem.outputs.values()]),
        )
        yield formulation.instance(situation)


def excesses(program, instance, plan):
    """How far each chance row is from holding, straight from its definition."""
    z = np.concatenate([instance.known, plan])
    return np.array(
        [
            row.slope @ z[:n] + math.sqrt(max(z[:n] @ row.cone @ z[:n] + floor, 0.0)) - room
            for row, floor, room in zip(program.chances, instance.floor, instance.room, strict=True)
            for n in [len(row.slope)]
        ]
    )


def first_input_error(formulation, plan, reference):
    inputs, program = len(formulation.design.problem.inputs), formulation.program
    return np.max(np.abs(plan - reference)[:inputs] / (program.upper - program.lower)[:inputs])


def test_native_gives_clarabels_first_input_on_a_thousand_problems():
    covered = Counter()
    for seed in range(50):
        formulation = Formulation(random_design(seed))
        program = formulation.program
        native, clarabel = make_solver("native", program), make_solver("clarabel", program)
        for number, instance in enumerate(random_instances(formulation, seed, 20)):
            if number % 2:
                native.reset()
            outcome = native.solve(instance)
            assert outcome == clarabel.solve(instance), (seed, number)
            assert first_input_error(formulation, native.plan, clarabel.plan) < ACCURACY, (seed, number)
            covered[outcome] += 1
            covered["several inputs"] += len(formulation.design.problem.inputs) > 1
            if outcome == "optimal":
                excess = excesses(program, instance, native.plan)
                assert excess.max() < 1e-6
                covered["active cone"] += bool(excess.max() > -1e-6 and not program.is_quadratic())
    assert covered["optimal"] + covered["softened"] == 1000
    assert min(covered.values()) > 150, covered


def limited_design(rule):
    tables = {
        "inputs": {"a": {"min": -1, "max": 1, "max_move": 0.5}, "b": {"min": -1, "max": 1, "weight": 0.1}},
        "outputs": {"y": {"setpoint": 1.0, "max": 0.5}, "z": {"min": -0.8, "max": 0.8, "two_sided": True}},
        "limits": [{"coefficients": {"a": 1, "b": 1}, "max": 0.7}],
        "control": {"horizon": 5, "tightening": rule},
    }
    return design_of(random_model(np.random.default_rng(3), 3, 2, 2), tables)


@pytest.mark.parametrize(("name", "rule"), [("ecos", "halfspace"), ("ecos", "predictive"), ("osqp", "nominal")])
def test_the_other_solvers_agree(name, rule):
    formulation = Formulation(limited_design(rule))
    solver, native = make_solver(name, formulation.program), make_solver("native", formulation.program)
    outcomes = set()
    for instance in random_instances(formulation, 1, 30):
        outcome = solver.solve(instance)
        assert outcome == native.solve(instance)
        assert first_input_error(formulation, solver.plan, native.plan) < 2e-3
        outcomes.add(outcome)
    assert outcomes == {"optimal", "softened"}


def test_a_general_optimiser_finds_no_better_plan():
    formulation = Formulation(limited_design("halfspace"))
    program, instance = formulation.program, next(random_instances(formulation, 2, 1))
    native = make_solver("native", program)
    assert native.solve(instance) == "optimal"
    found = minimize(
        lambda u: u @ program.hessian @ u / 2 + instance.gradient @ u,
        np.zeros(program.size),
        method="SLSQP",
        bounds=list(zip(program.lower, program.upper, strict=True)),
        constraints=[
            {"type": "ineq", "fun": lambda u: -excesses(program, instance, u)},
            {"type": "ineq", "fun": lambda u: instance.bounds - program.hard @ u},
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert excesses(program, instance, native.plan).max() > -1e-6
    assert np.abs(found.x - native.plan).max() < 1e-3


def scalar_problem(pull, rooms):
    """Minimise (u - pull)^2 / 2 with |u| <= 1 and u <= each room."""
    rows = tuple(ChanceRow(np.array([0.0, 1.0]), np.zeros((2, 2))) for _ in rooms)
    program = Program(np.eye(1), -np.ones(1), np.ones(1), np.zeros((0, 1)), 1, rows)
    instance = Instance(program)
    instance.gradient[:], instance.known[:], instance.room[:], instance.penalty[:] = -pull, 1.0, rooms, 10.0
    return program, instance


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
    program = replace(program, chances=(ChanceRow(np.zeros(1), np.zeros((1, 1))), program.chances[1]))
    solver = make_solver(name, program)
    assert solver.solve(instance) == "softened"
    assert solver.plan[0] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("name", ["native", "ecos", "clarabel"])
@pytest.mark.parametrize("part", ["gradient", "known", "room", "bounds", "floor"])
def test_a_solve_on_nan_fails_and_the_next_recovers(name, part):
    formulation = Formulation(limited_design("halfspace"))
    solver, instance = make_solver(name, formulation.program), next(random_instances(formulation, 2, 1))
    solver.solve(instance)
    expected, spoiled = solver.plan.copy(), Instance(formulation.program, instance.values.copy())
    getattr(spoiled, part)[0] = math.nan
    assert solver.solve(spoiled) == "failed"
    assert solver.solve(instance) == "optimal"
    assert solver.plan == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["native", "ecos", "clarabel"])
def test_a_passed_deadline_is_late_and_the_next_solve_recovers(name):
    formulation = Formulation(limited_design("halfspace"))
    solver, native = make_solver(name, formulation.program), make_solver("native", formulation.program)
    first, second = random_instances(formulation, 2, 2)
    assert solver.solve(first, time.perf_counter()) == "late"
    solver.recover()
    assert solver.solve(second, time.perf_counter() + 60) == native.solve(second)
    assert first_input_error(formulation, solver.plan, native.plan) < 2e-3


def test_osqp_is_refused_for_cones_and_so_is_an_unknown_solver():
    program = Formulation(limited_design("halfspace")).program
    with pytest.raises(InputError, match="takes no cones"):
        make_solver("osqp", program)
    with pytest.raises(InputError, match="native, ecos"):
        make_solver("gurobi", program)
