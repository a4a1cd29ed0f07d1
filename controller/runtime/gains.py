"""The Kalman filter's gains and covariances, which depend on which outputs are read but not on their values.

A covariance here is the excess over the steady filter's: None once it has died out.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified
from controller.runtime.dynamics import Dynamics, rest_map, stirred, wandering

Seen = tuple[bool, ...]  # by output: whether its reading is used

SETTLED = 0.01  # an excess that adds less than this share to the predictions' variance is dropped
LOST = 1e10  # and one that adds more than this leaves no estimate worth keeping
UNKNOWN_LEVEL = 10.0  # the deviation, in spreads, of an output before its first reading
# A reading is a surprise beyond these many deviations of its prediction. At first the plant is only assumed to rest.
EARLY_SURPRISE, SURPRISE = 4.5, 10.0
SURPRISE_SPREADS = 1.0  # added later on, so that a quiet log does not make every real change look like a spike


@dataclass(frozen=True, eq=False)
class Gain:
    """How one step's readings become an estimate."""

    seen: Seen
    matrix: Matrix  # a frame's conclusions from its premises
    prior: Matrix | None  # the covariance of [s, b] before the readings
    posterior: Matrix | None  # and that of the estimate
    surprise: Vector  # by output: the innovation at which its alarm is 1
    trust: Vector  # by output: the steady deviation of its innovation over the present one; NaN if it is not seen


class Gains:
    def __init__(self, identified: Identified, dynamics: Dynamics, inputs: int) -> None:
        self._model, self._dynamics = identified.model, dynamics
        model, horizon, carried = identified.model, len(identified.predictors), dynamics.carried
        outputs, drives = len(model.C), model.B.shape[1]
        self.all_seen = (True,) * outputs
        self._prior = np.zeros((carried + outputs, carried + 1 + outputs + drives))
        self._prior[:carried, :carried] = np.eye(carried)
        self._prior[:carried, carried + 1 + outputs :][:, :inputs] = dynamics.drive[:, :inputs]
        self.innovation = np.eye(outputs, self._prior.shape[1], carried + 1) - dynamics.measure @ self._prior
        self._joint = np.pad(dynamics.noise, (carried, 0))
        self._visibility = self._weigh_by_predictions(identified)

        bias = (0, carried - len(model.A))
        self._restless = np.pad(wandering(model, model.K @ model.S @ model.K.T, horizon), bias)
        self._rest = rest_map(model, np.ones(outputs))
        level = self._rest[:carried, 1 : 1 + outputs]
        # The ways in which a state can be wrong: as inputs or noise move it, or by resting at another level.
        self._moved = np.pad(stirred(model, horizon), bias) + self._restless
        ways = [part / max(self._variances(part).max(), 1e-12) for part in (self._moved, level @ level.T)]
        self._astray = ways[0] + ways[1]
        self.steady = self._compute(None, self.all_seen, early=False)
        self._first = self._compute(self._first_covariance(self._rest), self.all_seen, early=True)

    def at(self, prior: Matrix | None, seen: Seen, early: bool) -> Gain:
        if prior is None and seen == self.all_seen and not early:
            return self.steady
        return self._compute(prior, seen, early)

    def first(self, seen: Seen) -> tuple[Matrix, Gain]:
        """The map of ``dynamics.rest_map`` and the gain for a first reading."""
        if seen == self.all_seen:
            return self._rest, self._first
        rest = rest_map(self._model, np.array(seen, dtype=float))
        return rest, self._compute(self._first_covariance(rest), seen, early=True)

    def advanced(self, posterior: Matrix | None) -> Matrix | None:
        """The next step's prior covariance."""
        if posterior is None:
            return None
        prior = self._dynamics.advance @ posterior @ self._dynamics.advance.T
        return None if np.vdot(self._visibility, prior) < SETTLED else prior

    def unread(self, prior: Matrix | None) -> Matrix:
        """The estimate's covariance before any reading."""
        joint = self._joint.copy()
        if prior is not None:
            joint[: len(prior), : len(prior)] = prior
        return joint

    def is_lost(self, prior: Matrix | None) -> bool:
        return prior is not None and not np.vdot(self._visibility, prior) < LOST

    def widened(self, prior: Matrix | None, innovations: Vector) -> Matrix:
        """A prior under which these innovations are no surprise."""
        variances = self._variances(self._astray)
        factor = np.max(innovations**2 / np.maximum(variances, 1e-3 * variances.max() + 1e-12))
        return factor * self._astray + (0.0 if prior is None else prior)

    def in_motion(self, offset: float) -> Matrix:
        """What to add to a prior when a plant that was taken to rest, ``offset`` from its model, turns out to move."""
        return self._moved + 4 * offset**2 * self._astray

    def _compute(self, prior: Matrix | None, seen: Seen, early: bool) -> Gain:
        joint, measure, used = self.unread(prior), self._dynamics.measure, np.array(seen, dtype=float)
        cross = joint @ measure.T
        expected = measure @ cross
        deviation = np.sqrt(np.abs(expected.diagonal()))
        if seen != self.all_seen:
            cross, expected = cross * used, expected * np.outer(used, used) + np.diag(1.0 - used)
        gain = np.linalg.solve(expected, cross.T).T
        surprise = EARLY_SURPRISE * deviation if early else SURPRISE * deviation + SURPRISE_SPREADS
        alarms = self.innovation * (used / surprise)[:, None]
        posterior = None
        if prior is not None or seen != self.all_seen:
            kept = np.eye(len(joint)) - gain @ measure  # Joseph's form stays positive whatever the rounding
            posterior = kept @ joint @ kept.T
        trust = np.where(seen, np.sqrt(self._dynamics.noise.diagonal()) / deviation, np.nan)
        return Gain(seen, np.vstack([alarms, self._prior + gain @ self.innovation]), prior, posterior, surprise, trust)

    def _first_covariance(self, rest: Matrix) -> Matrix:
        level = UNKNOWN_LEVEL * rest[: self._dynamics.carried, 1 : 1 + len(self.all_seen)]
        return self._restless + level @ level.T

    def _variances(self, covariance: Matrix) -> Vector:
        measure = self._dynamics.measure[:, : len(covariance)]
        return np.sum(measure @ covariance * measure, axis=1)

    def _weigh_by_predictions(self, identified: Identified) -> Matrix:
        """``W`` such that ``sum(W * prior)`` is the share that a prior adds to the variance of a prediction."""
        carried = self._dynamics.carried
        effect, weight = self._dynamics.measure[:, :carried], np.zeros((carried, carried))
        for predictor in identified.predictors:
            weight += effect.T / predictor.noise.diagonal() @ effect
            effect = effect @ self._dynamics.advance[:, :carried]
        return weight / len(identified.predictors)
