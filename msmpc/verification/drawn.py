"""Plants that a design's log cannot tell from the identified one, with the log's own noise and disturbances."""

from collections.abc import Iterator, Mapping

import numpy as np

from controller.arrays import Vector
from controller.assess.plants import model_motion_of, sensor_timings
from controller.identify.integrators import shifted_rest
from controller.synthesis.design import Design
from msmpc.verification.noise import noise_of
from plant_sim.spec import bounds
from protocol.process.slow_sensor import SlowSensors

_STREAM = 0x4452
_CHUNK = 5000  # steps of noise that are drawn at once


class DrawnPlants:
    """A design's uncertainty and noise, from which plants are drawn."""

    def __init__(self, design: Design) -> None:
        self.design, self.noise = design, noise_of(design.identified, len(design.problem.inputs))

    def draw(
        self, seed: int, forecasts: Mapping[str, Vector] | None = None, start: Vector | None = None
    ) -> "DrawnPlant":
        """Draw a plant that rests at the log's mean, or at the scaled outputs ``start``.

        ``forecasts`` holds each step's value for those disturbances that are not to be drawn. The last one stays.
        """
        return DrawnPlant(self, np.random.default_rng([_STREAM, seed]), forecasts or {}, start)


def starting_outputs(design: Design, setpoints: Mapping[str, float]) -> Vector:
    """Return the scaled outputs at which a trial starts: the log's mean, but for those that integrate.

    Their mean is wherever the experiment happened to take them. So they start at their set-points, within their limits.
    """
    found, aims = design.identified, []
    for (name, output), mean in zip(design.problem.outputs.items(), found.outputs.centre, strict=True):
        aim = np.clip(setpoints.get(name, mean), *bounds(output.min, output.max))
        aims.append(aim if name in setpoints or aim != mean else np.nan)
    return shifted_rest(found, len(design.problem.inputs), np.array(aims))


class DrawnPlant:
    """One drawn plant, as a ``Plant``. Its sensors are sound, but as slow and late as the design expects."""

    def __init__(
        self, source: DrawnPlants, random: np.random.Generator, forecasts: Mapping[str, Vector], start: Vector | None
    ) -> None:
        self._problem, self._forecasts, found = source.design.problem, forecasts, source.design.identified
        self.motion = model_motion_of(found, random, start)
        self._noise = _rows(source, random)
        self._sensors = SlowSensors(sensor_timings(source.design))
        self.k = 0
        self.upsets: list[int] = []  # the steps at which one of the log's upsets came
        self.applied = {
            name: float(np.clip(level, signal.min, signal.max))
            for (name, signal), level in zip(self._problem.inputs.items(), self.motion.drives, strict=False)
        }
        self._read()

    def advance(self, inputs: Mapping[str, float]) -> None:
        self.applied = dict(inputs)
        self.motion.advance(np.array([*map(inputs.get, self._problem.inputs), *self._disturbances.values()]))
        self.k += 1
        self._read()

    def _read(self) -> None:
        innovation, drawn, is_upset = next(self._noise)
        if is_upset:
            self.upsets.append(self.k)
        self._disturbances = dict(zip(self._problem.disturbances, drawn, strict=False))
        for name, values in self._forecasts.items():
            self._disturbances[name] = float(values.take(self.k, mode="clip"))
        outputs = self.motion.read(innovation).tolist()
        self.outputs: dict[str, float] = dict(zip(self._problem.outputs, outputs, strict=False))
        self.measured = self._sensors.read(self.outputs | self._disturbances)


def _rows(source: DrawnPlants, random: np.random.Generator) -> Iterator[tuple[Vector, list[float], bool]]:
    """Yield each step's scaled innovations, its disturbances in the user's units, and whether it is an upset."""
    drives, first = source.design.identified.drives, len(source.design.problem.inputs)
    while True:
        innovations, disturbances, upsets = source.noise.draw(_CHUNK, random)
        physical = disturbances * drives.std[first:] + drives.centre[first:]
        yield from zip(innovations, physical.tolist(), upsets.tolist(), strict=True)
