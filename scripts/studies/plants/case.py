"""One plant with its log, its default design and its rival."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from scripts.studies.lab.loops import (
    Trace,
    trace,
)
from scripts.studies.plants.experiment import Designer, logged
from scripts.studies.plants.kinds import make_plant
from scripts.studies.plants.plant import LinearPlant
from scripts.studies.plants.rival import Lqg

USABLE = 0.8  # of the inputs' bounds: the rival is optimal only while it does not saturate
NO_TOLERANCE = {"gain": 1.0, "imbalance": 0.0, "delay": 0.0}


class Case:
    """One kind of plant with its log, from which it makes designs and rivals.

    ``control`` holds settings for the ``[control]`` table of every design. The tolerance is the default, or none.
    """

    def __init__(self, kind: str, seed: int, cache: Path | None = None, tolerant: bool = True, **control: Any) -> None:
        self.seed, self.plant, self.tolerant = seed, make_plant(kind, seed), tolerant
        plant = self.plant
        readings, inputs = logged(plant, seed)
        self._logged_deviation = readings[:, : plant.tracked].std(axis=0)
        columns = [*(inputs + plant.input_level).T, *(readings + plant.output_level).T]
        self._designer = Designer(dict(zip(plant.inputs + plant.outputs, columns, strict=True)), cache, control)

    def design(self, limit: float | None = None, **control: Any) -> msmpc.Design:
        """Design by default, with set-points at the operating point, and ``limit`` above it on the first output."""
        plant = self.plant
        bounds = {"min": plant.input_level - plant.bound, "max": plant.input_level + plant.bound}
        outputs: dict[str, dict[str, float]] = {
            name: {"setpoint": plant.output_level} if i < plant.tracked else {} for i, name in enumerate(plant.outputs)
        }
        if limit is not None:
            outputs["y1"]["max"] = plant.output_level + limit
        inputs = {name: bounds | {"safe": plant.input_level} for name in plant.inputs}
        tables = {"data": {"period": plant.period}, "inputs": inputs, "outputs": outputs}
        return self._designer.design(tables | ({} if self.tolerant else {"tolerance": NO_TOLERANCE}), **control)

    def rival(self, design: msmpc.Design) -> Lqg:
        """Return the true plant's LQG, with the design's weights."""
        weights = [output.weight for output in design.problem.outputs.values()][: self.plant.tracked]
        return Lqg(self.plant, np.array(weights), np.array([u.move_weight for u in design.problem.inputs.values()]))

    @cached_property
    def lqg(self) -> Lqg:
        return self.rival(self.design())

    def step_size(self, lqg: Lqg) -> Vector:
        """Return each set-point's step: the output's standard deviation in the log, or less if the rival would
        saturate.
        """
        plant, tiny = self.plant, 1e-3
        loads, errors = (0 * part for part in plant.noise(plant.settling, 0))
        effort = sum(
            abs(plant.simulate(lqg.law(np.tile(tiny * step, (len(loads), 1))), loads, errors)[1]).max() / tiny
            for step in np.diag(self._logged_deviation)
        )
        return self._logged_deviation * min(1.0, USABLE * plant.bound / effort)

    @cached_property
    def deviation(self) -> float:
        """The standard deviation of the first output while the rival holds it."""
        steps = 20 * self.plant.settling
        law = self.lqg.law(np.zeros((steps, self.plant.tracked)))
        return float(self.plant.simulate(law, *self.plant.noise(steps, [self.seed, 2]))[0][:, 0].std())

    def run(self, design: msmpc.Design, setpoints: Matrix, loads: Matrix, errors: Matrix) -> Trace:
        """Let msmpc join the plant at rest, and follow one row of set-points a step."""
        system = self.plant
        plant = LinearPlant(system, loads, errors, system.input_level, system.output_level)
        aims = dict(zip(system.outputs, (setpoints + system.output_level).T, strict=False))
        return trace(msmpc.Controller(design), plant, len(loads), setpoints=aims)
