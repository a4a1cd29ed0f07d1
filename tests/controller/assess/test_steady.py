import cvxpy as cp
import numpy as np
import pytest

from controller.assess.steady import best_steady_state
from controller.problem.input_set import input_bounds, input_polytope
from controller.problem.limits import chance_limits
from controller.synthesis.defaults import tracking_weights
from tests.designs import design_of, innovation_model, random_design


@pytest.mark.parametrize("seed", range(8))
def test_its_cost_is_that_of_the_same_program_in_cvxpy(seed):
    design = random_design(seed)
    problem, model = design.problem, design.identified.model
    count, limits = len(problem.inputs), chance_limits(problem)
    u = cp.Variable(count)
    y = model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B[:, :count]) @ u
    aims = np.array([output.setpoint or 0.0 for output in problem.outputs.values()])
    cost = tracking_weights(problem) @ (y - aims) ** 2 + np.array([s.weight for s in problem.inputs.values()]) @ u**2
    (low, high), (normals, offsets) = input_bounds(problem), input_polytope(problem)
    constraints = [
        u >= low,
        u <= high,
        *(normal @ u <= offset for normal, offset in zip(normals, offsets, strict=True)),
    ]
    for limit in limits:
        total = np.array([limit.coefficients.get(name, 0.0) for name in problem.outputs]) @ y
        constraints += [sign * total <= bound - 0.1 for sign, bound in limit.sides]
    least = cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")
    u.value = best_steady_state(problem, design.identified, 0 * aims, np.zeros(count), [0.1] * len(limits))[1]
    assert cost.value == pytest.approx(least, abs=1e-5)


def test_an_integrator_reaches_any_level_with_the_same_input():
    tables = {"inputs": {"u": {"min": -0.1, "max": 0.1}}, "outputs": {"y": {"setpoint": 40.0}}}
    design = design_of(innovation_model([[1.0]], [[0.2]], [[1.0]]), tables)
    outputs, inputs = best_steady_state(design.problem, design.identified, np.ones(1), np.full(1, 0.05), [])
    assert (outputs[0], inputs[0]) == pytest.approx((40, 0.05), abs=1e-3)
