"""Set-points that jump to just inside their limits, on a noisy random plant."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from controller.arrays import Vector
from scripts.studies.differential.cases import STEPS, RandomCase, make_case
from scripts.studies.differential.compare import CasePlant, run_msmpc
from scripts.studies.differential.reference import TrueModelMpc
from scripts.studies.lab.loops import Law, trace

NOISE, HOLD = 0.02, 25


def violated_shares(seed: int) -> tuple[float, float]:
    """Return the share of violated steps under msmpc, and under nominal MPC with the true model and a Kalman filter."""
    case, rng = make_case(seed, NOISE), np.random.default_rng([seed, 2])
    steady = {name: np.tile(values[0], (STEPS, 1)) for name, values in case.parameters.items()}
    shape = (STEPS // HOLD, len(case.C))
    near = np.where(rng.random(shape) < 0.5, steady["min"][0], steady["max"][0]) * rng.uniform(0.8, 1.0, shape)
    case = replace(case, parameters=steady | {"setpoint": near.repeat(HOLD, axis=0)}, foretold=False)
    ours, theirs = (CasePlant(case, NOISE, [seed, 3]) for _ in range(2))
    runs = run_msmpc(case, ours), trace(_nominal_law(case, theirs), theirs, STEPS)
    outputs = np.array([run.readings[:, :-1] for run in runs])
    violated = ((outputs > steady["max"]) | (outputs < steady["min"])).any(axis=2)
    return float(violated[0].mean()), float(violated[1].mean())


def _nominal_law(case: RandomCase, plant: CasePlant) -> Law:
    reference, estimate, sensor = TrueModelMpc(case), np.zeros(len(case.A)), NOISE**2 * np.eye(len(case.C))
    prior = linalg.solve_discrete_are(case.A.T, case.C.T, NOISE**2 * case.B @ case.B.T, sensor)
    gain = prior @ case.C.T @ np.linalg.inv(case.C @ prior @ case.C.T + sensor)

    def law(k: int, readings: Vector) -> Vector:
        nonlocal estimate
        estimate = case.A @ estimate + case.B[:, :-1] @ plant.last_inputs
        estimate += gain @ (readings[:-1] - case.C @ estimate)
        return reference.inputs(k, estimate, plant.last_inputs)

    return law
