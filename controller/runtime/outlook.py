"""From the estimate to the cone program's instance, in one product."""

import numpy as np

from controller.arrays import Matrix, Vector
from controller.runtime.dynamics import Dynamics
from controller.runtime.estimator import next_trend
from controller.runtime.frame import Frame
from controller.runtime.gains import Gain
from controller.solve.program import Instance
from controller.synthesis.formulation import Formulation, Situation


class Outlook:
    def __init__(self, formulation: Formulation, dynamics: Dynamics, frame: Frame, instance: Instance) -> None:
        self._formulation, self._dynamics, self._frame = formulation, dynamics, frame
        normals, steps, states = formulation.normals, formulation.step_of_row, len(dynamics.state)
        part = slice(1, 1 + states)
        signs = np.array([sign for item in formulation.limits for sign, _ in item.limit.sides for _ in item.rows])
        slopes = signs[:, None] * np.reshape([row.slope[part] for row in formulation.rows], (-1, states))
        # What an error in the estimate does to each row's mean, and the uncertainty of that.
        self._slopes = slopes @ dynamics.state + np.einsum("ri,rij->rj", normals, dynamics.lasting[steps])
        self._doubts = np.reshape([row.covariance[part, part] for row in formulation.rows], (-1, states * states))
        self._added_noise = np.einsum("ri,rij,rj->r", normals, dynamics.added_noise[steps], normals)
        self._settled = formulation.backoff(self._added_noise)
        self.matrix = frame.matrix_of(lambda probe: formulation.instance(self.situation(probe), self._settled).values)
        self.instance = instance
        self._shift = Instance(formulation.program)
        self._shifted_for: Gain | None = None

    def situation(self, frame: Frame) -> Situation:
        dynamics = self._dynamics
        trend = np.concatenate([frame.one, next_trend(dynamics, frame)])
        offsets = dynamics.lasting @ frame.estimate + dynamics.mismatch @ trend
        state = dynamics.state @ frame.estimate
        return Situation(state, frame.disturbances, frame.previous, frame.setpoints, offsets, frame.margins)

    def fill(self, gain: Gain) -> Instance:
        """The instance for the frame as it stands, whose estimate came from ``gain``."""
        values = self.instance.values
        self.matrix.dot(self._frame.values, values)
        if gain.posterior is not None:
            self.prepare(gain)
            values += self._shift.values
        return self.instance

    def prepare(self, gain: Gain) -> None:
        """Work out how much more room an unsettled estimate takes. It can be done before the readings arrive."""
        if gain.posterior is not None and gain is not self._shifted_for:
            self._shifted_for = gain
            backoff = self._formulation.backoff(self._added_noise, *self._variances(gain.posterior))
            self._formulation.shift(self._shift, self._settled, backoff)

    def _variances(self, posterior: Matrix) -> tuple[Vector, Vector]:
        of_state = self._dynamics.state @ posterior @ self._dynamics.state.T
        return np.sum(self._slopes @ posterior * self._slopes, axis=1), self._doubts @ of_state.ravel()
