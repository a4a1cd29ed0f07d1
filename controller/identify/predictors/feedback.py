"""A test for feedback: whether the drives reacted to the outputs while the log was taken."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from controller.arrays import Mask, Matrix, Vector
from controller.data.diagnosis.same_row import jumps_with
from controller.identify.surrogate.kalman import Filtered
from controller.identify.surrogate.record import lagged

NO_EXCITATION = 0.02  # an own share below which a controller alone moved the drive
_FALSE_ALARM = 1e-4  # for each drive of an open-loop log
_SUSPICION = 1e-2  # a looser level, since a false suspicion only changes the estimator
_ROUNDING = 1e-6
_OWN_LAGS = 8
_LAG_GROUPS = (0, 1, 2, 4, 12)  # innovations are summed from each of these lags up to the next
_MOST_ROWS = 50_000
_SETTLED = 1.0


@dataclass(frozen=True)
class Feedback:
    """The evidence of feedback. Each array has an entry for each drive."""

    suspected: Mask  # correlated with the innovations enough to avoid the estimators that this would bias
    reacting: Mask  # significantly correlated
    same_row: Mask  # more likely because the drive shows at once in the outputs than because of a controller
    own_share: Vector  # of the drive's unforeseen moves, the share of variance that innovations do not explain


def find_feedback(filtered: Filtered, drives: Matrix, effects: Matrix) -> Feedback:
    """Test whether the innovations up to row t explain any of ``drives[t]`` that the drives' own past does not.

    ``effects`` (outputs, drives) tells which way each drive moves each output.
    """
    innovations = np.where(filtered.unsettled[:, None] < _SETTLED, np.nan_to_num(filtered.innovations), 0.0)
    drives, innovations = drives[:_MOST_ROWS], innovations[:_MOST_ROWS]
    count = drives.shape[1]
    lags = int(np.clip(len(drives) // (10 * count), 1, _OWN_LAGS))
    past = np.column_stack([np.ones(len(drives)), lagged(drives, lags).reshape(len(drives), -1)])
    recent = np.concatenate([innovations[:, None], lagged(innovations, _LAG_GROUPS[-1] - 1)], axis=1)
    causes = np.add.reduceat(recent, _LAG_GROUPS[:-1], axis=1).reshape(len(drives), -1)
    rows = np.isfinite(past).all(axis=1) & np.isfinite(drives).all(axis=1) & innovations.any(axis=1)
    if rows.sum() <= past.shape[1] + 2 * causes.shape[1]:
        none = np.zeros(count, dtype=bool)
        return Feedback(none, none, none, np.ones(count))
    moves, causes = np.hsplit(_unexplained(np.hstack([drives, causes])[rows], past[rows]), [count])
    present, earlier = np.hsplit(causes, [len(effects)])
    at_once, later = (np.array([_chance(move, part) for move in moves.T]) for part in (present, earlier))
    chance = np.where(moves.std(axis=0) > _ROUNDING, 2 * np.minimum(at_once, later), 1.0)
    # A controller pushes against what it sees.
    opposing = np.sum(np.linalg.lstsq(moves, present)[0] * effects.T, axis=1) < 0
    own = np.sum(_unexplained(moves, causes) ** 2, axis=0) / (np.sum(moves**2, axis=0) + 1e-300)
    steps = np.diff(drives, axis=0, prepend=drives[:1])[rows]
    jumping = np.array([jumps_with(step, innovations[rows]) for step in steps.T])
    same_row = jumping | ((at_once < later) & ~opposing)
    return Feedback(chance < _SUSPICION / count, chance < _FALSE_ALARM, same_row, own)


def _unexplained(targets: Matrix, regressors: Matrix) -> Matrix:
    return targets - regressors @ np.linalg.lstsq(regressors, targets, rcond=1e-9)[0]


def _chance(moves: Vector, causes: Matrix) -> float:
    """Return the p-value of a score test that allows for uneven variance, so that a few large steps prove nothing."""
    scores = causes * moves[:, None]
    explained = len(scores) - np.sum(_unexplained(np.ones(len(scores)), scores) ** 2)
    return float(chdtrc(causes.shape[1], max(explained, 0.0)))
