"""The rival of the benchmark's main case must be the MPC that it is said to be."""

import numpy as np
import pytest
from scipy.optimize import minimize

from scripts.studies.bench.tracking import masses, rivals
from scripts.studies.bench.tracking.contest import fastest_laps
from scripts.studies.bench.tracking.loop import Scenario

CASE = masses.Masses(3, (0, 2), 6, 20)


def best_move(mpc, state, target):
    """Solve the MPC by a general optimiser, on the model as it is simulated and with nothing condensed."""

    def path(moves):
        states = [state]
        for move in moves.reshape(CASE.horizon, -1):
            states.append(mpc.A @ states[-1] + mpc.B @ move)
        return np.array(states[1:])

    def cost(moves):
        errors = path(moves) - target
        tracking = np.sum(errors[:-1, CASE.pushed] ** 2) + errors[-1] @ mpc.P @ errors[-1]
        return tracking + masses.MOVE_WEIGHT * moves @ moves

    def room(moves):
        limited = np.isfinite(mpc.most)
        return np.ravel([mpc.most[limited] + sign * path(moves)[:, limited] for sign in (1, -1)])

    start = np.zeros(2 * CASE.horizon)
    return minimize(cost, start, method="SLSQP", constraints={"type": "ineq", "fun": room}, tol=1e-10).x[:2], 0.0


def test_both_forms_of_daqp_control_as_a_general_optimiser_does(tmp_path, need):
    need("cc")
    scenario, mpc, library = Scenario(CASE, 64, 0, tmp_path), rivals.Nominal(CASE), rivals.daqp_library(None, tmp_path)
    (bounds, active), (gradient, _) = (rivals.on_daqp(scenario, library, tmp_path, form) for form in (True, False))
    expected = scenario.lap(mpc.filtered(lambda: lambda state, target: best_move(mpc, state, target)))
    laps = fastest_laps(scenario, {"bounds": bounds, "gradient": gradient}, passes=2)
    assert 0.05 < active.mean() < 0.6
    for lap in laps.values():
        assert lap.inputs == pytest.approx(expected.inputs, abs=2e-3)
        assert lap.cost == pytest.approx(expected.cost, rel=1e-3)
        assert (lap.seconds[:, 0] > 0).all()
