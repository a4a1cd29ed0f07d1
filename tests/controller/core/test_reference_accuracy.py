"""Where slack dwarfs the plan's own cost, each solver must still reach the optimum, by a measure that uses none."""

from itertools import islice

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from controller.core.solvers import make_solver
from controller.core.stepper import Stepper
from controller.reference.polish import Conditions
from controller.synthesis.program import Instance, Program
from tests.controller.core.test_solvers import excesses, first_input_error, random_instances
from tests.designs import random_design

TIGHT = 1e-7  # a constraint this near its bound counts as active


def kkt_residual(program, instance, plan):
    """Return the shortest subgradient of the softened objective. As the Hessian is I, it bounds the plan's error."""
    point, normals = np.r_[instance.theta, plan], program.slopes.copy()
    for normal, root, floor in zip(normals, program.roots, instance.floor, strict=True):
        if root is not None:
            error = root @ point[: root.shape[1]]
            tangent = error @ root[:, program.n_theta :] / np.sqrt(error @ error + floor)
            normal[: len(tangent)] += tangent
    values = program.linear_rows @ plan
    excess = np.r_[excesses(program, instance, plan), values - instance.high, instance.low - values]
    normals = np.vstack([normals, program.linear_rows, -program.linear_rows])
    prices = np.r_[program.penalties, program.linear_penalties, program.linear_penalties]
    beyond, active = excess > TIGHT, np.abs(excess) <= TIGHT
    assert np.isfinite(prices[beyond]).all()
    gradient = plan + instance.gradient + prices[beyond] @ normals[beyond]
    return np.linalg.norm(lsq_linear(normals[active].T, -gradient, (0, prices[active]), "bvls", tol=1e-14).fun)


def case(seed, number):
    stepper = Stepper(random_design(seed, promise="plan"))
    return stepper, stepper.tuning.made.law.program, next(islice(random_instances(stepper, seed, 20), number, None))


@pytest.mark.parametrize("name", ["native", "clarabel", "ecos"])
def test_the_optimum_is_reached_however_the_instance_is_rounded(name):
    """The objective is 2e6, so a gap of 1e-8 of it leaves the first input 2e-4 off."""
    _, program, instance = case(20, 11)
    solver, rng = make_solver(name, program), np.random.default_rng(0)
    for _ in range(10):
        rounded = instance.copy()
        rounded.rhs[:] *= 1 + 1e-12 * rng.normal(size=len(rounded.rhs))
        assert solver.solve(rounded) == "softened"
        assert kkt_residual(program, rounded, solver.plan) < 1e-6


@pytest.mark.parametrize(("seed", "number"), [(6, 0), (10, 5), (21, 1)])
def test_ecos_solves_a_problem_whose_slack_costs_a_million_a_unit(seed, number):
    stepper, program, instance = case(seed, number)
    ecos, native = make_solver("ecos", program), make_solver("native", program)
    assert ecos.solve(instance) == native.solve(instance) == "softened"
    assert first_input_error(stepper, ecos.plan, native.plan) < 1e-5


def test_polishing_corrects_a_wrong_guess_of_the_active_set():
    """Minimise |v - (3, 4)|^2 / 2 within the unit circle, with a bound on each entry that the optimum leaves slack."""
    one, none = np.ones(1), np.full(2, np.inf)
    program = Program(np.zeros((1, 2)), (np.eye(2),), 100 * one, np.eye(2), none, 2)
    instance = Instance(-np.array([3.0, 4.0]), np.zeros(0), one, 0 * one, -none, np.array([0.61, 2.0]), 0 * one)
    plan, excess = Conditions(program, instance, False).polished(np.array([0.61, 0.79]), np.array([3.9, 0.1, 0.0]))
    assert plan == pytest.approx([0.6, 0.8], abs=1e-9) and excess == pytest.approx([0, -0.01, -1.2], abs=1e-9)


def test_polishing_gives_no_plan_where_the_conditions_cannot_be_met():
    one = np.ones(1)
    program = Program(np.ones((1, 1)), (None,), 10 * one, np.eye(1), np.inf * one, 1)
    instance = Instance(0 * one, np.zeros(0), -2 * one, 0 * one, -one, one, 0 * one)
    assert Conditions(program, instance, False).polished(-one, np.zeros(3)) is None
    assert Conditions(program, instance, True).polished(-one, np.array([10.0, 0, 9]))[0] == pytest.approx([-1])
