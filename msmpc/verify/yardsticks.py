"""What a design's own noise and model explain of a trial, in the user's units."""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from controller.arrays import Matrix, Vector, spectral_radius
from controller.assess.draws import INTEGRATING
from controller.assess.excursions import FAR
from controller.identify.nonlinear.tangent import tangent_near
from controller.problem.input_set import input_bounds
from controller.synthesis.design import Design

REACTION = 10  # steps beyond the dead time in which feedback is taken to catch an upset
UPSETS = 2.0  # so many of the log's largest may come together
_DOUBLINGS = 12  # an input is taken to be held for up to 2^12 steps


def linear_near(design: Design, outputs: Vector, inputs: Vector) -> Design:
    """The design with the linear model that holds near these values. The next two functions take such a one."""
    return replace(design, identified=tangent_near(design.identified, outputs, inputs))


def noise_deviation(design: Design, normal: Vector) -> float:
    """The standard deviation of ``normal @ outputs`` that arises before feedback can answer."""
    predictor, scaled = design.identified.predictors[_reaction(design) - 1], normal * design.identified.outputs.spread
    return float(np.sqrt(scaled @ (predictor.noise + predictor.forecast) @ scaled))


def explained_excursion(design: Design, normal: Vector) -> float:
    """How far the log's noise, upsets and changes of load can take ``normal @ outputs`` before feedback answers."""
    found, by_noise = design.identified, FAR * noise_deviation(design, normal)
    if found.sample is None:
        return by_noise
    model, scaled, steps = found.model, normal * found.outputs.spread, _reaction(design)
    sees = np.array([scaled @ model.C @ np.linalg.matrix_power(model.A, k) for k in range(steps)])
    to_innovations = np.vstack([scaled, sees[:-1] @ model.K])
    to_changes = np.cumsum(sees @ model.B[:, len(design.problem.inputs) :], axis=0)
    changes = np.diff(found.sample.disturbances, axis=0, prepend=np.nan)
    surprises = np.nan_to_num(np.hstack([found.sample.innovations, changes]))
    errors = fftconvolve(surprises, np.hstack([to_innovations, to_changes]), axes=0).sum(axis=1)
    return max(by_noise, UPSETS * float(np.abs(errors).max(initial=0.0)))


def reachable_range(design: Design) -> Matrix | None:
    """The outputs' range in the log and with inputs held at their bounds. Only a stable linear model tells it."""
    found, count = design.identified, len(design.problem.inputs)
    if found.nonlinear is not None or spectral_radius(found.model.A) >= INTEGRATING:
        return None
    state, power = found.model.B[:, :count], found.model.A
    for _ in range(_DOUBLINGS):
        state, power = state + power @ state, power @ power
    bounds = (np.array(input_bounds(design.problem)) - found.drives.centre[:count]) / found.drives.spread[:count]
    ends = found.model.C @ state * bounds[:, None]
    low, high = (found.outputs.physical(end.sum(axis=1)) for end in (ends.min(axis=0), ends.max(axis=0)))
    return np.array([np.minimum(low, found.outputs.low), np.maximum(high, found.outputs.high)])


def _reaction(design: Design) -> int:
    return min(design.horizon, int(design.identified.delays[:, : len(design.problem.inputs)].max()) + REACTION)
