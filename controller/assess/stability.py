"""A linear controller around a model: its poles, margins and step responses. Signals are scaled."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import schur

from controller.arrays import Matrix, Vector
from controller.identify.model import Model
from controller.synthesis.frequency import resolvent
from controller.synthesis.linear import LinearLoop

_LOWEST = 1e-5  # rad a step
_FREQUENCIES = 600  # spaced evenly, and as many by ratio
_DOUBLINGS = 16  # the steady state is that after 2^16 steps, which a pole at 1 allows too


@dataclass(frozen=True)
class Margins:
    """The stability margins of one input, with the other loops closed. The controller is not told of the change."""

    least_gain: float  # the factors on the plant's gain between which the loop is stable
    most_gain: float
    delay: float  # in steps, of added dead time
    peak_sensitivity: float  # the most that feedback amplifies a load on this input


@dataclass(frozen=True)
class Sensitivities:
    """Each input's response M to a load on itself. Its sensitivity is ``1 + M``, and the complementary one ``-M``."""

    frequencies: Vector  # in radians a step
    responses: np.ndarray  # (inputs, frequencies)

    def margins(self) -> list[Margins]:
        """Return each input's margins. A factor g on the plant puts a pole on the unit circle where ``g = 1 + 1/M``.

        That g is real for a change of gain, and ``exp(-j ω d)`` for a delay d.
        """
        return [_margins(self.frequencies, response) for response in self.responses]


@dataclass(frozen=True)
class ClosedLoop:
    """``x+ = A x + B w`` and ``[y, u] = C x + D w``, where ``w`` is each set-point, then a load on each input."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    outputs: int

    @staticmethod
    def of(controller: LinearLoop, plant: Model) -> "ClosedLoop":
        (outputs, order), (inputs, states) = plant.C.shape, controller.C.shape
        s, x, r, load = np.split(np.eye(order + states + outputs + inputs), np.cumsum([order, states, outputs]))
        read = np.vstack([plant.C @ s, r])
        u = controller.C @ x + controller.D @ read
        following = np.vstack([plant.A @ s + plant.B[:, :inputs] @ (u + load), controller.A @ x + controller.B @ read])
        (A, B), (C, D) = (np.hsplit(rows, [order + states]) for rows in (following, np.vstack([plant.C @ s, u])))
        return ClosedLoop(A, B, C, D, outputs)

    def step_responses(self, steps: int) -> Matrix:
        """Return (steps, y and u, w), from the step at which each entry of ``w`` goes to 1."""
        state, responses = np.zeros_like(self.B), np.empty((steps, *self.D.shape))
        for response in responses:
            response[:] = self.C @ state + self.D
            state = self.A @ state + self.B
        return responses

    def steady_gain(self) -> Matrix:
        state, power = self.B, self.A
        for _ in range(_DOUBLINGS):
            state, power = state + power @ state, power @ power
        return self.C @ state + self.D

    def sensitivities(self) -> Sensitivities:
        """Return each input's response to a load on itself. The loop must be stable."""
        triangle, basis = schur(self.A, output="complex")
        angles = np.abs(np.angle(triangle.diagonal()))
        grids = np.geomspace(_LOWEST, np.pi, _FREQUENCIES), np.linspace(0, np.pi, _FREQUENCIES), angles
        frequencies = np.unique(np.concatenate(grids).clip(_LOWEST, np.pi))
        columns, rows = basis.conj().T @ self.B[:, self.outputs :], self.C[self.outputs :] @ basis
        responses = [
            resolvent(triangle, column[:, None], np.exp(1j * frequencies))[..., 0] @ row
            for row, column in zip(rows, columns.T, strict=True)
        ]
        return Sensitivities(frequencies, np.array(responses))


def _margins(frequencies: Vector, response: np.ndarray) -> Margins:
    ends = [end.real for end in response[[0, -1]] if abs(end.imag) <= 0.01 * abs(end)]
    real = np.append(_at_zeros(response.imag, response.real), ends)
    gains = 1 + 1 / real[np.abs(real) > 1e-12]
    # |1 + 1 / M| = 1 where the real part of M is -1/2.
    crossing, crossovers = (_at_zeros(response.real + 0.5, values) for values in (response, frequencies))
    delays = -np.angle(1 + 1 / crossing) % (2 * np.pi) / crossovers
    least, most = gains.max(where=gains < 1, initial=0.0), gains.min(where=gains > 1, initial=np.inf)
    delay, peak = delays.min(initial=np.inf), np.abs(1 + response).max()
    return Margins(float(least) if least > 1e-3 else 0.0, float(most), float(delay), float(peak))


def _at_zeros(function: Vector, values: np.ndarray) -> np.ndarray:
    """Return ``values`` interpolated to where ``function`` changes its sign."""
    before = np.flatnonzero(np.sign(function[:-1]) != np.sign(function[1:]))
    share = function[before] / (function[before] - function[before + 1])
    return values[before] + share * (values[before + 1] - values[before])
