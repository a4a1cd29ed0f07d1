"""Plants whose truth is known, and logs of them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, expm

from controller.data.log import Log


def as_log(drives, outputs, disturbances=0):
    drives, outputs = (np.asarray(v, dtype=float).reshape(len(v), -1) for v in (drives, outputs))
    inputs = drives.shape[1] - disturbances
    names = [
        tuple(f"{letter}{i + 1}" for i in range(count))
        for letter, count in (("u", inputs), ("d", disturbances), ("y", outputs.shape[1]))
    ]
    return Log(1.0, drives, outputs, *names)


@dataclass(frozen=True)
class Plant:
    """``x+ = A x + B u + process * w`` and ``y = C x + sensor * v``, with w and v of unit variance."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    process: np.ndarray | float
    sensor: float

    def log(self, drives, seed=0, feedback=None, disturbances=0):
        """With ``feedback``, the input is ``drives[t] - feedback @ y[t]``."""
        rng = np.random.default_rng([seed, 1])
        drives = np.array(drives, dtype=float).reshape(len(drives), -1)
        pushes = self.process * rng.standard_normal((len(drives), len(self.A)))
        outputs, x = self.sensor * rng.standard_normal((len(drives), len(self.C))), np.zeros(len(self.A))
        for t in range(len(drives)):
            outputs[t] += self.C @ x
            if feedback is not None:
                drives[t] -= feedback @ outputs[t]
            x = self.A @ x + self.B @ drives[t] + pushes[t]
        return as_log(drives, outputs, disturbances)

    def impulses(self, steps):
        return np.array([self.C @ np.linalg.matrix_power(self.A, k) @ self.B for k in range(steps)])

    def steps(self, steps):
        return np.cumsum(self.impulses(steps), axis=0)


def chain(damping=2.0, period=0.5, process=1e-3, sensor=1e-3):
    """Three unit masses from a wall, pushed at the free end. The noise levels are variances."""
    links = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    flow = np.zeros((7, 7))
    flow[:3, 3:6], flow[3:6, :3], flow[3:6, 3:6], flow[5, 6] = np.eye(3), -10 * links, -damping * links, 1.0
    step = expm(period * flow)
    return Plant(step[:6, :6], step[:6, 6:], np.eye(3, 6), np.sqrt(process) * np.repeat([0, 1], 3), np.sqrt(sensor))


def light_chain():
    return chain(damping=0.2, period=0.1, process=1e-2, sensor=1e-4)


def lag(pole=0.9, delay=0, process=0.01, sensor=0.05):
    """A first-order lag of unit gain behind a dead time; with a pole of 1, an integrator of rate 0.1."""
    A = np.eye(delay + 1, k=1)
    A[0, :2] = [pole, 1.0][: delay + 1]
    B = np.eye(delay + 1)[:, -1:] * ((1 - pole) or 0.1)
    return Plant(A, B, np.eye(1, delay + 1), process * np.eye(delay + 1)[0], sensor)


def side_by_side(*plants):
    """Plants that do not touch. They share the first one's sensor noise."""
    process = np.concatenate([np.broadcast_to(plant.process, len(plant.A)) for plant in plants])
    A, B, C = (block_diag(*(getattr(plant, name) for plant in plants)) for name in "ABC")
    return Plant(A, B, C, process, plants[0].sensor)


def random_plant(order, inputs, outputs, seed=0, process=0.05, sensor=0.1):
    rng = np.random.default_rng([seed, 2])
    A = rng.standard_normal((order, order))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    return Plant(A, B / np.sqrt(inputs), C / np.sqrt(order), process, sensor)


def white(rows, inputs=1, seed=0):
    return np.random.default_rng([seed, 3]).standard_normal((rows, inputs))


def held(rows, hold, inputs=1, seed=0):
    """Random levels between -1 and 1, each held for ``hold`` rows."""
    levels = np.random.default_rng([seed, 4]).uniform(-1, 1, (-(-rows // hold), inputs))
    return np.repeat(levels, hold, axis=0)[:rows]
