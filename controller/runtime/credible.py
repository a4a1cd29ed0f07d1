"""The values that a signal is known to reach, by which a reading is told from an absurd one. In scaled signals."""

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Model
from controller.problem.input_set import input_bounds
from controller.synthesis.design import Design

ABSURD = 50.0  # spreads beyond that range
ABSURD_JUMP = 10.0  # the same for an output that was being followed, and is as far from its prediction too
_DOUBLINGS = 10  # an input is taken to be held for up to 2^10 steps
_FARTHEST = 1e3  # the reach of an unstable plant


def known_range(design: Design) -> tuple[Vector, Vector]:
    """Of the outputs, then the drives: what the log holds, and where the inputs' bounds can take the outputs."""
    identified, count = design.identified, len(design.problem.inputs)
    scalings = identified.outputs, identified.drives
    low = np.concatenate([scaling.scaled(scaling.low) for scaling in scalings])
    high = np.concatenate([scaling.scaled(scaling.high) for scaling in scalings])
    centre, spread = identified.drives.centre[:count], identified.drives.spread[:count]
    bounds = (np.array(input_bounds(design.problem)) - centre) / spread
    gains = _held_response(identified.model)[:, :count]
    ends, outputs = gains * bounds[:, None], slice(len(gains))
    low[outputs] = np.minimum(low[outputs], ends.min(axis=0).sum(axis=1).clip(min=-_FARTHEST))
    high[outputs] = np.maximum(high[outputs], ends.max(axis=0).sum(axis=1).clip(max=_FARTHEST))
    return low, high


def _held_response(model: Model) -> Matrix:
    state, power = model.B, model.A
    for _ in range(_DOUBLINGS):
        if np.abs(power).max() > 1e12:
            break
        state, power = state + power @ state, power @ power
    return model.C @ state
