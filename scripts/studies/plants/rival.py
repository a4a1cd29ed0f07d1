"""The LQG controller of the true plant, in move form."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from controller.arrays import Matrix, Vector
from scripts.studies.lab.loops import Law
from scripts.studies.plants.plant import LinearSystem


class Lqg:
    """The LQR for ``weights * (y - r)² + move_weights * (u[k] - u[k-1])²``, with the steady Kalman filter."""

    def __init__(self, plant: LinearSystem, weights: Vector, move_weights: Vector) -> None:
        self.plant, self.weights, self.move_weights = plant, weights, move_weights
        (n, m), tracked = plant.B.shape, plant.C[: plant.tracked]
        self._a = np.block([[plant.A, plant.B], [np.zeros((m, n)), np.eye(m)]])
        self._b = np.vstack([plant.B, np.eye(m)])
        cost = linalg.block_diag(tracked.T @ np.diag(weights) @ tracked, np.zeros((m, m)))
        to_go = linalg.solve_discrete_are(self._a, self._b, cost, np.diag(move_weights))
        self._gain = np.linalg.solve(np.diag(move_weights) + self._b.T @ to_go @ self._b, self._b.T @ to_go @ self._a)
        sensor = np.diag(plant.sensor_noise**2)
        prior = linalg.solve_discrete_are(plant.A.T, plant.C.T, plant.load_noise**2 * plant.G @ plant.G.T, sensor)
        self._filter = prior @ plant.C.T @ np.linalg.inv(plant.C @ prior @ plant.C.T + sensor)
        balance = np.block([[plant.A - np.eye(n), plant.B], [tracked, np.zeros((plant.tracked, m))]])
        self._steady = np.linalg.pinv(balance)[:, n:]

    def law(self, setpoints: Matrix, dither: Callable[[int], Vector | float] = lambda _: 0.0) -> Law:
        """Return a law that starts at rest and follows one row of set-points a step, within the inputs' bounds."""
        plant, targets = self.plant, setpoints @ self._steady.T
        state, last = np.zeros(len(plant.A)), np.zeros(plant.B.shape[1])

        def step(k: int, reading: Vector) -> Vector:
            nonlocal state, last
            state = state + self._filter @ (reading - plant.C @ state)
            last = last - self._gain @ (np.concatenate([state, last]) - targets[k])
            inputs = np.clip(last + dither(k), -plant.bound, plant.bound)
            last = inputs - dither(k)
            state = plant.A @ state + plant.B @ inputs
            return inputs

        return step

    def cost(self, readings: Matrix, inputs: Matrix, setpoints: Matrix) -> float:
        """Return a run's mean cost a step, which is infinite after a runaway."""
        if not np.isfinite(inputs).all():
            return np.inf
        errors, moves = readings[:, : self.plant.tracked] - setpoints, np.diff(inputs, axis=0, prepend=inputs[:1])
        return float((errors**2 @ self.weights + moves**2 @ self.move_weights).mean())

    def extra_move(self, steps: int) -> tuple[Matrix, Matrix]:
        """Return how the first output and the inputs respond to one more unit of each input's move at step 0."""
        n, closed = len(self.plant.A), self._a - self._b @ self._gain
        states = [self._b]
        for _ in range(steps - 1):
            states.append(closed @ states[-1])
        after = np.array(states)
        return np.vstack([np.zeros((1, after.shape[2])), self.plant.C[0] @ after[:-1, :n]]), after[:, n:]
