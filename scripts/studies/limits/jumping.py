"""Set-points that jump to just inside their limits, on a noisy random plant."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from controller.arrays import Vector
from scripts.studies.differential.cases import STEPS, Case, make_case
from scripts.studies.differential.compare import Law, msmpc_law
from scripts.studies.differential.reference import Reference

NOISE, HOLD = 0.02, 25


def violated_shares(seed: int) -> tuple[float, float]:
    """Of the steps, under msmpc and under an MPC with the true model, a Kalman filter and no back-off."""
    case, rng = make_case(seed, NOISE), np.random.default_rng([seed, 2])
    steady = {name: np.tile(values[0], (STEPS, 1)) for name, values in case.parameters.items()}
    shape = (STEPS // HOLD, len(case.C))
    near = np.where(rng.random(shape) < 0.5, steady["min"][0], steady["max"][0]) * rng.uniform(0.8, 1.0, shape)
    case = replace(case, parameters=steady | {"setpoint": near.repeat(HOLD, axis=0)}, foretold=False)
    return _violated(case, msmpc_law(case), seed), _violated(case, _nominal_law(case), seed)


def _nominal_law(case: Case) -> Law:
    reference, estimate, sensor = Reference(case), np.zeros(len(case.A)), NOISE**2 * np.eye(len(case.C))
    prior = linalg.solve_discrete_are(case.A.T, case.C.T, NOISE**2 * case.B @ case.B.T, sensor)
    gain = prior @ case.C.T @ np.linalg.inv(case.C @ prior @ case.C.T + sensor)

    def law(k: int, state: Vector, readings: Vector, previous: Vector) -> Vector:
        nonlocal estimate
        estimate = case.A @ estimate + case.B[:, :-1] @ previous
        estimate += gain @ (readings - case.C @ estimate)
        return reference.inputs(k, estimate, previous)

    return law


def _violated(case: Case, law: Law, seed: int) -> float:
    rng, state, inputs, count = (
        np.random.default_rng([seed, 3]),
        np.zeros(len(case.A)),
        np.zeros(case.B.shape[1] - 1),
        0,
    )
    for k in range(STEPS):
        readings = case.C @ state + NOISE * rng.standard_normal(len(case.C))
        count += ((readings > case.parameters["max"][k]) | (readings < case.parameters["min"][k])).any()
        inputs = law(k, state, readings, inputs)
        state = case.A @ state + case.B @ (np.r_[inputs, 0.0] + NOISE * rng.standard_normal(case.B.shape[1]))
    return count / STEPS
