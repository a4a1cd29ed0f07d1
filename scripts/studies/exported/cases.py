"""Plants with their designs. In each, a set-point lies beyond a limit for part of the run, so the limit binds."""

import random
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.exported.loops import Plant
from scripts.studies.nonlinear.plants import VALVE, Running
from scripts.studies.plants.case import Case as LinearCase
from scripts.studies.plants.kinds import make_plant

EXAMPLES = Path(__file__).parents[3] / "examples"
_DWELL = 300


@dataclass(frozen=True)
class Case:
    design: Callable[[], msmpc.Design]
    plant: Callable[[int], Plant]  # from a seed
    aims: list[list[float]]  # taken in turn; NaN keeps the design's

    def setpoints(self, steps: int) -> Matrix:
        return np.array(self.aims)[np.arange(steps) // _DWELL % len(self.aims)]


class _Heaters:
    def __init__(self, seed: int) -> None:
        import tclab

        random.seed(seed)
        self._lab, self._time = tclab.TCLabModel(synced=False), 0.0
        self._lab.tlast = 0.0
        self.measured = {"T1": self._lab.T1, "T2": self._lab.T2}

    def advance(self, inputs: dict[str, float]) -> None:
        self._lab.Q1(inputs["Q1"])
        self._lab.Q2(inputs["Q2"])
        self._time += 10.0
        self._lab.update(self._time)
        self.measured = {"T1": self._lab.T1, "T2": self._lab.T2}


class _CartPole:
    def __init__(self, seed: int) -> None:
        self._plant, self._random = make_plant("cart_pole", 0), np.random.default_rng(seed)
        self._state = np.zeros(len(self._plant.A))
        self.advance({"u1": 0.0})

    def advance(self, inputs: dict[str, float]) -> None:
        plant, noise = self._plant, self._random.standard_normal(3)
        self._state = plant.A @ self._state + plant.B[:, 0] * inputs["u1"] + plant.G[:, 0] * plant.load_noise * noise[0]
        readings = plant.C @ self._state + plant.sensor_noise * noise[1:]
        self.measured = dict(zip(plant.outputs, readings.tolist(), strict=True))


class _Valve:
    def __init__(self, seed: int) -> None:
        self._running = Running(VALVE, seed)
        self.measured = {"y1": float(self._running.read()[0])}

    def advance(self, inputs: dict[str, float]) -> None:
        self._running.write(np.array([inputs["u1"]]))
        self.measured = {"y1": float(self._running.read()[0])}


def _chain(seed: int) -> Plant:
    return Simulator(PlantSpec(), seed)


def _example_design(
    name: str, plant: Plant, levels: Callable[[int], Vector], rows: int, **control: Any
) -> msmpc.Design:
    """From an example's problem file, and a log in which row k has the inputs ``levels(k)``."""
    tables, lines = tomllib.loads((EXAMPLES / name).read_text(encoding="utf-8")), []
    tables |= {"data": {"period": tables["data"]["period"]}, "control": tables["control"] | control}
    for k in range(rows):
        inputs = dict(zip(tables["inputs"], levels(k).tolist(), strict=True))
        lines.append(dict(plant.measured) | inputs)
        plant.advance(inputs)
    return msmpc.design(tables, {name: np.array([line[name] for line in lines]) for name in lines[0]})


def _chain_design(promise: str) -> msmpc.Design:
    forces = np.random.default_rng(0).normal(0, 2, (1000, 1))
    return _example_design("chain.toml", _chain(0), forces.__getitem__, len(forces), promise=promise)


def _heaters_design() -> msmpc.Design:
    powers = np.random.default_rng(0).uniform(0, 100, (60, 2)).repeat(10, axis=0)
    return _example_design("tclab/problem.toml", _Heaters(0), powers.__getitem__, len(powers))


CASES = {
    "chain": Case(lambda: _chain_design("loop"), _chain, [[np.nan] * 3]),
    "chain-plan": Case(lambda: _chain_design("plan"), _chain, [[np.nan] * 3]),
    "tclab": Case(_heaters_design, _Heaters, [[45, 35], [65, 50], [65, 50]]),
    "cart-pole": Case(
        lambda: LinearCase("cart_pole", 0).design(limit=0.05), _CartPole, [[0, np.nan], [0.1, np.nan], [0.1, np.nan]]
    ),
    "valve": Case(lambda: msmpc.design(VALVE.problem(max=70.0), VALVE.log()), _Valve, [[16], [80], [80], [5], [80]]),
}
