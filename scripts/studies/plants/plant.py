"""A linear plant with noise, and a closed loop around it. Signals are deviations from the operating point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from controller.arrays import Matrix, Vector
from scripts.studies.lab.loops import Law, Runaway, VectorPlant, trace

Channel = tuple[Sequence[float], Sequence[float], int]  # numerator and denominator in s, and steps of dead time


@dataclass(frozen=True)
class LinearSystem:
    """The system ``x[k+1] = A x + B u + G w``, ``y = C x + v``. ``w`` is a load on each input, behind any dead time."""

    A: Matrix
    B: Matrix
    G: Matrix
    C: Matrix
    period: float
    load_noise: float  # standard deviation of w
    sensor_noise: Vector  # of v
    amplitude: float  # of the experiment's inputs
    bound: float  # the inputs can go this far either way
    settling: int  # steps that a loop may take to settle
    dead_time: int = 0  # the longest, in steps
    tracked: int = 1  # the first so many outputs have a set-point
    input_level: float = 0.0  # the operating point, which the controller sees added to every signal
    output_level: float = 0.0

    @property
    def inputs(self) -> list[str]:
        return [f"u{j + 1}" for j in range(self.B.shape[1])]

    @property
    def outputs(self) -> list[str]:
        return [f"y{i + 1}" for i in range(len(self.C))]

    def noise(self, steps: int, seed: int | Sequence[int]) -> tuple[Matrix, Matrix]:
        """Draw the loads and the sensor errors, one row a step."""
        rng = np.random.default_rng(seed)
        loads = self.load_noise * rng.standard_normal((steps, self.G.shape[1]))
        return loads, self.sensor_noise * rng.standard_normal((steps, len(self.C)))

    def simulate(self, law: Law, loads: Matrix, errors: Matrix) -> tuple[Matrix, Matrix]:
        """Run a law that works in deviations from rest, and return the readings and the inputs."""
        return trace(law, LinearPlant(self, loads, errors), len(loads))[:2]


class LinearPlant(VectorPlant):
    """A system that starts at rest and meets one row of loads and of sensor errors a step."""

    def __init__(self, system: LinearSystem, loads: Matrix, errors: Matrix, *levels: float) -> None:
        super().__init__(system.inputs, system.outputs, 0.0, *levels)
        self._system, self._state = system, np.zeros(len(system.A))
        self._pushes, self._errors = iter(loads @ system.G.T), iter(errors)

    def read(self) -> Vector:
        readings = self._system.C @ self._state + next(self._errors)
        if abs(readings[0]) > 1e7 * self._system.sensor_noise[0]:
            raise Runaway
        return readings

    def write(self, inputs: Vector) -> None:
        self._state = self._system.A @ self._state + self._system.B @ inputs + next(self._pushes)


def from_state_space(a: Matrix, b: Matrix, c: Matrix, period: float) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return ``(A, B, G, C)`` of a continuous model whose inputs are held for a period."""
    sampled_a, sampled_b, *_ = signal.cont2discrete((a, b, c, np.zeros((len(c), b.shape[1]))), period)
    return sampled_a, sampled_b, sampled_b, c


def from_channels(rows: Sequence[Sequence[Channel]], period: float) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return ``(A, B, G, C)`` of a matrix of transfer functions, with one row for each output."""
    parts = [
        (i, j, delay, from_state_space(*signal.tf2ss(numerator, denominator)[:3], period))
        for i, row in enumerate(rows)
        for j, (numerator, denominator, delay) in enumerate(row)
    ]
    a = linalg.block_diag(*(linalg.block_diag(core[0], np.eye(delay, k=1)) for *_, delay, core in parts))
    b, g, c = np.zeros((len(a), len(rows[0]))), np.zeros((len(a), len(rows[0]))), np.zeros((len(rows), len(a)))
    start = 0
    for i, j, delay, (core_a, core_b, _, core_c) in parts:
        end = start + len(core_a)
        g[start:end, j], c[i, start:end] = core_b[:, 0], core_c[0]
        if delay:
            a[start:end, end], b[end + delay - 1, j] = core_b[:, 0], 1.0
        else:
            b[start:end, j] = core_b[:, 0]
        start = end + delay
    return a, b, g, c
