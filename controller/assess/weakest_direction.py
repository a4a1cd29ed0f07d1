"""The combination of inputs whose effect a log determined worst, and the experiment that would determine it."""

import math

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix, Vector
from controller.assess.gains import QUANTILE, PlantResponses
from controller.identify.predictors.propagated import noise_response
from controller.problem.input_set import input_bounds, input_polytope
from controller.problem.tables import Problem

GOOD_ENOUGH = 0.1  # of an effect: the half width of an interval that the default tolerance covers with room to spare
_VANISHING = 1e-12  # of the largest squared gain: an effect that the model lacks altogether
_FEWEST_STEPS, _MOST_STEPS = 4, 100  # fewer cannot be told from a drift, and nobody would wait for more
_WIDEST = 10.0  # standard deviations of an input in the log; further out the linear model is a guess


class WeakestDirection(Struct):
    """A direction of the inputs, as an experiment: step them by plus and minus ``moves`` together, in turn."""

    moves: dict[str, float]  # from each input's mean in the log, in its units
    effects: dict[str, float]  # of those moves on each output: its lasting change, or its slope per second if it ramps
    relative_error: float  # the half width of the effect's interval over its size; infinite if the model has no effect
    hold: float  # seconds for each step
    steps: int  # that should halve the error, and bring it to ``GOOD_ENOUGH``


def weakest_direction(problem: Problem, responses: PlantResponses) -> WeakestDirection | None:
    """Return the direction of the inputs in which the lasting effect has the largest relative error.

    Its moves are as large as the inputs' bounds allow, while the outputs stay within their range in the log. On an
    ill-conditioned plant they are far larger than the log's. The result is None for a model with no uncertainty.

    Args:
        problem: A design's problem, with its defaults filled in.
        responses: ``PlantResponses.of(design.identified)``.

    Example:
        >>> weakest = weakest_direction(design.problem, PlantResponses.of(design.identified))
    """
    assert problem.data.period is not None
    found, count, period = responses.identified, len(problem.inputs), problem.data.period
    ramps = (np.array(responses.kinds)[:, :count] == "integrates").any(axis=1)
    # A ramp counts by how far it gets while a step is held.
    lengths = np.where(ramps, len(responses.mean), 1)[:, None]
    gains, errors = (lengths * part for part in responses.lasting(count))
    if not errors.any():
        return None
    direction = _least_certain(gains, errors)
    effect, error = np.linalg.norm(gains @ direction), QUANTILE * np.linalg.norm(errors @ direction)
    lacking, amplitude = effect**2 <= _VANISHING * np.sum(gains**2), _amplitude(problem, responses, direction)
    direction, wanted = amplitude * direction, amplitude * min(GOOD_ENOUGH * (error if lacking else effect), error / 2)
    steps = np.clip(
        (QUANTILE * _noise_of_one_step(responses) / wanted) ** 2 if wanted else 0, _FEWEST_STEPS, _MOST_STEPS
    )
    effects = gains @ direction * found.outputs.std / np.where(ramps, len(responses.mean) * period, 1)
    return WeakestDirection(
        moves=dict(zip(problem.inputs, (direction * found.drives.std[:count]).tolist(), strict=True)),
        effects=dict(zip(problem.outputs, effects.tolist(), strict=True)),
        relative_error=math.inf if lacking else float(error / effect),
        hold=len(responses.mean) * period,
        steps=math.ceil(steps),
    )


def _least_certain(gains: Matrix, errors: Matrix) -> Vector:
    """Return the unit vector ``v`` with the largest ``|errors @ v| / |gains @ v|``, and a positive largest entry.

    Inputs beyond the number of outputs add directions that have no effect by their nature. Those are left out.
    """
    _, sizes, basis = np.linalg.svd(gains, full_matrices=False)
    whitening = basis.T / np.sqrt(sizes**2 + _VANISHING * (sizes[0] ** 2 or 1.0))
    relative = errors.reshape(-1, gains.shape[1]) @ whitening
    direction = whitening @ np.linalg.eigh(relative.T @ relative)[1][:, -1]
    return direction / np.linalg.norm(direction) * np.sign(direction[np.abs(direction).argmax()])


def _amplitude(problem: Problem, responses: PlantResponses, direction: Vector) -> float:
    """Return the largest factor on a scaled direction that keeps the inputs allowed, and the outputs as logged."""
    found, count = responses.identified, len(direction)
    (low, high), (normals, offsets) = input_bounds(problem), input_polytope(problem)
    centre, moves = np.clip(found.drives.centre[:count], low, high), direction * found.drives.std[:count]
    response = responses.mean[..., :count] @ direction
    peaks = np.abs(2 * response - response[-1]).max(axis=0)  # from one side to the other is a step of twice the size
    peaks += QUANTILE * np.linalg.norm(responses.lasting(count)[1] @ direction, axis=0)
    rooms = [np.minimum(high - centre, centre - low), offsets - normals @ centre, np.full(count, _WIDEST)]
    rooms.append((found.outputs.high - found.outputs.low) / 2 / found.outputs.std)
    room, need = np.concatenate(rooms), np.abs(np.concatenate([moves, normals @ moves, direction, peaks]))
    return float(np.min(room.clip(min=0) / np.maximum(need, 1e-12)))


def _noise_of_one_step(responses: PlantResponses) -> float:
    """Return the error with which one held step measures an effect. Its first half is spent on the transient."""
    model, steps = responses.identified.model, len(responses.mean)
    # An innovation counts in the mean over the hold for as long as its own response lasts.
    weights = np.cumsum(noise_response(model, steps), axis=0) / steps
    return 2 * float(np.sqrt(np.einsum("kij,jl,kil->", weights, model.S, weights)))
