"""The loop law's frequency responses while no limit binds, for many filters, regulators and plants at little cost.

The plant is the surrogate, except that it receives ``D u + load`` for the command ``u``. The filter's innovations
depend only on the difference ``(D - I) u + load`` and on the noise, so the nominal loop gives every other by one
small inverse. Arrays have a leading axis of frequencies, after one of corners where there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import schur

from controller.arrays import Matrix
from controller.identify.linear import covariance_root
from controller.identify.model import Model, ModelJacobian
from controller.synthesis.laws.regulator import Regulator
from controller.synthesis.observer import FilterGain
from controller.synthesis.sampling import SampledFilter
from controller.synthesis.tolerance import Corner

Response = np.ndarray  # complex

_LOWEST, _POINTS = 1e-4, 160  # radians a step, and the points from there to π
_ERRORS = 48  # more independent errors of the parameters are mixed at random into so many


def resolvent(triangle: Matrix, columns: Matrix, points: Response) -> Response:
    """Return ``(z I - triangle)⁻¹ columns`` for an upper triangle and each z of ``points``."""
    solved = np.zeros((len(columns), len(points), columns.shape[1]), complex)
    flat = solved.reshape(len(columns), -1)
    for i in reversed(range(len(columns))):
        later = (triangle[i, i + 1 :] @ flat[i + 1 :]).reshape(solved.shape[1:])
        solved[i] = (columns[i] + later) / (points - triangle[i, i])[:, None]
    return solved.swapaxes(0, 1)


@dataclass(frozen=True)
class FilterResponse:
    gain: FilterGain
    innovations: Response  # from the load on each input, then from noise of unit variance


@dataclass(frozen=True)
class RegulatorResponse:
    """The command's responses to corrections of the filter's state and bias, and to the set-points."""

    by_state: Response
    by_bias: Response
    by_setpoint: Response


class Spectrum:
    """A surrogate on a grid of frequencies that is finer around its resonances."""

    def __init__(self, model: Model, inputs: int) -> None:
        self._model, self._inputs = model, inputs
        self._triangle, self._basis = schur(model.A.T, output="complex")
        poles = np.array([pole for pole in self._triangle.diagonal() if pole.imag > 2 * abs(1 - abs(pole))], complex)
        peaks = np.angle(poles) + np.outer([-2, -1, -0.5, 0.1, 0.5, 1, 2], np.abs(1 - np.abs(poles)) + 1e-6)
        grid = np.r_[np.geomspace(_LOWEST, np.pi, _POINTS), peaks.ravel()]
        self.frequencies = np.unique(grid.clip(_LOWEST, np.pi))
        self.widths = np.gradient(self.frequencies) / np.pi  # of Parseval's integral
        self.z = np.exp(1j * self.frequencies)[:, None, None]
        self._seen = self._through(model.C)
        self._plant = self._seen @ model.B[:, :inputs]
        self.noise = (np.eye(len(model.C)) + self._seen @ model.K) @ covariance_root(model.S)
        self._unexplained = np.concatenate([self._plant, self.noise], axis=2)

    def of_filter(self, gain: FilterGain) -> FilterResponse:
        return FilterResponse(gain, _solved(self._whitening(gain), self._unexplained))

    def of_sampled(self, sampled: SampledFilter) -> FilterResponse:
        """Return a filter's response with slow or late sensors. The punctual ones make up for late corrections."""
        on_time, late = sampled.on_time, sampled.delays > 0
        arrived = self.of_filter(on_time.split(on_time.gain)).innovations * self.z ** -sampled.delays[:, None]
        gain, chosen = on_time.split(sampled.gain), late[:, None]
        whitening = np.where(chosen, np.eye(len(late)), self._whitening(gain))
        return FilterResponse(gain, _solved(whitening, np.where(chosen, arrived, self._unexplained)))

    def of_regulator(self, regulator: Regulator) -> RegulatorResponse:
        model, count, z, steady = self._model, self._inputs, self.z, regulator.steady
        order, signals = len(model.A), count + len(model.C)
        on_pending, on_previous = np.hsplit(regulator.gain, [order])
        pull = np.hstack([on_previous, np.zeros((count, len(model.C))), on_pending])
        # The target also remembers the last one. That memory fades, except where the cost leaves a choice.
        memory = np.linalg.solve(z * np.eye(signals) - steady.by_last[:signals].T, (pull @ steady.by_last).T[None])
        pull = pull + np.pad(memory.mT, ((0, 0), (0, 0), (0, order)))
        pending = self._through(on_pending) - pull @ self._through(steady.by_state)
        moving = (1 - 1 / z) * np.eye(count) + on_previous / z + pending @ model.A @ regulator.B
        inverse = np.linalg.inv(moving)
        by_state = -z * inverse @ pending
        by_bias = (by_state @ model.K + z * inverse @ pull @ steady.by_bias) / (z - 1)
        return RegulatorResponse(by_state, by_bias, inverse @ pull @ steady.by_reference[:, count:signals])

    def commands(self, filtered: FilterResponse, regulated: RegulatorResponse) -> Response:
        """Return the nominal loop's command, from the set-points, the loads and the noise."""
        by_innovation = regulated.by_state @ filtered.gain.state + regulated.by_bias @ filtered.gain.bias
        return np.concatenate([regulated.by_setpoint, by_innovation @ filtered.innovations], axis=2)

    def model_errors(self, jacobian: ModelJacobian) -> Response:
        """Return, for each frequency, errors of the plant's response whose squares add up to its variance."""
        count = len(jacobian.A)
        mixing = np.random.default_rng(0).standard_normal((_ERRORS, count)) / np.sqrt(_ERRORS)
        A, B, C = (
            np.tensordot(mixing, part, 1) if count > _ERRORS else part
            for part in (jacobian.A, jacobian.B[..., : self._inputs], jacobian.C)
        )
        states = (self._through(np.eye(len(self._model.A))) @ self._model.B[:, : self._inputs])[:, None]
        return C @ states + self._seen[:, None] @ (A @ states + B)

    def changes(self, corners: Sequence[Corner]) -> Response:
        """Return the diagonal of each corner's D. An input that is late by a fraction of a step acts in two."""
        whole, fraction = np.divmod([corner.delay for corner in corners], 1.0)
        z = self.z.ravel()
        late = z ** -whole[:, None] * (1 + fraction[:, None] * (1 / z - 1))
        return late[..., None] * np.array([corner.gains for corner in corners])[:, None]

    def is_stable(self, commands: Response, changes: Response) -> bool:
        """Apply Nyquist's criterion at every corner. A locus that turns too sharply for the grid counts as unstable."""
        difference = self._return_difference(commands, changes)
        locus = difference[..., 0, 0] if self._inputs == 1 else np.linalg.det(difference)
        turns = np.angle(locus[:, 1:] / locus[:, :-1])
        return bool(np.abs(turns).max() < 2 and np.abs(np.angle(locus[:, 0]) + turns.sum(axis=1)).max() < 1)

    def closed(self, commands: Response, changes: Response) -> tuple[Response, Response]:
        """Return how the inputs and the errors answer the set-points, the loads and the noise, in adjacent columns."""
        outputs = len(self._model.C)
        inputs = _solved(self._return_difference(commands, changes), commands)
        unmoved = [np.broadcast_to(-np.eye(outputs), self.noise.shape), self._plant, self.noise]
        return inputs, self._plant @ (changes[..., None] * inputs) + np.concatenate(unmoved, axis=2)

    def _return_difference(self, commands: Response, changes: Response) -> Response:
        first = len(self._model.C)
        return np.eye(self._inputs) - commands[..., first : first + self._inputs] * (changes[:, :, None] - 1)

    def _whitening(self, gain: FilterGain) -> Response:
        """Return the response of the outputs to a filter's innovations."""
        bias = gain.bias / (self.z - 1)
        return np.eye(len(gain.bias)) + bias + self._seen @ gain.state + self._seen @ self._model.K @ bias

    def _through(self, rows: Matrix) -> Response:
        """Return ``rows (z I - A)⁻¹``."""
        if not rows.any():
            return np.zeros((len(self.z), *rows.shape), complex)
        return resolvent(self._triangle, self._basis.conj().T @ rows.T, self.z.ravel()).mT @ self._basis.T


def _solved(left: Response, right: Response) -> Response:
    return right / left if left.shape[-1] == 1 else np.linalg.inv(left) @ right
