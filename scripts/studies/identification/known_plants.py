"""Plants whose truth is known, and logs of them. They share no mathematics with the identification."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, expm

from controller.arrays import Matrix, Vector, spectral_radius
from controller.data.log import Log


def as_log(drives: ArrayLike, outputs: ArrayLike, disturbances: int = 0) -> Log:
    """Return a log with a period of 1. The last ``disturbances`` columns of ``drives`` are measured, not chosen."""
    drives, outputs = _columns(drives), _columns(outputs)
    counts = {"u": drives.shape[1] - disturbances, "d": disturbances, "y": outputs.shape[1]}
    names = [tuple(f"{letter}{i + 1}" for i in range(count)) for letter, count in counts.items()]
    return Log(1.0, drives, outputs, *names)


def _columns(values: ArrayLike) -> Matrix:
    array = np.array(values, dtype=float)
    return array.reshape(len(array), -1)


@dataclass(frozen=True)
class Plant:
    """The system ``x+ = A x + B u + process * w``, ``y = C x + sensor * v``, with w and v of unit variance."""

    A: Matrix
    B: Matrix
    C: Matrix
    process: Vector | float
    sensor: float

    def log(self, drives: ArrayLike, seed: int = 0, feedback: ArrayLike | None = None, disturbances: int = 0) -> Log:
        """Simulate from rest and return the log. With ``feedback``, the input is ``drives[t] - feedback @ y[t]``."""
        rng, drives = np.random.default_rng([seed, 1]), _columns(drives)
        pushes = self.process * rng.standard_normal((len(drives), len(self.A)))
        outputs, x = self.sensor * rng.standard_normal((len(drives), len(self.C))), np.zeros(len(self.A))
        for t in range(len(drives)):
            outputs[t] += self.C @ x
            if feedback is not None:
                drives[t] -= feedback @ outputs[t]
            x = self.A @ x + self.B @ drives[t] + pushes[t]
        return as_log(drives, outputs, disturbances)

    def impulses(self, steps: int) -> Matrix:
        """Return the impulse responses, of shape (steps, outputs, drives)."""
        return np.array([self.C @ np.linalg.matrix_power(self.A, k) @ self.B for k in range(steps)])

    def steps(self, steps: int) -> Matrix:
        """Return the step responses, of the same shape."""
        return np.cumsum(self.impulses(steps), axis=0)


def chain(damping: float = 2.0, period: float = 0.5, process: float = 1e-3, sensor: float = 1e-3) -> Plant:
    """Return three unit masses from a wall, pushed at the free end. The noise levels are variances."""
    links = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    flow = np.zeros((7, 7))
    flow[:3, 3:6], flow[3:6, :3], flow[3:6, 3:6], flow[5, 6] = np.eye(3), -10 * links, -damping * links, 1.0
    step = expm(period * flow)
    return Plant(step[:6, :6], step[:6, 6:], np.eye(3, 6), np.sqrt(process) * np.repeat([0, 1], 3), np.sqrt(sensor))


def light_chain() -> Plant:
    """Return a lightly damped chain, whose errors' moving average is not invertible."""
    return chain(damping=0.2, period=0.1, process=1e-2, sensor=1e-4)


def lag(pole: float = 0.9, delay: int = 0, process: float = 0.01, sensor: float = 0.05) -> Plant:
    """Return a first-order lag of unit gain behind a dead time; with a pole of 1, an integrator of rate 0.1."""
    A = np.eye(delay + 1, k=1)
    A[0, 0] = pole
    B = np.eye(delay + 1)[:, -1:] * ((1 - pole) or 0.1)
    return Plant(A, B, np.eye(1, delay + 1), process * np.eye(delay + 1)[0], sensor)


def side_by_side(*plants: Plant) -> Plant:
    """Join plants that do not affect each other. They share the first one's sensor noise."""
    process = np.concatenate([np.broadcast_to(plant.process, len(plant.A)) for plant in plants])
    A, B, C = (block_diag(*(getattr(plant, name) for plant in plants)) for name in "ABC")
    return Plant(A, B, C, process, plants[0].sensor)


def random_plant(order: int, inputs: int, outputs: int, seed: int = 0) -> Plant:
    rng = np.random.default_rng([seed, 2])
    A = rng.standard_normal((order, order))
    A *= 0.9 / spectral_radius(A)
    B, C = rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    return Plant(A, B / np.sqrt(inputs), C / np.sqrt(order), process=0.05, sensor=0.1)


def white(rows: int, inputs: int = 1, seed: int = 0) -> Matrix:
    return np.random.default_rng([seed, 3]).standard_normal((rows, inputs))


def held(rows: int, hold: int, inputs: int = 1, seed: int = 0) -> Matrix:
    """Draw levels between -1 and 1, each held for ``hold`` rows."""
    levels = np.random.default_rng([seed, 4]).uniform(-1, 1, (-(-rows // hold), inputs))
    return np.repeat(levels, hold, axis=0)[:rows]
