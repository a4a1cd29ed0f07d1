"""How fast a loop may move an output whose sensor is slow."""

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.effects import model_step_responses
from controller.synthesis.sampling import intervals_and_ages

# A move costs this share of its squared effect within so many intervals, times the squared interval. That keeps the
# regulator's bandwidth below the readings' Nyquist frequency.
_PACE, _JUDGED_INTERVALS = 0.003, 8
_MOST_SLUGGISH = 1e8  # beyond this the weights would differ by more than the Riccati equation resolves


def sluggishness(problem: Problem, identified: Identified) -> Vector:
    """Return, for each output, the factor by which a slow sensor makes a move for its sake dearer.

    The inputs then move it no faster than its readings can confirm. A quicker loop would answer each reading with a
    kick, and sampling would fold those kicks into the frequencies at which the loop's margins are set.
    """
    model, count, factors = identified.model, len(problem.inputs), np.ones(len(problem.outputs))
    for output, interval in enumerate(intervals_and_ages(problem)[0].tolist()):
        if interval > 1:
            early = int(identified.delays[output, :count].min()) + constants.MOVE_STEPS
            responses = model_step_responses(model, early + _JUDGED_INTERVALS * interval)[:, output, :count]
            usual = constants.MOVE_SHARE * np.sum(responses[:early] ** 2) + 1e-12
            factors[output] += _PACE * (interval - 1) ** 2 * np.sum(np.max(responses**2, axis=0)) / usual
    return factors.clip(max=_MOST_SLUGGISH)


def paced(problem: Problem, identified: Identified, weights: Vector) -> tuple[Vector, float]:
    """Return the factors on these outputs' weights and on the default move weights that give each output its pace.

    The quickest output that has a weight keeps it, so that a slow sensor does not slow the other loops.
    """
    factors = sluggishness(problem, identified)
    least = float(factors[weights > 0].min()) if weights.any() else 1.0
    return least / np.maximum(factors, least), least


def textbook_reach(problem: Problem, identified: Identified) -> Matrix:
    """Return, for each slow output and each input, the inverse of a textbook PI's gain.

    That PI's gain would take the output to its set-point within twice the loop's delay, at the response's steepest
    slope, and is no less than the inverse of the response's size. The delay includes half the interval, and a third of
    the time to that slope for a second lag.
    """
    (intervals, ages), count, rows = intervals_and_ages(problem), len(problem.inputs), []
    for output in np.flatnonzero(intervals > 1).tolist():
        interval, delay = int(intervals[output]), identified.delays[output, :count].min() + ages[output]
        responses = model_step_responses(identified.model, int(delay) + _JUDGED_INTERVALS * interval)[:, output, :count]
        slopes = np.abs(np.diff(responses, axis=0, prepend=0))
        late = delay + interval / 2 + (slopes.argmax(axis=0) - identified.delays[output, :count]).clip(min=0) / 3
        rows.append(np.minimum(np.abs(responses).max(axis=0), 2 * late * slopes.max(axis=0)))
    return np.reshape(rows, (-1, count))
