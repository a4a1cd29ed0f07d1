"""A linear plant with noise, and a closed loop around it. Signals are deviations from the operating point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from controller.arrays import Matrix, Vector

Law = Callable[[int, Vector], Vector]  # the inputs for step k, from its readings
Channel = tuple[Sequence[float], Sequence[float], int]  # numerator and denominator in s, and steps of dead time


@dataclass(frozen=True)
class Plant:
    """``x[k+1] = A x + B u + G w`` and ``y = C x + v``. ``w`` is a load on each input, behind any dead time."""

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
        """Loads and sensor errors, one row a step."""
        rng = np.random.default_rng(seed)
        loads = self.load_noise * rng.standard_normal((steps, self.G.shape[1]))
        return loads, self.sensor_noise * rng.standard_normal((steps, len(self.C)))

    def simulate(self, law: Law, loads: Matrix, errors: Matrix) -> tuple[Matrix, Matrix]:
        """Readings and inputs from rest. Those after a runaway are infinite."""
        readings, inputs = np.full(errors.shape, np.inf), np.full((len(loads), self.B.shape[1]), np.inf)
        state, pushes = np.zeros(len(self.A)), loads @ self.G.T
        for k, (push, error) in enumerate(zip(pushes, errors, strict=True)):
            reading = self.C @ state + error
            if abs(reading[0]) > 1e7 * self.sensor_noise[0]:
                break
            readings[k], inputs[k] = reading, law(k, reading)
            state = self.A @ state + self.B @ inputs[k] + push
        return readings, inputs


def from_state_space(a: Matrix, b: Matrix, c: Matrix, period: float) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """``(A, B, G, C)`` of a continuous model whose inputs are held for a period."""
    held_a, held_b, *_ = signal.cont2discrete((a, b, c, np.zeros((len(c), b.shape[1]))), period)
    return held_a, held_b, held_b, c


def from_channels(rows: Sequence[Sequence[Channel]], period: float) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """``(A, B, G, C)`` of a matrix of transfer functions, one row an output."""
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
