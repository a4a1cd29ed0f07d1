"""The rival of the benchmark's main case must be the MPC that it is said to be."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from scripts.studies.bench.tracking import rivals
from scripts.studies.bench.tracking.contest import fastest_laps
from scripts.studies.bench.tracking.loop import Scenario
from scripts.studies.plants import masses

CASE = masses.Masses(3, (0, 2), 6, 20)


def best_move(mpc, state, target):
    """Solve the MPC by a general optimiser, on the model as it is simulated and with nothing condensed."""

    def path(moves):
        states = [state]
        for move in moves.reshape(CASE.horizon, -1):
            states.append(mpc.A @ states[-1] + mpc.B @ move)
        return np.array(states[1:])

    free = path(start := np.zeros(2 * CASE.horizon))
    effects = np.stack([path(unit) - free for unit in np.eye(len(start))], axis=-1)
    weights, limited = np.array([mpc.Q] * (CASE.horizon - 1) + [mpc.P]), np.isfinite(mpc.most)

    def cost(moves):
        errors = free + effects @ moves - target
        weighted = np.einsum("kij,kj->ki", weights, errors)
        slope = np.tensordot(weighted, effects) + masses.MOVE_WEIGHT * moves
        return np.sum(weighted * errors) + masses.MOVE_WEIGHT * moves @ moves, 2 * slope

    room = [(sign * mpc.most - free)[:, limited].ravel() for sign in (-1, 1)]
    limits = LinearConstraint(effects[:, limited].reshape(-1, len(start)), *room)
    return minimize(cost, start, jac=True, method="SLSQP", constraints=limits, tol=1e-10).x[:2], 0.0


def test_both_forms_of_daqp_control_as_a_general_optimiser_does(tmp_path):
    scenario, mpc, library = Scenario(CASE, 64, 0, tmp_path), rivals.Nominal(CASE), rivals.daqp_library(None, tmp_path)
    (bounds, active), (gradient, _) = (rivals.on_daqp(scenario, library, tmp_path, form) for form in (True, False))
    expected = scenario.lap(mpc.filtered(lambda: lambda state, target: best_move(mpc, state, target)))
    laps = fastest_laps(scenario, {"bounds": bounds, "gradient": gradient}, passes=2)
    assert 0.05 < active.mean() < 0.6
    for lap in laps.values():
        assert lap.inputs == pytest.approx(expected.inputs, abs=2e-3)
        assert lap.cost == pytest.approx(expected.cost, rel=1e-3)
        assert (lap.seconds[:, 0] > 0).all()
