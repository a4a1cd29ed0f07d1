"""The study's plant and problem: the three-mass chain in input-output form, with state ``[u[t-1], y[t-1], y[t]]``."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtr

from controller.arrays import Matrix, Vector
from controller.data.log import Log
from controller.identify.given.known import LinearModel, innovation_form
from controller.identify.given.structured import StructuredFit, fit_structure
from controller.problem.tables import Control, Data, Estimator, Input, ModelSettings, Output, Problem, RuleName
from controller.tighten.promise import Promise

MASSES, STATES = 3, 7
PERIOD, SPRING, DAMPING = 0.5, 10.0, 2.0
NOISE = 1e-3  # the variance of the process noise on each newest output, and of each sensor
EXCITATION = 2.0  # the standard deviation of the logged force

HORIZON = 20
PROBABILITY, DELTA, EPSILON = 0.9, 0.95, 0.975
INPUT_LIMIT, OUTPUT_LIMIT, INPUT_WEIGHT = 2.5, 0.05, 0.1
OUTPUTS = ("x1", "x2", "x3")

PARAMETERS = MASSES * (STATES + 1)
NEWEST = np.eye(STATES)[:, -MASSES:]  # where the unknown coefficients and the process noise enter the state


def structure(parameters: Vector) -> LinearModel:
    """Return the model ``y[t+1] = Θ [x[t], u[t]]`` for the entries of Θ, row by row, with noises up to scale."""
    table = NEWEST @ parameters.reshape(MASSES, STATES + 1)
    table[0, STATES] = 1.0
    table[1 : 1 + MASSES, 1 + MASSES : STATES] = np.eye(MASSES)
    return LinearModel(table[:, :STATES], table[:, STATES:], NEWEST.T, NEWEST @ NEWEST.T, np.eye(MASSES))


def _true_plant() -> LinearModel:
    """Sample the chain exactly, and eliminate its velocities.

    The masses are 1, the wall is at the first and the force on the last.
    """
    links = 2 * np.eye(MASSES) - np.eye(MASSES, k=1) - np.eye(MASSES, k=-1)
    links[-1, -1] = 1.0
    rates = np.zeros((2 * MASSES + 1, 2 * MASSES + 1))  # of [force, positions, velocities]
    rates[1 : 1 + MASSES, 1 + MASSES :] = np.eye(MASSES)
    rates[1 + MASSES :] = np.column_stack([np.eye(MASSES)[-1], -SPRING * links, -DAMPING * links])
    sampled = expm(PERIOD * rates)[1:]
    # The state and the next output are both linear in [u[t-1], positions and velocities at t-1].
    state = np.vstack([np.eye(STATES)[: 1 + MASSES], sampled[:MASSES]])
    past = sampled[:MASSES, 1:] @ sampled @ np.linalg.inv(state)
    form = structure(np.column_stack([past, sampled[:MASSES, 0]]).ravel())
    return LinearModel(form.A, form.B, form.C, NOISE * form.process_noise, NOISE * form.sensor_noise)


PLANT = _true_plant()
INITIAL_MEAN = np.full(STATES, -0.2)
INITIAL_COVARIANCE = np.asarray(innovation_form(PLANT).state_error)


def problem(rule: RuleName, estimator: Estimator = "gls") -> Problem:
    return Problem(
        data=Data(period=PERIOD),
        inputs={"force": Input(min=-INPUT_LIMIT, max=INPUT_LIMIT, weight=INPUT_WEIGHT)},
        outputs={name: Output(setpoint=0.0, weight=1.0, max=OUTPUT_LIMIT) for name in OUTPUTS},
        model=ModelSettings(estimator=estimator),
        control=Control(
            horizon=HORIZON, probability=PROBABILITY, tightening=rule, delta=DELTA, epsilon=EPSILON, offset_free=False
        ),
    )


def promise(rule: RuleName, two_sided: bool) -> Promise:
    return Promise(rule, PROBABILITY, DELTA, EPSILON, two_sided)


def experiment(rows: int, rng: np.random.Generator) -> Log:
    """Log the plant from rest, under a white force."""
    forces = EXCITATION * rng.standard_normal((rows, 1))
    pushes = forces @ PLANT.B.T + np.sqrt(NOISE) * rng.standard_normal((rows, MASSES)) @ NEWEST.T
    states = np.zeros((rows, STATES))
    for t in range(rows - 1):
        states[t + 1] = PLANT.A @ states[t] + pushes[t]
    outputs = states @ PLANT.C.T + np.sqrt(NOISE) * rng.standard_normal((rows, MASSES))
    return Log(PERIOD, forces, outputs, ("force",), (), OUTPUTS)


def fit(log: Log) -> StructuredFit:
    """Search for the most likely plant, from the least-squares fit that ignores the sensors' noise."""
    u, y = log.drives, log.outputs
    guess = np.linalg.lstsq(np.hstack([u[:-2], y[:-2], y[1:-1], u[1:-1]]), y[2:])[0]
    return fit_structure(log, structure, guess.T.ravel().astype(float))


@dataclass(frozen=True)
class PlanResult:
    """What a plan does to the true plant."""

    violation: Matrix  # (steps, outputs): the probability of being above the limit
    cost: float  # expected, with the noise


def output_moments(mean: Vector, inputs: Matrix) -> tuple[Matrix, Matrix]:
    """Return the true outputs' means and standard deviations.

    They judge the product, so they use none of its predictors.
    """
    covariance, means, variances = INITIAL_COVARIANCE, [], []
    for applied in inputs:
        mean, covariance = PLANT.A @ mean + PLANT.B @ applied, PLANT.A @ covariance @ PLANT.A.T + PLANT.process_noise
        means.append(PLANT.C @ mean)
        variances.append(np.diag(PLANT.C @ covariance @ PLANT.C.T + PLANT.sensor_noise))
    return np.array(means), np.sqrt(variances)


def evaluate(inputs: Matrix) -> PlanResult:
    """Compute exactly what a plan does to the true plant."""
    means, deviations = output_moments(INITIAL_MEAN, inputs)
    cost = np.sum(means**2 + deviations**2) + INPUT_WEIGHT * np.sum(inputs**2)
    return PlanResult(ndtr((means - OUTPUT_LIMIT) / deviations), float(cost))
