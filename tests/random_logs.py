"""Logs of random plants, in random units, with random noise, and with or without feedback."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_are

KINDS = ("lags", "integrator", "double integrator", "oscillator", "unstable", "saddle", "fast")


class RandomLog(NamedTuple):
    description: str
    problem: dict
    log: dict


def _mode(kind, rng):
    """Return the sampled A, B and C of one kind of motion behind a lag, with a step response of about 1."""
    rate = 10 ** rng.uniform(-1.8, -0.6)
    friction, spring = {
        "lags": (rng.uniform(2, 6), 1),
        "integrator": (3, 0),
        "double integrator": (0, 0),
        "oscillator": (10 ** rng.uniform(-2.5, 0), 1),
        "unstable": (3, -1),
        "saddle": (0, -1),
        "fast": (100, 2500),
    }[kind]
    flow = np.zeros((4, 4))
    flow[:2, :3] = rate * np.array([[0, 1, 0], [-spring, -friction, max(spring, 1)]])
    flow[2, 2:] = 10 ** rng.uniform(-0.7, 1) * np.array([-1, 1])
    sampled = expm(flow)[:3]
    return sampled[:, :3], sampled[:, 3:], np.array([[1, rng.choice([0, 0, rng.uniform(-0.5, 0.5)]), 0]])


def _feedback(A, B, C):
    """Return the gains of an LQG controller: its regulator's, and its filter's."""
    P = solve_discrete_are(A, B, C.T @ C, np.eye(B.shape[1]))
    Q = solve_discrete_are(A.T, C.T, B @ B.T, 0.1 * np.eye(len(C)))
    regulator = np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
    return regulator, A @ Q @ C.T @ np.linalg.inv(C @ Q @ C.T + 0.1 * np.eye(len(C)))


def _moves(rng, rows, count):
    holds = rng.choice([1, 2, 4, 8, 16, 32], rows) * rng.choice([1, 1, 4])
    levels = rng.choice([-1, 1], (rows, count)) * rng.uniform(rng.choice([0.5, 1]), 1, (rows, count))
    return np.repeat(levels, holds, axis=0)[:rows]


def random_log(seed, longest=1500):
    """Draw a plant with one or two inputs and outputs, log it, and state a problem for it."""
    rng = np.random.default_rng(seed)
    kinds = rng.choice(KINDS, rng.choice([1, 1, 1, 2])).tolist()
    A, B, C = (block_diag(*parts) for parts in zip(*(_mode(kind, rng) for kind in kinds), strict=True))
    count, rows = len(kinds), int(np.exp(rng.uniform(np.log(60), np.log(longest))))
    B = B @ (np.eye(count) + rng.uniform(-0.4, 0.4, (count, count)))
    closed = bool({"unstable", "saddle"} & set(kinds)) or rng.random() < 0.3
    delay = 0 if closed else int(rng.choice([0, 0, 1, 4, 12]))
    sensor, process = rng.choice([0, 1e-6, 1e-3, 1e-2, 0.1]), rng.choice([0, 0, 1e-3, 0.05])
    grid, dither = rng.choice([0, 0, 0, 0.01]), rng.choice([1, 1, 1, 0.1, 0]) if closed else 1
    regulator, gain = (closed * part for part in _feedback(A, B, C))
    inputs, outputs = dither * _moves(rng, rows, count), np.zeros((rows, count))
    state, estimate = np.zeros((2, len(A)))
    for row in range(rows):
        reading = C @ state + sensor * rng.normal(size=count)
        outputs[row] = np.round(reading / grid) * grid if grid else reading
        inputs[row] -= regulator @ estimate
        estimate = A @ estimate + B @ inputs[row] + gain @ (outputs[row] - C @ estimate)
        state = A @ state + B @ (inputs[row - delay] * (row >= delay) + process * rng.normal(size=count))
    problem, log = {"data": {"period": 10 ** rng.uniform(-3, 3)}, "inputs": {}, "outputs": {}}, {}
    for i in range(count):
        (u_unit, y_unit), (u_at, y_at) = 10 ** rng.uniform(-5, 5, 2), rng.choice([0, 3, 1000], 2)
        log |= {f"u{i}": u_unit * (inputs[:, i] + u_at), f"y{i}": y_unit * (outputs[:, i] + y_at)}
        bounds = {"min": u_at - 2, "max": u_at + 2, "safe": u_at}
        aims = {"setpoint": y_at + 0.3} | ({"max": y_at + 0.4} if rng.random() < 0.6 else {})
        problem["inputs"][f"u{i}"] = {key: u_unit * value for key, value in bounds.items()}
        problem["outputs"][f"y{i}"] = {key: y_unit * value for key, value in aims.items()}
    noises = f"sensor noise {sensor:g}, process noise {process:g}, grid {grid:g}"
    loop = f"feedback with dither {dither:g}" if closed else f"delay {delay}"
    return RandomLog(f"{' and '.join(kinds)}, {rows} rows, {noises}, {loop}", problem, log)
