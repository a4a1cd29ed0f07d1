"""The benchmark's peers must solve the very problem that the native solver does."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.core.solvers import NativeSolver
from scripts.studies.bench.cases import make_case, record
from scripts.studies.bench.peers import PEERS, StandardForm
from scripts.studies.bench.sequential import Sequential
from tests.designs import ModelPlant, design_of, random_model


class Plant:
    """From step 15 on it is pushed so hard that no plan keeps its limits."""

    def __init__(self, model):
        self._plant, self._steps = ModelPlant(model), 0
        self.advance({})

    def advance(self, inputs):
        self._steps += 1
        if inputs:
            self._plant.drive(np.array(list(inputs.values())) + 4.0 * (self._steps > 15))
        self.measured, self.applied = dict(zip(("y0", "y1"), self._plant.read().tolist(), strict=True)), inputs


@cache
def solved_case(promise, rule="halfspace"):
    model = random_model(np.random.default_rng(1), 3, 2, 2)
    tables = {
        "inputs": {"u0": {"min": -1, "max": 1, "max_move": 0.5}, "u1": {"min": -1, "max": 1}},
        "outputs": {"y0": {"setpoint": 0.6, "min": -0.5, "max": 0.5}, "y1": {"min": -0.6, "max": 0.6}},
        "control": {"horizon": 6, "promise": promise, "tightening": rule},
    }
    case = record(design_of(model, tables), Plant(model), 25)
    if promise == "plan":  # the product's price of slack is more than ECOS can take this far outside the limits
        case = make_case(replace(case.program, penalties=case.program.penalties / 1e3), case.instances)
    assert set(case.softened) == {True, False} and case.program.is_quadratic() == (rule == "nominal")
    native = NativeSolver(case.program)
    return case, [(native.solve(instance), native.plan.copy())[1] for instance in case.instances]


@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize("name", PEERS)
def test_an_interior_point_peer_finds_the_native_plan(name, promise):
    case, plans = solved_case(promise)
    for state, instance in enumerate(case.instances):
        form = StandardForm(case.program, case.softened[state], instance)
        plan = np.array(PEERS[name](form, 1e-9)(instance)())[: form.size]
        assert case.error(state, plan, plans[state]) < 1e-3


@pytest.mark.parametrize("promise", ["loop", "plan"])
@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("rule", ["halfspace", "nominal"])
def test_daqp_finds_the_native_plan_from_its_own_last_one(rule, in_place, promise):
    """Tangents can cycle once the push leaves the cones no room, so from then on only a QP must be solved."""
    case, plans = solved_case(promise, rule)
    solver, end = Sequential(case.program, in_place), None
    for state, instance in enumerate(case.instances):
        start = solver.warm(end, case.instances[state - 1], instance, state % 3 > 0) if end else solver.cold(instance)
        solved = solver.solve(instance, case.softened[state], start, lambda *both, k=state: case.error(k, *both) < 1e-6)
        end = solved.end
        if rule == "nominal" or state < 15:
            assert case.error(state, end.plan, plans[state]) < 1e-3 and solved.seconds > 0
