"""A plant with one input and one output, behind a slow sensor, an on/off or a curved valve, or a measured load."""

from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Vector
from scripts.studies.adapting.plants import ChangingPlant, tables_of
from scripts.studies.plants.experiment import ROWS, random_steps
from scripts.studies.plants.plant import LinearSystem

EQUIPMENT = "slow", "on_off", "measured", "curved", "steep"
_INTERVAL, _AGE = 5, 3  # of the slow sensor, in steps
_CURVES = {"curved": 0.35, "steep": 1.0}  # the log of the valve's slope rises by this for each amplitude of its input


def measured_load(system: LinearSystem, steps: int, seed: int) -> Vector:
    """Return a load that jumps to a random level every settling time."""
    levels = np.random.default_rng([seed, 6]).uniform(-0.3, 0.3, steps // system.settling + 2)
    return np.repeat(system.amplitude * levels, system.settling)[: steps + 1]


class Equipped:
    """A ``ChangingPlant`` as the controller sees it through one kind of ``EQUIPMENT``."""

    def __init__(self, plant: ChangingPlant, kind: str, begin: int = 0) -> None:
        self._plant, self._kind, self._k, self.system = plant, kind, begin, plant.system
        self._load = measured_load(plant.system, plant.steps, plant.seed)
        self._readings = deque([plant.measured["y1"]], maxlen=_AGE + 1)
        self.applied = dict(plant.applied)

    @property
    def measured(self) -> dict[str, float]:
        if self._kind == "slow":
            return {"y1": np.nan if self._k % _INTERVAL else self._readings[0]}
        return self._plant.measured | ({"d": self._load[self._k]} if self._kind == "measured" else {})

    def advance(self, inputs: Mapping[str, float]) -> None:
        level, size = self.system.input_level, self.system.amplitude
        effect = inputs["u1"] - level + self._load[self._k] * (self._kind == "measured")
        if bend := _CURVES.get(self._kind):
            effect = size * np.expm1(bend * effect / size) / bend
        self._plant.advance({"u1": level + effect})
        self._readings.append(self._plant.measured["y1"])
        self.applied, self._k = dict(inputs), self._k + 1


def designed_with(system: LinearSystem, kind: str, seed: int, path: Path) -> Path:
    """Design from an open-loop log through the equipment, unless the file is there already."""
    if path.exists():
        return path
    tables: dict[str, Any] = tables_of(system)
    random, plant = np.random.default_rng([seed, 0]), Equipped(ChangingPlant(system, ROWS, seed + 100), kind)
    moves, level, size = random_steps(random, ROWS, 1, system.settling // 3)[:, 0], system.input_level, system.amplitude
    if kind == "slow":
        tables["outputs"]["y1"] |= {"interval": _INTERVAL * system.period, "age": _AGE * system.period}
    elif kind == "on_off":
        tables["inputs"]["u1"] = {"levels": [level - size, level + size], "safe": level - size}
    elif kind == "measured":
        tables["disturbances"] = {"d": {}}
    else:
        moves = random.uniform(-1, 1, ROWS)[np.cumsum(np.diff(moves, prepend=0) != 0) - 1]
        tables["inputs"]["u1"] |= {"min": level - 2 * size, "max": level + 2 * size}
    rows = []
    for move in moves:
        rows.append(plant.measured | (inputs := {"u1": level + size * move}))
        plant.advance(inputs)
    path.parent.mkdir(parents=True, exist_ok=True)
    msmpc.save_design(msmpc.design(tables, {name: np.array([row[name] for row in rows]) for name in rows[0]}), path)
    return path
