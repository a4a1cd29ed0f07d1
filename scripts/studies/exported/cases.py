"""Plants with their designs. In each, a set-point lies beyond a limit for part of the run, so the limit binds."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from controller.runtime.closed_loop import Plant
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.lab.heaters import Heaters
from scripts.studies.lab.loops import VectorPlant, log_of
from scripts.studies.nonlinear.plants import VALVE, Running
from scripts.studies.plants.case import Case
from scripts.studies.plants.kinds import make_plant

EXAMPLES = Path(__file__).parents[3] / "examples"
_DWELL = 300  # steps at each set-point


@dataclass(frozen=True)
class ExportCase:
    """A design, its plant, and the set-points to go through."""

    design: Callable[[], msmpc.Design]
    plant: Callable[[int], Plant]  # from a seed
    aims: list[list[float]]  # taken in turn; NaN keeps the design's

    def setpoints(self, steps: int) -> Matrix:
        """Return one row of set-points a step."""
        return np.array(self.aims)[np.arange(steps) // _DWELL % len(self.aims)]


class CartPole(VectorPlant):
    """The benchmark's cart and pole, one period after rest."""

    def __init__(self, seed: int) -> None:
        self._system, self._rng = make_plant("cart_pole", 0), np.random.default_rng(seed)
        super().__init__(self._system.inputs, self._system.outputs)
        self._state = np.zeros(len(self._system.A))
        self.write(np.zeros(1))

    def read(self) -> Vector:
        return self._system.C @ self._state + self._system.sensor_noise * self._rng.standard_normal(2)

    def write(self, inputs: Vector) -> None:
        system = self._system
        push = system.G[:, 0] * system.load_noise * self._rng.standard_normal()
        self._state = system.A @ self._state + system.B @ inputs + push


def _chain(seed: int) -> Plant:
    return Simulator(PlantSpec(), seed)


def _example_design(name: str, plant: Plant, inputs: Matrix, **control: Any) -> msmpc.Design:
    """Design from an example's problem file, and a log of the plant under these inputs."""
    tables = tomllib.loads((EXAMPLES / name).read_text(encoding="utf-8"))
    tables |= {"data": {"period": tables["data"]["period"]}, "control": tables["control"] | control}
    return msmpc.design(tables, log_of(plant, inputs))


def _chain_design(promise: str) -> msmpc.Design:
    return _example_design("chain.toml", _chain(0), np.random.default_rng(0).normal(0, 2, (1000, 1)), promise=promise)


def _heaters_design() -> msmpc.Design:
    powers = np.random.default_rng(0).uniform(0, 100, (60, 2)).repeat(10, axis=0)
    return _example_design("tclab/problem.toml", Heaters(10.0), powers)


CASES = {
    "chain": ExportCase(lambda: _chain_design("loop"), _chain, [[np.nan] * 3]),
    "chain-plan": ExportCase(lambda: _chain_design("plan"), _chain, [[np.nan] * 3]),
    "tclab": ExportCase(_heaters_design, partial(Heaters, 10.0), [[45, 35], [65, 50], [65, 50]]),
    "cart-pole": ExportCase(
        lambda: Case("cart_pole", 0).design(limit=0.05), CartPole, [[0, np.nan], [0.1, np.nan], [0.1, np.nan]]
    ),
    "valve": ExportCase(
        lambda: msmpc.design(VALVE.problem(max=70.0), VALVE.log()),
        partial(Running, VALVE),
        [[16], [80], [80], [5], [80]],
    ),
}
