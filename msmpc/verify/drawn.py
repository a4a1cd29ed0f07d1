"""Plants that a design's log cannot tell from the identified one, with the log's own noise and disturbances."""

from collections.abc import Iterator, Mapping

import numpy as np

from controller.arrays import Vector
from controller.assess.draws import draw_model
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


class DrawnPlant:
    """Read ``measured``, then call ``advance``, as with the simulator. It starts at rest at the log's mean."""

    def __init__(self, source: DrawnPlants, random: np.random.Generator, given: Mapping[str, Vector]) -> None:
        self._problem, self._identified, self._given = source.design.problem, source.design.identified, given
        self.model = model = draw_model(self._identified, random)
        self._noise = _rows(source, random)
        # Where the model's filter rests at the log's mean. The model alone has no such place if it integrates.
        self._state = np.linalg.lstsq(np.eye(len(model.A)) - model.A + model.K @ model.C, model.drift)[0]
        self.k = 0
        self.applied = {
            name: float(np.clip(centre, signal.min, signal.max))
            for (name, signal), centre in zip(
                self._problem.inputs.items(), self._identified.drives.centre, strict=False
            )
        }
        self._read()

    def advance(self, inputs: Mapping[str, float]) -> None:
        model, self.applied = self.model, dict(inputs)
        drives = self._identified.drives.scaled(np.array([*map(inputs.get, self._problem.inputs), *self._disturbances]))
        self._state = model.A @ self._state + model.B @ drives + model.drift + model.K @ self._innovation
        self.k += 1
        self._read()

    def _read(self) -> None:
        self._innovation, drawn = next(self._noise)
        names = self._problem.disturbances
        self._disturbances = [
            float(self._given[name][self.k]) if name in self._given else value
            for name, value in zip(names, drawn.tolist(), strict=True)
        ]
        outputs = self._identified.outputs.physical(self.model.C @ self._state + self._innovation)
        self.outputs: dict[str, float] = dict(zip(self._problem.outputs, outputs.tolist(), strict=True))
        self.measured = self.outputs | dict(zip(names, self._disturbances, strict=True))


def _rows(source: DrawnPlants, random: np.random.Generator) -> Iterator[tuple[Vector, Vector]]:
    """Each step's scaled innovations, and its disturbances in the user's units."""
    drives, first = source.design.identified.drives, len(source.design.problem.inputs)
    while True:
        innovations, disturbances = source.noise.draw(_CHUNK, random)
        yield from zip(innovations, disturbances * drives.spread[first:] + drives.centre[first:], strict=True)
