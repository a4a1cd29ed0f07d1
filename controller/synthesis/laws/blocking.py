"""Move blocking: the steps that share a variable, within the horizon and in a tail beyond it."""

from math import sqrt

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.synthesis import constants


def braking_steps(impulses: Matrix, delays: Indices, slewing: Vector) -> float:
    """Estimate for how long the outputs go on once the inputs begin to reverse, beyond their dead times.

    ``impulses`` is the impulse response, as (steps, outputs, inputs), and ``slewing`` the steps in which each input
    crosses its range. An output turns when its strongest input has crossed half of that, and half of the input's
    greatest effect has arrived. An inverse response cannot be braked in any time: each try first makes it worse.
    """
    steps, longest = np.cumsum(impulses, axis=0), 0.0
    for output in range(impulses.shape[1]):
        when, drive = np.unravel_index(np.argmax(np.abs(steps[:, output])), steps[:, output].shape)
        effect = impulses[:, output, drive] * np.sign(steps[when, output, drive])
        if -np.cumsum(effect).min() > constants.INVERSE_SHARE * abs(steps[when, output, drive]):
            return np.inf
        longest = max(longest, np.argmax(effect >= effect.max() / 2) - delays[output, drive] + slewing[drive] / 2)
    return float(longest)


def is_drifting(impulses: Matrix, steps: int) -> bool:
    """Return whether some output's step response has gone less than half of its way after so many steps."""
    sizes = np.abs(np.cumsum(impulses, axis=0)).max(axis=2)
    return bool(np.any(2 * sizes[:steps].max(axis=0) < sizes.max(axis=0)))


def coarse_ends(steps: int, inputs: int) -> Indices:
    """Return the step after each block, for a plant that brakes quickly. Only its first steps need be planned well."""
    growth = sqrt(max(steps / constants.COARSE_STEPS, 1))
    most = round(max(constants.COARSE_BLOCKS * growth, constants.FEWEST_BLOCKS / inputs))
    singles = steps if steps <= most else round(constants.SINGLE_SHARE * most)
    return np.cumsum(
        [1] * singles + _growing(steps - singles, most - singles, 2.0 if steps >= 2 * most - singles else 1.0)
    )


def fine_ends(horizon: int, inputs: int, tail: int) -> Indices:
    """Return the step after each block. A short horizon has a block for each step; a long one, for its first steps."""
    most = int(np.clip(constants.MOST_VARIABLES // inputs, constants.FEWEST_BLOCKS, constants.MOST_BLOCKS))
    singles = horizon if horizon <= most else most // 3
    lengths = [1] * singles + _growing(horizon - singles, most - singles, 1.0)
    fine = min(max(constants.FEWEST_BLOCKS - horizon, 0), tail)  # a short horizon is no reason for a coarse tail
    return np.cumsum(lengths + [1] * fine + _growing(tail - fine, constants.TAIL_BLOCKS, 2.0))


def lead_steps(horizon: int, last: int) -> Indices:
    """Return steps from beyond the horizon to ``last``, ever further apart."""
    return horizon + np.cumsum(_growing(last - horizon, constants.LEADS, 1.0), dtype=np.int64)


def interpolation(knots: Indices, steps: int) -> Matrix:
    """Return each knot's share of the value at steps 1 to ``steps``, by a cubic through the nearest four knots."""
    shares, width = np.zeros((len(knots), steps)), min(len(knots), 4)
    for place, step in enumerate(np.arange(1, steps + 1).clip(knots[0], knots[-1])):
        first = int(np.clip(np.searchsorted(knots, step) - 2, 0, len(knots) - width))
        near = knots[first : first + width]
        ratios = (step - near) / (near[:, None] - near + np.eye(width))
        shares[first : first + width, place] = np.prod(ratios, axis=1, where=~np.eye(width, dtype=bool))
    return shares


def _growing(steps: int, most: int, first: float) -> list[int]:
    """Split ``steps`` into at most so many lengths, each a constant factor longer than the last."""
    count = min(most, int(steps / first))
    if count < 1:
        return []
    low, high = 1.0, float(steps)
    for _ in range(60):
        ratio = (low + high) / 2
        low, high = (ratio, high) if first * np.sum(ratio ** np.arange(count)) < steps else (low, ratio)
    ends = np.round(np.cumsum(first * high ** np.arange(count))).astype(int)
    ends[-1] = steps
    return sorted(length for length in np.diff(ends, prepend=0).tolist() if length > 0)
