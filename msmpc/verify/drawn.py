"""Plants that a design's log cannot tell from the identified one, with the log's own noise and disturbances."""

from collections.abc import Iterator, Mapping

import numpy as np

from controller.arrays import Vector
from controller.assess.draws import draw_model, resting_state
from controller.identify.model import Identified
from controller.identify.nonlinear.motion import Motion
from controller.synthesis.design import Design
from msmpc.verify.noise import noise_of

_STREAM = 0x4452
_CHUNK = 5000  # steps of noise that are drawn at once


class DrawnPlants:
    def __init__(self, design: Design) -> None:
        self.design, self.noise = design, noise_of(design.identified, len(design.problem.inputs))

    def draw(self, seed: int, given: Mapping[str, Vector] | None = None) -> "DrawnPlant":
        """``given`` holds each step's value for those disturbances that are not to be drawn."""
        return DrawnPlant(self, np.random.default_rng([_STREAM, seed]), given or {})


class LinearMotion:
    """One draw of a linear model, in the user's units, as ``Motion`` is of a nonlinear one."""

    def __init__(self, identified: Identified, random: np.random.Generator) -> None:
        self._identified, self.drives = identified, identified.drives.centre
        self._model = model = draw_model(identified, random)
        self.state, self._innovation = resting_state(model), np.zeros(len(model.C))

    def read(self, innovation: Vector) -> Vector:
        self._innovation = innovation
        return self._identified.outputs.physical(self._model.C @ self.state + innovation)

    def advance(self, drives: Vector) -> None:
        model, scaled = self._model, self._identified.drives.scaled(drives)
        self.state = model.A @ self.state + model.B @ scaled + model.drift + model.K @ self._innovation


class DrawnPlant:
    """Read ``measured``, then call ``advance``, as with the simulator. It starts at rest in the middle of the log."""

    def __init__(self, source: DrawnPlants, random: np.random.Generator, given: Mapping[str, Vector]) -> None:
        self._problem, self._given, found = source.design.problem, given, source.design.identified
        self.motion = LinearMotion(found, random) if found.nonlinear is None else Motion(found.nonlinear, random)
        self._noise = _rows(source, random)
        self.k = 0
        self.upsets: list[int] = []  # the steps at which one of the log's came
        self.applied = {
            name: float(np.clip(start, signal.min, signal.max))
            for (name, signal), start in zip(self._problem.inputs.items(), self.motion.drives, strict=False)
        }
        self._read()

    def advance(self, inputs: Mapping[str, float]) -> None:
        self.applied = dict(inputs)
        self.motion.advance(np.array([*map(inputs.get, self._problem.inputs), *self._disturbances]))
        self.k += 1
        self._read()

    def _read(self) -> None:
        innovation, drawn, is_upset = next(self._noise)
        self.upsets += [self.k] * is_upset
        names = self._problem.disturbances
        self._disturbances = [
            float(self._given[name][self.k]) if name in self._given else value
            for name, value in zip(names, drawn.tolist(), strict=True)
        ]
        outputs = self.motion.read(innovation)
        self.outputs: dict[str, float] = dict(zip(self._problem.outputs, outputs.tolist(), strict=True))
        self.measured = self.outputs | dict(zip(names, self._disturbances, strict=True))


def _rows(source: DrawnPlants, random: np.random.Generator) -> Iterator[tuple[Vector, Vector, bool]]:
    """Each step's scaled innovations, its disturbances in the user's units, and whether it is an upset."""
    drives, first = source.design.identified.drives, len(source.design.problem.inputs)
    while True:
        innovations, disturbances, upsets = source.noise.draw(_CHUNK, random)
        physical = disturbances * drives.spread[first:] + drives.centre[first:]
        yield from zip(innovations, physical, upsets.tolist(), strict=True)
