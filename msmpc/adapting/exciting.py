"""The least dither that shows a changed plant through its noise, in its weak directions too."""

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.linear import unit_steps
from controller.identify.model import Identified
from controller.problem.tables import Problem
from msmpc.adapting.detuning import by_input
from msmpc.adapting.judging import PlantChange, Reference

LOUDNESS = 3.0  # standard deviations of the noise, by which a first dither would move the outputs without feedback
_QUIETEST = 0.01  # of an output's scale. It stands in for less noise than that, beside which other errors matter
_NOISIEST = 3.0  # times the model's noise. Larger errors are more likely the remains of a misfit
_LARGEST = 0.15  # of an input's range
_ROOM = 0.25  # of the width between two limits, or of the way to a shutdown
_WEAKEST = 0.03  # of the strongest direction. A weaker one is not excited in proportion


def waves(reference: Reference, change: PlantChange, place: int, outputs: Vector, loudness: float) -> Matrix:
    """Return the amplitudes of the dither's independent square waves, with a row for each and a column for each input.

    Each moves the inputs along one singular direction of the plant, by as much as moves the outputs alike.
    No output moves by more than its scale. ``outputs`` is where the plant stands.
    """
    problem, found, inputs = reference.design.problem, reference.models[place], reference.inputs
    gains = by_input(reference, change)[0].clip(min=0.2)
    effects, furthest = (_peaks(found, inputs, steps) * gains for steps in (reference.settling // 4, reference.hold))
    ahead = found.predictors[min(reference.settling // 4, len(found.predictors)) - 1]
    noise = (min(change.noise, _NOISIEST) * np.sqrt(ahead.noise.diagonal())).clip(min=_QUIETEST / LOUDNESS)
    _, sizes, directions = np.linalg.svd(effects / noise[:, None])
    sizes = np.pad(sizes.clip(min=_WEAKEST * sizes[0]), (0, inputs - len(sizes)), constant_values=sizes[0])
    scaled = loudness * directions / sizes[:, None]
    spans = np.array([(u.max or 0.0) - (u.min or 0.0) for u in problem.inputs.values()]) / found.drives.std[:inputs]
    # Each wave is cut down by itself first, so that a large one in a weak direction does not silence the others.
    scaled /= np.maximum((np.abs(scaled) / (_LARGEST * spans + 1e-300)).max(axis=1, keepdims=True), 1.0)
    moved = np.abs(scaled @ furthest.T).sum(axis=0) * found.outputs.std
    excess = max(
        1.0,
        *(moved / np.minimum(_room(problem, outputs), found.outputs.std)),
        *(np.abs(scaled).sum(axis=0) / (_LARGEST * spans + 1e-300)),
    )
    return scaled / excess * found.drives.std[:inputs]


def _peaks(found: Identified, inputs: int, steps: int) -> Matrix:
    """Return the extreme of each pair's step response, up to so many steps beyond the dead time."""
    steps += int(found.delays[:, :inputs].max())
    responses = unit_steps(found.model.A, found.model.B[:, :inputs], found.model.C, steps)
    return np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], axis=0)[0]


def _room(problem: Problem, outputs: Vector) -> Vector:
    """Return how far the dither may move each output. The controller itself backs away from a single limit."""
    rooms = []
    for output, value in zip(problem.outputs.values(), outputs, strict=True):
        band = np.inf if output.min is None or output.max is None else output.max - output.min
        ways = np.abs(np.atleast_1d(np.inf if output.shutdown is None else output.shutdown) - value)
        rooms.append(_ROOM * np.nanmin([band, *ways]) + 1e-300)
    return np.array(rooms)
