"""Slow and late sensors, and the time-invariant filter that stands for the running one in the loop's analysis.

With a reading every N steps the running Kalman filter is periodic. At the frequencies that the loop acts on, such a
sensor is like one that is read at every step, with the faster part of its signal folded into white noise, and that is
a little later. A late reading corrects the estimate of its own moment, and that correction is carried forward.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.identify.linear import observability
from controller.identify.model import Model
from controller.problem.tables import Problem
from controller.synthesis.observer import FilterGain, Observer, make_observer
from controller.synthesis.riccati import lqr, stationary

# The folded noise slows a filter by a third of the interval. This share more makes up the half that holding takes.
_HOLDING = 0.25
_FOLDED_POINTS = 24  # frequencies at which the part of a signal that sampling folds is summed


def intervals_and_ages(problem: Problem) -> tuple[Indices, Indices]:
    """Return the steps between each output's readings, and the steps by which they are late."""
    period, outputs = problem.data.period or 1.0, problem.outputs.values()
    intervals = [max(round((output.interval or 0.0) / period + 0.25), 1) for output in outputs]
    return np.array(intervals), np.array([round((output.age or 0.0) / period) for output in outputs])


@dataclass(frozen=True)
class SampledFilter:
    """The stand-in for a running filter. With no slow or late output it is that filter itself. Matrices are over
    ``[s, b]``."""

    model: Model
    on_time: Observer  # the filter as it would run if no reading were late
    delays: Indices  # of each output, in steps
    folded: Vector  # the variance of the white noise that sampling adds to each output, on the plant of the log

    @property
    def seen(self) -> Matrix:
        return self.on_time.measure[:, : self.on_time.carried]

    @cached_property
    def fading(self) -> Matrix:
        """How an error of the estimate goes on while only the punctual sensors correct it."""
        return self.on_time.error + self.on_time.gain * (self.delays > 0) @ self.seen

    @cached_property
    def gain(self) -> Matrix:
        """What each innovation adds to the next estimate, once it has arrived."""
        columns = zip(self.delays, self.on_time.gain.T, strict=True)
        return np.transpose([np.linalg.matrix_power(self.fading, delay) @ column for delay, column in columns])

    @property
    def view(self) -> Matrix:
        """What the error of the filter on time has become in each output, by the time that its reading arrives."""
        rows = zip(self.delays, self.seen, strict=True)
        return np.array([row @ np.linalg.matrix_power(self.fading, delay) for delay, row in rows])

    @property
    def entry(self) -> Matrix:
        """How the surrogate's noise drives the true ``[s, b]``."""
        return np.pad(self.model.K, ((0, self.on_time.carried - len(self.model.A)), (0, 0)))

    def unseen(self, noise: Matrix) -> Matrix:
        """Return the covariance that innovations of covariance ``noise`` add to the outputs before they are read."""
        missed, longest = self.entry - self.on_time.gain * (self.delays == 0), int(self.delays.max())
        effects = observability(self.fading, self.seen, longest + 1) @ missed
        effects *= (np.arange(longest + 1)[:, None] < self.delays)[..., None]
        return np.sum(effects @ noise @ effects.mT, axis=0)

    def innovation_variances(self) -> Vector:
        """Return the variance of each reading about its prediction, on the plant of the log."""
        gain, missed = self.on_time.gain, self.entry - self.on_time.gain
        error = stationary(self.on_time.error, missed @ self.model.S @ missed.T + gain * self.folded @ gain.T)
        return np.diag(self.seen @ error @ self.seen.T + self.model.S)


class Sampling:
    """How a problem's outputs are read, and the stand-ins for filters of one model."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._model, (self.intervals, self.ages) = model, intervals_and_ages(problem)
        self.delays = self.ages + np.round(_HOLDING * (self.intervals - 1)).astype(int)
        self.sampled: Mask = (self.intervals > 1) | (self.ages > 0)
        self._bands = {}
        for output in np.flatnonzero(self.intervals > 1).tolist():
            edges = np.geomspace(np.pi / self.intervals[output], np.pi, _FOLDED_POINTS + 1)
            z = np.exp(1j * np.sqrt(edges[1:] * edges[:-1]))[:, None]
            seen = np.linalg.solve(z[..., None] * np.eye(len(model.A)) - model.A.T, model.C[output, :, None])[..., 0]
            self._bands[output] = z, seen, self.intervals[output] * np.diff(edges) / np.pi
        self.folded = self._folded(FilterGain(model.K, 0 * model.S), model.S)

    def equivalent(self, observer: Observer) -> SampledFilter:
        """Return the stand-in for the running filter that has this steady gain when every reading comes."""
        if self._bands:
            noise, seen = observer.innovations, observer.measure[:, : observer.carried]
            read = noise + np.diag(self._folded(observer.split(observer.gain), noise))
            free, cross, size = observer.advance[:, : observer.carried], observer.gain @ noise, np.trace(read)
            gain = lqr(free.T, seen.T, cross @ observer.gain.T / size, read / size, cross / size)[0].T
            observer = make_observer(self._model, observer.split(gain))
        return SampledFilter(self._model, observer, self.delays, self.folded)

    def _folded(self, gain: FilterGain, noise: Matrix) -> Vector:
        """Return the white noise that sampling adds to the outputs of an innovation model."""
        variances = np.zeros(len(noise))
        for output, (z, seen, widths) in self._bands.items():
            bias = (seen @ self._model.K @ gain.bias + gain.bias[output]) / (z - 1)
            shaped = np.eye(len(noise))[output] + seen @ gain.state + bias
            variances[output] = widths @ np.sum(shaped @ noise * shaped.conj(), axis=1).real
        return variances
