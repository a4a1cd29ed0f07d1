"""How much of a trial's behaviour the design's own noise and model explain, in the user's units."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.assess.draws import INTEGRATING
from controller.assess.excursions import FAR
from controller.assess.loop import GROWING
from controller.assess.plants import unseen_steps
from controller.assess.stability import ClosedLoop
from controller.identify.nonlinear.tangent import tangent, tangent_near
from controller.identify.predictors.propagated import noise_covariances
from controller.problem.input_set import input_bounds
from controller.problem.tables import designed_setpoints
from controller.synthesis.design import Design
from controller.synthesis.linear import linear_loop
from msmpc.verification.noise import noise_of

REACTION = 10  # steps beyond the dead time in which feedback is taken to catch an upset
UPSETS = 2.0  # so many of the log's largest may come together
_DOUBLINGS = 12  # an input is taken to be held for up to 2^12 steps
_WANDER_STEPS = 8000


def linear_near(design: Design, outputs: Vector, inputs: Vector) -> Design:
    """Return the design with its model linearised near these values, as the next two functions need it."""
    return replace(design, identified=tangent_near(design.identified, outputs, inputs))


def noise_deviation(design: Design, normal: Vector) -> float:
    """Return the standard deviation of ``normal @ outputs`` that arises before feedback can answer."""
    found, steps, scaled = design.identified, reaction_steps(design), normal * design.identified.outputs.std
    predictor = found.predictors[:steps][-1]
    covariance = predictor.noise + predictor.forecast
    if steps > design.horizon:
        covariance = covariance + np.subtract(*noise_covariances(found.model, steps)[[-1, design.horizon - 1]])
    return float(np.sqrt(scaled @ covariance @ scaled))


def explained_excursion(design: Design, normal: Vector) -> float:
    """Return how far the log's noise, upsets and loads can take ``normal @ outputs`` before feedback answers."""
    found, by_noise = design.identified, FAR * noise_deviation(design, normal)
    if found.sample is None:
        return by_noise
    model, scaled, steps = found.model, normal * found.outputs.std, reaction_steps(design)
    sees = np.array([scaled @ model.C @ np.linalg.matrix_power(model.A, k) for k in range(steps)])
    to_innovations = np.vstack([scaled, sees[:-1] @ model.K])
    to_changes = np.cumsum(sees @ model.B[:, len(design.problem.inputs) :], axis=0)
    changes = np.diff(found.sample.disturbances, axis=0, prepend=np.nan)
    surprises = np.nan_to_num(np.hstack([found.sample.innovations, changes]))
    responses = np.hstack([to_innovations, to_changes])
    errors = sum(map(np.convolve, surprises.T, responses.T)) if len(surprises) else 0.0
    return max(by_noise, UPSETS * float(np.abs(errors).max(initial=0.0)))


def reachable_range(design: Design) -> Matrix | None:
    """Return the outputs' range in the log and with inputs at their bounds, or None unless linear and stable."""
    found, count = design.identified, len(design.problem.inputs)
    if found.nonlinear is not None or spectral_radius(found.model.A) >= INTEGRATING:
        return None
    state, power = found.model.B[:, :count], found.model.A
    for _ in range(_DOUBLINGS):
        state, power = state + power @ state, power @ power
    bounds = (np.array(input_bounds(design.problem)) - found.drives.centre[:count]) / found.drives.std[:count]
    ends = found.model.C @ state * bounds[:, None]
    low, high = (found.outputs.physical(end.sum(axis=1)) for end in (ends.min(axis=0), ends.max(axis=0)))
    return np.array([np.minimum(low, found.outputs.low), np.maximum(high, found.outputs.high)])


def loop_deviations(design: Design) -> Vector:
    """Return the standard deviation that the log's noise and disturbances give each output, then each input.

    It is the linear loop's, with measured disturbances as unmeasured. All are 0 if there is no stable one.
    """
    found, count = design.identified, len(design.problem.inputs)
    scales = np.concatenate([found.outputs.std, found.drives.std[:count]])
    if not designed_setpoints(design.problem):
        return 0 * scales
    found = found if found.nonlinear is None else tangent(found, len(found.nonlinear.knots) // 2)
    model, controller, outputs = found.model, linear_loop(replace(design, identified=found)), len(found.model.C)
    loop = ClosedLoop.of(controller, model)
    if spectral_radius(loop.A) > GROWING:
        return 0 * scales
    innovations, disturbances, _ = noise_of(found, count).draw(_WANDER_STEPS, np.random.default_rng(0))
    by_innovation = np.vstack([model.K + model.B[:, :count] @ controller.D[:, :outputs], controller.B[:, :outputs]])
    pushes = innovations @ by_innovation.T
    pushes[:, : len(model.A)] += disturbances @ model.B[:, count:].T
    states = np.array(list(accumulate(pushes[:-1], lambda state, push: loop.A @ state + push, initial=0 * pushes[0])))
    at_once = np.vstack([np.eye(outputs), controller.D[:, :outputs]])
    return robust_deviation(states @ loop.C.T + innovations @ at_once.T) * scales


def robust_deviation(values: Matrix) -> Vector:
    """Return each column's standard deviation as its quartiles give it, so that rare upsets do not count."""
    return np.subtract(*np.quantile(values, [0.75, 0.25], axis=0)) / 1.349


def memory_steps(design: Design) -> int:
    """Return the steps over which one event shows in a loop: the horizon, and the time for which it goes unseen."""
    return design.horizon + unseen_steps(design)


def reaction_steps(design: Design) -> int:
    """Return the steps in which feedback is taken to catch an upset."""
    dead = int(design.identified.delays[:, : len(design.problem.inputs)].max())
    return min(design.horizon, dead + REACTION) + unseen_steps(design)
