"""One logged experiment on a plant, and the designs that msmpc makes from it."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector, spectral_radius
from controller.synthesis.design import assemble
from msmpc.designing import as_problem
from scripts.studies.plants.plant import LinearSystem
from scripts.studies.plants.rival import Lqg

ROWS = 2000


def random_steps(rng: np.random.Generator, rows: int, columns: int, longest: int) -> Matrix:
    """Draw signals that change between -1 and 1 after 1 to ``longest`` steps."""
    holds = rng.integers(1, longest + 1, (columns, rows))
    return np.array([np.repeat((-1.0) ** np.arange(rows), hold)[:rows] * rng.choice([-1, 1]) for hold in holds]).T


def logged(plant: LinearSystem, seed: int) -> tuple[Matrix, Matrix]:
    """Return an experiment's readings and inputs.

    A plant that cannot be left alone is logged under a gentle LQG, with steps and dither.
    """
    rng, inputs = np.random.default_rng([seed, 0]), len(plant.inputs)
    noise = plant.noise(ROWS, [seed, 1])
    if spectral_radius(plant.A) < 1 - 1e-6:
        steps = plant.amplitude * random_steps(rng, ROWS, inputs, plant.settling // 3)
        return plant.simulate(lambda k, _: steps[k], *noise)
    size = 100 * plant.sensor_noise[: plant.tracked]
    setpoints = size * random_steps(rng, ROWS, plant.tracked, plant.settling)
    dither = 0.5 * plant.amplitude * random_steps(rng, ROWS, inputs, 6)
    keeper = Lqg(plant, size**-2, np.full(inputs, 25 / plant.amplitude**2))
    return plant.simulate(keeper.law(setpoints, dither.__getitem__), *noise)


class Designer:
    """A maker of designs from one log.

    It identifies once for each horizon, and not at all if ``cache`` has the result.
    """

    def __init__(self, log: dict[str, Vector], cache: Path | None, control: dict[str, Any]) -> None:
        self._log, self._cache, self._control = log, cache, control
        self._made: dict[int | None, msmpc.Design] = {}

    def design(self, tables: dict[str, Any], **control: Any) -> msmpc.Design:
        problem = as_problem(tables | {"control": self._control | control})
        horizon = problem.control.horizon
        if horizon not in self._made:
            self._made[horizon] = self._identified(problem)
        return assemble(problem, self._made[horizon].identified)

    def _identified(self, problem: msmpc.Problem) -> msmpc.Design:
        if self._cache is None:
            return msmpc.design(problem, self._log)
        digest = hashlib.sha256(np.array(list(self._log.values())).round(8).tobytes()).hexdigest()[:16]
        path = self._cache / f"{digest}-{problem.control.horizon or 'default'}.npz"
        if not path.exists():
            self._cache.mkdir(parents=True, exist_ok=True)
            msmpc.save_design(msmpc.design(problem, self._log), path)
        return msmpc.load_design(path)
