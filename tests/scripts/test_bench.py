"""The benchmark's peers must solve the very problem that the native solver does."""

import numpy as np
import pytest

from controller.solve import make_solver
from controller.synthesis.formulation import Formulation
from scripts.bench.peers import PEERS
from tests.controller.solve.test_solvers import limited_design, random_instances


@pytest.mark.parametrize("name", PEERS)
def test_a_peer_finds_the_native_plan(name):
    formulation = Formulation(limited_design("predictive"))
    program, outcomes = formulation.program, set()
    native, forms = make_solver("native", program), [PEERS[name](program, soft, 1e-9) for soft in (False, True)]
    for instance in random_instances(formulation, 1, 30):
        outcome = native.solve(instance)
        outcomes.add(outcome)
        plan = np.array(forms[outcome == "softened"](instance)())
        assert plan[:2] == pytest.approx(native.plan[:2], abs=2e-3)
    assert outcomes == {"optimal", "softened"}
