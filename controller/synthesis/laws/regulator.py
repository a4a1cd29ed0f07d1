"""The LQR of the surrogate in move form, about its target, and what noise does under that feedback.

The state is the deviation ``[p, previous input]`` from the target, and the move is ``-gain @ state``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Model
from controller.synthesis import constants
from controller.synthesis.laws.steady import SteadyMap
from controller.synthesis.observer import Observer
from controller.synthesis.riccati import lqr, stationary
from controller.synthesis.sampling import SampledFilter
from protocol.errors import InputError

_RESPONSE_STEPS = 100  # within which a closed-loop response is taken to have peaked
_SAMPLES = 50  # of a step response, for each settling time


@dataclass(frozen=True)
class LoopNoise:
    """The noises that disturb the loop, and the filter through which they act."""

    innovations: Matrix  # the covariance of the surrogate's own
    filter: SampledFilter
    changes: Matrix  # (lags, disturbances, disturbances): the autocovariance of the measured disturbances' changes


@dataclass(frozen=True)
class Stationary:
    """The stationary covariances under a regulator. Those of the outputs are about the last target."""

    regulator: "Regulator"
    state: Matrix
    noise: Matrix  # of the outputs, from the innovations
    disturbance: Matrix  # and from the measured disturbances


class Regulator:
    """An LQR with the cost ``weight`` on ``[u, the next y]`` about the target that ``steady`` gives."""

    def __init__(self, model: Model, drifting: Matrix, steady: SteadyMap, weight: Matrix, on_moves: Vector) -> None:
        (outputs, order), count = model.C.shape, len(on_moves)
        self.model, self.count, self.steady = model, count, steady
        self.A, self.B = model.A - drifting @ model.A, model.B[:, :count]
        self.weight = weight + constants.STATE_REGULARISER * np.eye(count + outputs)
        self.tracked = np.flatnonzero(weight.diagonal()[count:])  # the outputs with a weight
        self.on_moves = on_moves + constants.MOVE_REGULARISER
        u = np.eye(count, order + count, order)
        s = np.hstack([np.eye(order), self.B])
        signals, advance = np.vstack([u, model.C @ s]), np.vstack([self.A @ s, u])
        self.by_move, direct = advance[:, order:], signals[:, order:]
        cost = signals.T @ self.weight
        on_move = np.diag(self.on_moves) + direct.T @ self.weight @ direct
        with np.errstate(all="ignore"):
            self.gain, self.value, self.curvature = lqr(advance, self.by_move, cost @ signals, on_move, cost @ direct)
        self.closed = advance - self.by_move @ self.gain
        if not (np.isfinite(self.closed).all() and spectral_radius(self.closed) < 1):
            raise InputError(
                "the model has a mode that grows and that the inputs can hardly move, so no controller can hold it. "
                "Log an experiment in which the inputs move more, or give a lower model.order."
            )
        self.inputs, self.outputs = np.vsplit(signals - direct @ self.gain, [count])  # u and the next y

    def drives(self, observer: Observer) -> tuple[Matrix, Matrix]:
        """Return what an innovation and a change of the disturbances add to the state."""
        model, steady, count = self.model, self.steady, self.count
        measured, below = model.B[:, count:], ((0, count), (0, 0))
        return (
            self.by_correction(observer.gain),
            np.pad(measured, below) - self._as_state(steady.by_state @ measured + steady.by_disturbance),
        )

    def by_correction(self, corrections: Matrix) -> Matrix:
        """Return what these corrections of the filter's next ``[s, b]`` add to the state."""
        on_state, on_bias = np.vsplit(corrections, [len(self.A)])
        target = self.steady.by_state @ on_state + self.steady.by_bias[:, : len(on_bias)] @ on_bias
        return np.pad(on_state, ((0, self.count), (0, 0))) - self._as_state(target)

    def with_filter(self, sampled: SampledFilter) -> tuple[Matrix, Matrix, Matrix]:
        """Return ``(A, B, C)`` over the state and the filter's error, from the innovation to the next y.

        The plant is taken to be the surrogate, so the bias estimate is noise too.
        """
        by_innovation, seen, observer = self.by_correction(sampled.gain), sampled.seen, sampled.on_time
        below = np.zeros((len(seen.T), len(self.closed)))
        joint = np.block([[self.closed, by_innovation @ seen], [below, observer.error]])
        return joint, np.vstack([by_innovation, sampled.entry - observer.gain]), np.hstack([self.outputs, sampled.view])

    def covariances(self, noise: LoopNoise) -> Stationary:
        (joint, entry, view), size = self.with_filter(noise.filter), len(self.closed)
        by_change = self.drives(noise.filter.on_time)[1]
        by_reading = np.vstack([entry[:size], -noise.filter.on_time.gain])
        state = stationary(joint, entry @ noise.innovations @ entry.T + by_reading * noise.filter.folded @ by_reading.T)
        unforeseen = noise.innovations + noise.filter.unseen(noise.innovations)
        pushes, later = by_change @ noise.changes[0] @ by_change.T, by_change
        for lag in noise.changes[1:]:
            later = self.closed @ later
            pushes += later @ lag @ by_change.T + by_change @ lag.T @ later.T
        changed = stationary(self.closed, pushes)
        return Stationary(
            self,
            state[:size, :size] + changed,
            view @ state @ view.T + unforeseen,
            self.outputs @ changed @ self.outputs.T,
        )

    def responses(self, steps: int) -> Matrix:
        """Return the outputs at steps 1 to ``steps``, as maps of the state."""
        maps = [self.outputs]
        for _ in range(steps - 1):
            maps.append(maps[-1] @ self.closed)
        return np.array(maps)

    @cached_property
    def settling_steps(self) -> int:
        """The steps that the loop takes to settle after a step of the target, in its slowest direction."""
        state = self._as_state(self.steady.by_variable)
        first = np.sum(state * (self.value @ state), axis=0)
        for step in range(constants.LONGEST_TAIL):
            if np.all(np.sum(state * (self.value @ state), axis=0) <= constants.SETTLED_COST * first):
                return step
            state = self.closed @ state
        return constants.LONGEST_TAIL

    @property
    def _setpoint_steps(self) -> Matrix:
        """What a step of 1 in each set-point takes off the state."""
        return self._as_state(self.steady.by_reference[:, self.count + self.tracked])

    def _as_state(self, change: Matrix) -> Matrix:
        """Convert a change of the target ``[u, y, p]`` to one of the state ``[p, u]``."""
        return np.vstack([change[self.count + len(self.model.C) :], change[: self.count]])

    def peak_inputs(self) -> Vector:
        """Return the furthest that each input goes after a step of 1 in any one set-point."""
        steps = self._setpoint_steps
        course = steps[-self.count :] - observability(self.closed, self.inputs, _RESPONSE_STEPS) @ steps
        return np.abs(course).max(axis=(0, 2))

    def settles_within(self, steps: float) -> bool:
        """Whether each output with a weight is within 5 % of its own set-point's step, from so many steps on."""
        steps = max(round(steps), 1)
        state = np.linalg.matrix_power(self.closed, steps - 1) @ self._setpoint_steps
        stride = np.linalg.matrix_power(self.closed, -(-steps // _SAMPLES))
        errors = observability(stride, self.outputs[self.tracked], 3 * _SAMPLES) @ state
        return bool(np.abs(np.einsum("kii->ki", errors)).max() <= constants.SETTLED_STEP)

    def dither_peaks(self, normals: Matrix) -> Matrix:
        """Return (limits, inputs): the furthest that a dither of 1, which reverses at times, moves each limit."""
        entry = np.pad(self.A @ self.B, ((0, self.count), (0, 0)))
        impulses = [self.model.C @ self.B, *(self.responses(len(self.closed) + _RESPONSE_STEPS) @ entry)]
        steps = normals @ np.cumsum(impulses, axis=0)
        return np.abs(2 * steps - steps[-1]).max(axis=0)

    def forecast_gains(self, normals: Matrix, horizon: int) -> Matrix:
        """Return (limits, disturbances, horizon): the offset from a forecast that is always off by 1 at one lead."""
        model, state, pulls = self.model, self.by_move, []
        measured, on_outputs = model.B[:, self.count :], self.weight[self.count :, self.count :]
        carried = np.pad(self.A @ measured, ((0, self.count), (0, 0)))
        for _ in range(horizon + _RESPONSE_STEPS):
            seen, state = self.outputs @ state, self.closed @ state
            pulls.append(seen.T @ on_outputs @ model.C @ measured + state.T @ self.value @ carried)
        lasting = self.outputs @ np.linalg.solve(np.eye(len(state)) - self.closed, self.by_move) + model.C @ self.B
        offsets = normals @ lasting @ np.linalg.solve(self.curvature, np.array(pulls))
        offsets[max(horizon - 2, 0)] += offsets[horizon - 1 :].sum(axis=0)  # the last entry holds beyond the horizon
        return np.abs(np.concatenate([0 * offsets[:1], offsets[: horizon - 1]])).transpose(1, 2, 0)
