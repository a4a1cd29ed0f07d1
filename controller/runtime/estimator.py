"""The running filter: which readings to believe, and the estimate that they give. All in scaled signals."""

from math import hypot, log1p

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.runtime.credible import ABSURD, ABSURD_JUMP, known_range
from controller.runtime.dynamics import Dynamics
from controller.runtime.frame import Frame, writer
from controller.runtime.gains import Gains, Seen
from controller.runtime.haste import Haste
from controller.synthesis.design import Design

DOUBTED = 2  # surprising readings in a row that are taken for spikes; the next is believed
LONGEST_UNREAD = 100  # steps after which a prediction is worth less than a fresh start


def next_trend(dynamics: Dynamics, frame: Frame) -> Vector:
    if not dynamics.quick_rate:
        return frame.trend
    now = np.concatenate([dynamics.plain @ frame.estimate, frame.drives])
    return frame.trend + dynamics.quick_rate * (now - frame.trend)


class Estimator:
    """Call ``update`` with each step's readings, and ``advance`` once the estimate has been used.

    ``advance`` also prepares the next gain, so that ``update`` is one product unless a reading needs a closer look.
    It leaves in ``evidence`` what ``Health.note`` takes.
    """

    def __init__(self, design: Design, dynamics: Dynamics, frame: Frame) -> None:
        identified = design.identified
        self._dynamics, self._frame = dynamics, frame
        self._outputs, self._inputs = len(frame.outputs), len(frame.applied)
        self._gains = Gains(identified, dynamics, self._inputs)
        model = identified.model
        self._early_steps = max(len(identified.predictors), len(model.A))  # until any motion has shown
        slowest = spectral_radius(model.A - model.K @ model.C)
        self._time_constant = 1 / max(1 - slowest, 1 / LONGEST_UNREAD)
        self._haste, self._bias = Haste(dynamics), frame.pending[len(model.A) :]
        self._least_deviation = float(self._haste.deviation.min())
        self.steady_gain = self._gains.steady
        self._write = writer(frame.readings)
        self._carry = frame.matrix_of(self._carried)
        self._results = np.zeros(len(self._carry))
        parts = np.split(self._results, np.cumsum([len(frame.memory), self._outputs]))
        self._memory, self._white, self.evidence = parts
        self._low, self._high = known_range(design)
        self._known = list(zip(self._low.tolist(), self._high.tolist(), strict=True))
        self.reset()

    def reset(self) -> None:
        self.started = self._routine = self._at_rest = self._has_followed = False
        self.unread = [0] * self._outputs  # by output: steps since a reading of it was last believed
        self.seen: Seen = (False,) * self._outputs
        self.gain = self._gains.first(self._gains.all_seen)[1]
        self._doubts = [0] * self._outputs
        self._age, self._quiet_steps, self._offset = 0, 0.0, 0.0
        self._haste.reset()
        self._frame.readings[:] = self._frame.memory[:] = self._frame.conclusions[:] = 0.0

    @property
    def is_steady(self) -> bool:
        """Whether the next readings, if they raise no alarm, need nothing but the steady gain."""
        return self._routine and self.gain is self.steady_gain

    def expect(self, output: int, values: list[float]) -> None:
        """Say which values an output may reach besides those of ``known_range``: its limits and its set-point."""
        known = [*self._known[output], *values]
        self._low[output], self._high[output] = min(known), max(known)

    def update(self, readings: list[float]) -> None:
        """``readings`` are the outputs, the applied inputs and the disturbances. Only the inputs must be sound."""
        frame = self._frame
        if self._routine and hypot(*readings) < ABSURD:
            self._write(*readings)
            self.gain.matrix.dot(frame.premises, frame.conclusions)
            if hypot(*frame.alarms.tolist()) < 1.0:
                return
        self._screen(np.array(readings))

    def advance(self) -> None:
        if not self.started:
            return
        self._step_on()
        self._age += 1
        if self.gain.posterior is None and self._routine and self._age > self._quiet_steps:
            return
        self.evidence[: self._outputs] *= np.nan if self._age <= self._quiet_steps else self.gain.trust
        self._prepare(self._gains.advanced(self.gain.posterior))

    def bridge(self, inputs: Matrix, reported: Vector) -> None:
        """Predict through steps whose samples were lost, with a guess of the input that acted before each.

        Either the guess or the input that is ``reported`` now may have acted, so their difference adds doubt.
        """
        if not self.started:
            return
        frame, drive, prior = self._frame, self._dynamics.drive[:, : self._inputs], self.gain.prior
        for guess in inputs:
            frame.applied[:], frame.estimate[:] = guess, 0.0
            frame.estimate[: len(drive)] = frame.pending + drive @ guess
            self._step_on()
            doubt = drive @ (guess - reported)
            prior = self._gains.advanced(self._gains.unread(np.outer(doubt, doubt) + (0.0 if prior is None else prior)))
            if self._gains.is_lost(prior):
                break
        self._prepare(prior)

    def _step_on(self) -> None:
        self._carry.dot(self._frame.values, self._results)
        self._frame.memory[:] = self._memory
        if self._dynamics.quick_rate:
            self._haste.apply(self._white, self._bias)

    def _prepare(self, prior: Matrix | None) -> None:
        if self._gains.is_lost(prior) or min(self.unread) > LONGEST_UNREAD:
            self.started = self._routine = False
            return
        # The readings that were missing will most likely be missing again.
        self.gain = self._gains.at(prior, self.seen, self._age < self._early_steps)
        self._routine = self.seen == self._gains.all_seen and not any(self._doubts)

    def _screen(self, readings: Vector) -> None:
        frame, outputs = self._frame, self._outputs
        beyond = np.maximum(self._low - readings, readings - self._high)
        sound = beyond < ABSURD
        frame.applied[:] = readings[outputs : outputs + self._inputs]
        first = outputs + self._inputs
        frame.disturbances[sound[first:]] = readings[first:][sound[first:]]
        seen = beyond[:outputs] < (ABSURD_JUMP if self._has_followed else ABSURD)
        if self.started:
            frame.outputs[:] = 0.0
            predicted = -self._gains.innovation @ frame.premises
            seen = seen | (np.abs(readings[:outputs] - predicted) < ABSURD_JUMP)
            seen = self._weigh(np.where(seen, readings[:outputs] - predicted, 0.0), seen)
        frame.outputs[:] = np.where(seen, readings[:outputs], 0.0)
        self.seen, self._routine = tuple(seen.tolist()), False
        self.unread = [0 if read else steps + 1 for read, steps in zip(self.seen, self.unread, strict=True)]
        if not self.started and any(self.seen):
            self._start()
        elif self.started and self.gain.seen != self.seen:
            self.gain = self._gains.at(self.gain.prior, self.seen, self._age < self._early_steps)
        self.gain.matrix.dot(frame.premises, frame.conclusions)

    def _weigh(self, innovations: Vector, seen: np.ndarray) -> np.ndarray:
        """Leave out spikes. A surprise that lasts, or comes early, means instead that the estimate is wrong."""
        surprising = np.abs(innovations) > self.gain.surprise
        self._doubts = np.where(seen, surprising * np.add(self._doubts, 1), self._doubts).tolist()
        if not surprising.any():
            return seen
        early = self._age < self._early_steps
        if not early and max(self._doubts) <= DOUBTED:
            return seen & ~surprising
        prior = self._gains.widened(self.gain.prior, innovations)
        if early and self._at_rest:
            prior += self._gains.in_motion(self._offset)
        self.gain, self._at_rest = self._gains.at(prior, tuple(seen.tolist()), early), False
        return seen

    def _start(self) -> None:
        """Start as if the filter had long been watching a plant that rests where it is now."""
        frame, carried = self._frame, self._dynamics.carried
        rest_map, self.gain = self._gains.first(self.seen)
        rest = rest_map @ frame.premises[carried:]
        frame.pending[:] = rest[:carried] - self._dynamics.drive[:, : self._inputs] @ frame.applied
        frame.trend[:] = np.concatenate([rest, frame.drives])[: len(frame.trend)]
        self._offset = hypot(*rest[-self._outputs :].tolist())
        # If the plant did not rest, that offset is an error of the state, which says nothing of the model's health.
        self._quiet_steps = self._early_steps + self._time_constant * log1p(self._offset / self._least_deviation)
        self.started = self._at_rest = self._has_followed = True
        self._age, self._doubts = 0, [0] * self._outputs

    def _carried(self, frame: Frame) -> Vector:
        dynamics = self._dynamics
        pending = dynamics.advance @ frame.estimate + dynamics.drive[:, self._inputs :] @ frame.disturbances
        innovation = dynamics.plain[-self._outputs :] @ frame.estimate
        regressor = frame.one, dynamics.state @ frame.estimate, frame.drives
        trend, white = next_trend(dynamics, frame), frame.estimate[-self._outputs :] / self._haste.deviation
        return np.concatenate([trend, pending + dynamics.drift, white, innovation, frame.outputs, *regressor])
