"""Oscillating masses between two walls, whose set-points jump to near their limits."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import msmpc
from controller.arrays import Matrix

PERIOD, DAMPING = 0.5, 0.1  # the masses and the springs are 1
LIMIT, MOST_FORCE, MOVE_WEIGHT = 1.0, 1.0, 0.1  # a tracked position has the weight 1
FORCE_NOISE, SENSOR_NOISE = 0.01, 0.01  # standard deviations; the first acts on every mass
_LOG_ROWS = 3000


@dataclass(frozen=True)
class Masses:
    """A chain in which every position is read and limited, and each force's own mass has a set-point."""

    count: int
    pushed: tuple[int, ...]  # the mass on which each force acts
    horizon: int
    dwell: int  # steps between two jumps

    @property
    def name(self) -> str:
        return f"{2 * self.count} states, {len(self.pushed)} inputs, horizon {self.horizon}"

    @cached_property
    def model(self) -> tuple[Matrix, Matrix]:
        """The state's transition, and the effect of a force on each mass. The positions are the first states."""
        n = self.count
        springs = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
        motion = np.zeros((3 * n, 3 * n))
        motion[:n, n : 2 * n], motion[n : 2 * n] = np.eye(n), np.hstack([springs, DAMPING * springs, np.eye(n)])
        held = expm(PERIOD * motion)[: 2 * n]
        return held[:, : 2 * n], held[:, 2 * n :]

    def noise(self, steps: int, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
        """Return what is added to the state and to the readings at each step."""
        forces, errors = rng.normal(size=(2, steps, self.count))
        return FORCE_NOISE * forces @ self.model[1].T, SENSOR_NOISE * errors

    def setpoints(self, steps: int, rng: np.random.Generator) -> Matrix:
        """Return each step's set-points. They are steady states within 95 % of the limits and 90 % of the forces."""
        A, by_force = self.model
        gains = np.linalg.solve(np.eye(len(A)) - A, by_force[:, self.pushed])[: self.count]
        forces = rng.uniform(-1, 1, (steps // self.dwell + 1, len(self.pushed)))
        used = np.maximum(np.abs(forces @ gains.T).max(1) / (0.95 * LIMIT), np.abs(forces).max(1) / (0.9 * MOST_FORCE))
        aims = (forces / used[:, None]) @ gains[list(self.pushed)].T
        aims[0] = 0
        return aims.repeat(self.dwell, axis=0)[:steps]

    def design(self, cache: Path) -> msmpc.Design:
        """Design from a log of random forces, or load the design that an earlier run left in ``cache``."""
        stored = cache / f"masses-{self.count}-{len(self.pushed)}-{self.horizon}.npz"
        if not stored.exists():
            msmpc.save_design(msmpc.design(self._problem(), self._log()), stored)
        return msmpc.load_design(stored)

    def _problem(self) -> dict:
        force = {"min": -MOST_FORCE, "max": MOST_FORCE, "move_weight": MOVE_WEIGHT}
        limits, tracked = {"min": -LIMIT, "max": LIMIT}, {"setpoint": 0.0, "weight": 1.0}
        return {
            "data": {"period": PERIOD},
            "inputs": {f"f{i}": force for i in self.pushed},
            "outputs": {f"x{i}": limits | (tracked if i in self.pushed else {}) for i in range(self.count)},
            "control": {"horizon": self.horizon},
        }

    def _log(self) -> dict[str, np.ndarray]:
        rng, (A, by_force) = np.random.default_rng(0), self.model
        forces = rng.uniform(-MOST_FORCE, MOST_FORCE, (_LOG_ROWS, len(self.pushed))) / 2
        pushes, readings = self.noise(_LOG_ROWS, rng)
        state = np.zeros(len(A))
        for k in range(_LOG_ROWS):
            readings[k] += state[: self.count]
            state = A @ state + by_force[:, self.pushed] @ forces[k] + pushes[k]
        names = [*(f"f{i}" for i in self.pushed), *(f"x{i}" for i in range(self.count))]
        return dict(zip(names, np.hstack([forces, readings]).T, strict=True))


CASES = (Masses(3, (0, 2), 20, 75), Masses(6, (0, 2, 5), 30, 40))
