"""The loop law's back-off: which feedback keeps each limit, and the stationary variance under it.

Usually that is the LQR of the problem's own cost. A limit that this cost does not protect, or on which a price presses
all along the horizon, is *indirect*: it gets a second LQR that weighs the limited outputs. That one is never applied.
It acts through the rows, as the indirect feedback of Hewing, Wabersich and Zeilinger (2020), and only near the limit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Indices, Matrix, Vector
from controller.identify.model import Identified
from controller.identify.predictors.propagated import advance_matrix, noise_covariances
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.laws.feedbacks import Feedbacks
from controller.synthesis.laws.regulator import LoopNoise, Stationary
from controller.synthesis.limits import TightenedLimit, limit_normals
from controller.synthesis.observer import NoiseShapes, make_observer
from controller.synthesis.sampling import Sampling
from controller.synthesis.tuning import LoopTuning
from controller.tighten.rows import ChanceRow

_MEMORY = 3  # steps beyond the dead time over which feedback leaves a prediction's error standing
_SEARCHED_STEPS = 60  # beyond the state's size, for the step at which the inputs move a limit most


@dataclass(frozen=True)
class LimitNoise:
    """The variances of one limit's sum about the target, and the row whose factors go with them."""

    noise: float
    disturbance: float
    with_model: float  # the noise's, raised so that the rule's quantile covers the predictors' uncertainty too
    row: ChanceRow

    def backoff(self, model: bool = True) -> float:
        """Return the scaled back-off, with or without the share of the model's uncertainty."""
        factors = self.row.factors
        quantile = factors.cone if factors.pooled else factors.noise
        return quantile * float(np.sqrt((self.with_model if model else self.noise) + self.disturbance))


class LoopBackoff:
    """The loop's noise at each limit. ``indirect`` marks those with the second LQR; by default, all that need it."""

    def __init__(
        self,
        problem: Problem,
        identified: Identified,
        limits: tuple[TightenedLimit, ...],
        tuning: LoopTuning,
        indirect: tuple[bool, ...] | None = None,
    ) -> None:
        self.feedbacks = Feedbacks(problem, identified, tuning.reliance)
        identified, self.unclear = self.feedbacks.identified, self.feedbacks.unclear
        self.identified, self._limits, self._count = identified, limits, len(problem.inputs)
        self._tuning, self.normals = tuning, limit_normals(problem, identified)
        self.weights, self.regulator = self.feedbacks.weights, self.feedbacks.tracking()
        gain = NoiseShapes(problem, identified).filter_gain(tuning.noise)
        changes = _change_autocovariance(identified, len(problem.disturbances))
        self.observer = make_observer(identified.model, gain)
        sampled = Sampling(problem, identified.model).equivalent(self.observer)
        self.noise = LoopNoise(self._widened_noise(), sampled, changes)
        self.stationary = self.regulator.covariances(self.noise)
        priced = any(signal.price is not None for signal in problem.inputs.values())
        self.indirect = self._needs_indirect(priced) if indirect is None else indirect
        self.indirect_stationary = self._under_indirect(self.indirect) if any(self.indirect) else self.stationary

    @cached_property
    def dead_steps(self) -> Indices:
        """For each limit, the number of first steps at which no input can move it by enough to matter."""
        model, state = self.identified.model, self.regulator.by_move
        sizes = [np.abs(self.normals @ model.C @ self.regulator.B)]
        for _ in range(len(model.A) + _SEARCHED_STEPS):
            sizes.append(np.abs(self.normals @ self.regulator.outputs @ state))
            state = self.regulator.closed @ state
        largest = np.max(sizes, axis=2)
        early = np.maximum.accumulate(largest, axis=0)
        # Against what the next few steps bring, since the input's effect may grow for long.
        ahead = early[np.minimum(np.arange(len(early)) + 2 * _MEMORY, len(early) - 1)]
        return np.argmax(largest > np.maximum(constants.WEAKEST_ROW * ahead, 1e-6 * early[-1]), axis=0)

    def of_limit(self, place: int) -> Stationary:
        return self.indirect_stationary if self.indirect[place] else self.stationary

    @cached_property
    def limit_noise(self) -> list[LimitNoise]:
        return [self._limit_noise(place, self.of_limit(place)) for place in range(len(self._limits))]

    def attenuation(self, place: int) -> Vector:
        """Return, by step, the share of an open-loop prediction's error that feedback leaves, as it does of noise."""
        normal = self.normals[place]
        closed = normal @ self.of_limit(place).noise @ normal
        return np.sqrt(np.minimum(closed / (normal @ self._open_loop_noise @ normal), 1.0))

    @cached_property
    def state_of_pending(self) -> Matrix:
        """The map from the regulator's state p to the predictors' state x."""
        return np.asarray(np.linalg.pinv(advance_matrix(self.identified.model), rcond=1e-9), float)

    @cached_property
    def _open_loop_noise(self) -> Matrix:
        return noise_covariances(self.identified.model, len(self.identified.predictors))

    def _widened_noise(self) -> Matrix:
        """Return the innovations' covariance, widened as the held-out rows were at the steps that feedback leaves."""
        identified = self.identified
        steps = min(int(identified.delays[:, : self._count].min(axis=1).max()) + _MEMORY, len(identified.predictors))
        claimed = np.array([predictor.noise.diagonal() for predictor in identified.predictors[:steps]])
        factor = np.sqrt(np.maximum(claimed / np.einsum("kii->ki", self._open_loop_noise[:steps]), 1.0)).max(axis=0)
        return identified.model.S * np.outer(factor, factor)

    def _needs_indirect(self, priced: bool) -> tuple[bool, ...]:
        if priced or not self._limits:
            return (True,) * len(self._limits)
        own = self._backoffs(self.stationary)
        untracked = (np.abs(self.normals) @ (self.weights.outputs == 0)) > 0
        crowded = ~untracked & (2 * own > constants.CROWDED * np.array([item.width for item in self._limits]))
        if crowded.any():
            crowded &= self._backoffs(self._under_indirect(untracked | crowded)) < constants.WORTH_INDIRECT * own
        return tuple((untracked | crowded).tolist())

    def _backoffs(self, stationary: Stationary) -> Vector:
        return np.array([self._limit_noise(i, stationary, False).backoff() for i in range(len(self._limits))])

    def _under_indirect(self, chosen: ArrayLike) -> Stationary:
        return self.feedbacks.indirect(self.normals[np.array(chosen)], self._tuning.holding).covariances(self.noise)

    def _limit_noise(self, place: int, stationary: Stationary, model: bool = True) -> LimitNoise:
        rows, normal = self._limits[place].rows, self.normals[place]
        noise = raised = max(float(normal @ stationary.noise @ normal), 0.0)
        row = rows[min(int(self.dead_steps[place]) + _MEMORY, len(rows)) - 1]
        if model and row.cone:
            variance, rule = self._model_variance(row, stationary), row.factors
            if rule.pooled:
                raised = noise + variance
            else:
                raised = (np.sqrt(noise) + rule.cone / rule.noise * np.sqrt(variance)) ** 2
        return LimitNoise(noise, max(float(normal @ stationary.disturbance @ normal), 0.0), float(raised), row)

    def _model_variance(self, row: ChanceRow, stationary: Stationary) -> float:
        """Return the variance that the predictor's uncertainty adds for the loop's own motion."""
        (states, order), drives = self.state_of_pending.shape, self.identified.delays.shape[1]
        of_state = row.root[:, 1 : 1 + states] @ self.state_of_pending
        of_drives = row.root[:, 1 + states :].reshape(len(row.root), (len(row.slope) - 1 - states) // drives, drives)
        moving = np.diag(stationary.regulator.inputs @ stationary.state @ stationary.regulator.inputs.T)
        variance = np.sum(of_state @ stationary.state[:order, :order] * of_state)
        variance += np.sum(of_drives[..., : self._count] ** 2 @ moving)
        if not len(self.observer.next_bias):  # no bias takes up the error of an operating point 1 off centre
            variance += np.sum(row.root[:, 0] ** 2) + np.sum(of_drives.sum(axis=1) ** 2)
        return max(float(variance), 0.0)


def _change_autocovariance(identified: Identified, disturbances: int) -> Matrix:
    """Return the autocovariance of ``d[t+1] - d[t]``, under Bartlett's window, which keeps its spectrum positive."""
    horizon, moments = len(identified.predictors), identified.disturbance_changes
    if moments is None or horizon < 2:
        return np.zeros((1, disturbances, disturbances))
    blocks = np.diff(np.diff(moments.reshape(horizon, disturbances, horizon, disturbances), axis=0), axis=2)
    return np.array([np.trace(blocks, -lag, axis1=0, axis2=2) / (horizon - 1) for lag in range(horizon - 1)])
