"""The LQR of the surrogate in move form, about its target, and what noise does under that feedback.

The state is the deviation ``[p, previous input]`` from the target, and the move is ``-gain @ state``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.model import Model
from controller.synthesis import constants
from controller.synthesis.laws.riccati import lqr, stationary
from controller.synthesis.laws.steady import cheapest_equilibrium
from protocol.errors import InputError

_RESPONSE_STEPS = 100


@dataclass(frozen=True)
class Noise:
    """What disturbs the loop."""

    innovations: Matrix  # their covariance
    bias_rate: float
    rounding: Vector  # the variance of each input's remainder
    changes: Matrix  # (lags, disturbances, disturbances): the autocovariance of the measured disturbances' changes


@dataclass(frozen=True)
class Stationary:
    """Covariances under the feedback. Those of the outputs are about the target that was last aimed at."""

    state: Matrix
    noise: Matrix  # of the outputs, from the innovations and from rounding
    disturbance: Matrix  # and from the measured disturbances


class Regulator:
    def __init__(
        self, model: Model, drifting: Matrix, on_outputs: Matrix, on_inputs: Vector, on_moves: Vector, inertia: float
    ) -> None:
        (outputs, order), count = model.C.shape, len(on_moves)
        self.model, self.count = model, count
        self.A, self.B = model.A - drifting @ model.A, model.B[:, :count]
        weight = np.block([[np.diag(on_inputs), np.zeros((count, outputs))], [np.zeros((outputs, count)), on_outputs]])
        self.steady = cheapest_equilibrium(model, count, drifting, weight, inertia)
        self.weight = weight + constants.STATE_REGULARISER * np.eye(count + outputs)  # on [u, the next y]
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

    def drives(self, bias_rate: float) -> tuple[Matrix, Matrix, Matrix]:
        """What an innovation, a change of the disturbances and a remainder of rounding add to the state."""
        model, steady, count = self.model, self.steady, self.count
        measured, below = model.B[:, count:], ((0, count), (0, 0))

        def of_target(change: Matrix) -> Matrix:
            return np.vstack([change[count + len(model.C) :], change[:count]])

        return (
            np.pad(model.K, below) - of_target(steady.by_state @ model.K + bias_rate * steady.by_bias),
            np.pad(measured, below) - of_target(steady.by_state @ measured + steady.by_disturbance),
            np.pad(self.B - self.A @ self.B, below),
        )

    def covariances(self, noise: Noise) -> Stationary:
        """The plant is taken to be the surrogate, so the bias estimate is noise too."""
        rate, size, outputs = noise.bias_rate, len(self.closed), len(self.outputs)
        by_innovation, by_change, by_remainder = self.drives(rate)
        kept = (1 - rate if rate else 0.0) * np.eye(outputs)
        joint = np.block([[self.closed, -by_innovation], [np.zeros((outputs, size)), kept]])
        entry = np.vstack([by_innovation, rate * np.eye(outputs)])
        pushes = entry @ noise.innovations @ entry.T + np.pad(
            by_remainder * noise.rounding @ by_remainder.T, (0, outputs)
        )
        state, view, ripple = (
            stationary(joint, pushes),
            np.hstack([self.outputs, -np.eye(outputs)]),
            self.model.C @ self.B,
        )
        pushes, later = by_change @ noise.changes[0] @ by_change.T, by_change
        for lag in noise.changes[1:]:
            later = self.closed @ later
            pushes += later @ lag @ by_change.T + by_change @ lag.T @ later.T
        changed = stationary(self.closed, pushes)
        return Stationary(
            state[:size, :size] + changed,
            view @ state @ view.T + noise.innovations + ripple * noise.rounding @ ripple.T,
            self.outputs @ changed @ self.outputs.T,
        )

    def responses(self, steps: int) -> Matrix:
        """The outputs at steps 1 to ``steps``, as maps of the state."""
        maps = [self.outputs]
        for _ in range(steps - 1):
            maps.append(maps[-1] @ self.closed)
        return np.array(maps)

    @cached_property
    def settling_steps(self) -> int:
        """After a step of the target, in whichever direction takes longest."""
        change = self.steady.by_variable
        state = np.vstack([change[self.count + len(self.outputs) :], change[: self.count]])
        first = np.sum(state * (self.value @ state), axis=0)
        for step in range(constants.LONGEST_TAIL):
            if np.all(np.sum(state * (self.value @ state), axis=0) <= constants.SETTLED_COST * first):
                return step
            state = self.closed @ state
        return constants.LONGEST_TAIL

    def dither_peaks(self, normals: Matrix) -> Matrix:
        """(limits, inputs): the furthest that a dither of 1, which reverses at times, moves each limit."""
        entry = np.pad(self.A @ self.B, ((0, self.count), (0, 0)))
        impulses = [self.model.C @ self.B, *(self.responses(len(self.closed) + _RESPONSE_STEPS) @ entry)]
        steps = normals @ np.cumsum(impulses, axis=0)
        return np.abs(2 * steps - steps[-1]).max(axis=0)

    def forecast_gains(self, normals: Matrix, horizon: int) -> Matrix:
        """(limits, disturbances, horizon): the offset from a forecast that is always off by 1 at each lead."""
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
