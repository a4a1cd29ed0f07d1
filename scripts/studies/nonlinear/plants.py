"""Nonlinear plants whose truth is known, and logs of them.

The equations take the library of elementary functions as ``m``, so that NumPy runs them and CasADi optimises them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Matrix, Vector
from controller.runtime.closed_loop import closed_loop
from scripts.studies.lab.loops import Rival, VectorPlant, columns

Equations = Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class NonlinearSystem:
    """The system ``dx/dt = flow(x, u + push, m)``, ``y = sensed(x, m) + noise``.

    Both noises are white, with one value a step.
    """

    name: str
    flow: Equations
    sensed: Equations
    period: float
    start: tuple[float, ...]
    rest: tuple[float, ...]  # the inputs at the start
    bounds: tuple[float, float]  # of each input
    tried: tuple[float, float]  # the range of the log's inputs, or of its set-points under ``pi``
    holds: tuple[int, int]  # the shortest and the longest that a level lasts in the log
    noise: float
    push: float
    setpoints: tuple[tuple[float, ...], ...]
    move_weight: float  # beside a weight of 1 on each output
    dwell: int = 100  # steps at each set-point
    pi: tuple[float, float, float] | None = None  # gain, integral time in steps, and dither
    substeps: int = 2

    @property
    def inputs(self) -> list[str]:
        return [f"u{i + 1}" for i in range(len(self.rest))]

    @property
    def outputs(self) -> list[str]:
        return [f"y{i + 1}" for i in range(len(self.setpoints[0]))]

    def advanced(self, x: Any, u: Any, m: Any = np) -> Any:
        """Return the state one period on, by the classical Runge-Kutta method."""
        h = self.period / self.substeps

        def rate(x: Any) -> Any:
            return np.array(self.flow(x, u, m)) if m is np else m.vertcat(*self.flow(x, u, m))

        for _ in range(self.substeps):
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
        return x

    def problem(self, **output: float) -> dict[str, Any]:
        """Return the tables of a problem with no model settings. ``output`` adds keys to the first output."""
        low, high = self.bounds
        outputs = {y: {"setpoint": r, "weight": 1.0} for y, r in zip(self.outputs, self.setpoints[0], strict=True)}
        outputs["y1"] |= output
        inputs = {u: {"min": low, "max": high, "move_weight": self.move_weight} for u in self.inputs}
        return {"data": {"period": self.period}, "inputs": inputs, "outputs": outputs}

    def log(self, rows: int = 3000, seed: int = 0) -> dict[str, Vector]:
        """Log the plant under random levels of the inputs, or of a PI controller's set-point."""
        rng, running = np.random.default_rng([seed, 1]), Running(self, seed + 1000)
        inputs = np.column_stack([_levels(rng, rows, self.tried, self.holds) for _ in self.rest])
        integral, wanted = self.rest[0], running.truth[0]

        def law(k: int, readings: Vector) -> Vector:
            nonlocal integral, wanted
            if not self.pi:
                return inputs[k]
            gain, reset, dither = self.pi
            wanted += np.clip(inputs[k, 0] - wanted, -0.5, 0.5)  # a large step would ignite the reactor
            error = wanted - readings[0]
            integral = np.clip(integral + gain * error / reset, *self.bounds)
            return np.clip([integral + gain * error + dither * rng.uniform(-1, 1)], *self.bounds)

        return columns(closed_loop(Rival(law), running, rows))


class Running(VectorPlant):
    """A nonlinear system as a plant. Two with the same seed meet the same noise."""

    def __init__(self, plant: NonlinearSystem, seed: int = 0) -> None:
        super().__init__(plant.inputs, plant.outputs, plant.rest)
        self.plant, self.state, self._rng = plant, np.array(plant.start), np.random.default_rng([seed, 2])

    @property
    def truth(self) -> Vector:
        return np.array(self.plant.sensed(self.state, np))

    def read(self) -> Vector:
        return self.truth + self.plant.noise * self._rng.standard_normal(len(self.plant.outputs))

    def write(self, inputs: Vector) -> None:
        self.state = self.plant.advanced(self.state, inputs + self.plant.push * self._rng.standard_normal(len(inputs)))


def _levels(rng: np.random.Generator, rows: int, extent: tuple[float, float], holds: tuple[int, int]) -> Matrix:
    return np.repeat(rng.uniform(*extent, rows), rng.integers(holds[0], holds[1] + 1, rows))[:rows]


def _valve(x: Any, u: Any, m: Any) -> list[Any]:
    """An equal-percentage valve of rangeability 40, before two lags."""
    return [(100 * m.exp(math.log(40) * (u[0] / 100 - 1)) - x[0]) / 8, (x[0] - x[1]) / 3]


def _neutraliser(x: Any, u: Any, m: Any) -> list[Any]:
    """The excess of base in a stirred tank, in mmol/l. Acid flows in at 100 units, base at u."""
    return [(u[0] * (2 - x[0]) - 100 * (1 + x[0])) / 2000]


def _titration(x: Any, m: Any) -> list[Any]:
    return [7 + m.log(x[0] / 0.02 + m.sqrt(1 + (x[0] / 0.02) ** 2)) / math.log(10) * 1.5]


def _cone(x: Any, u: Any, m: Any) -> list[Any]:
    """The level in cm of a tank that narrows to its outlet."""
    level = m.fmax(x[0], 1.0)
    return [(4 * u[0] - 50 * m.sqrt(level)) / (np.pi * (2 + 0.25 * level) ** 2)]


def _reactor(x: Any, u: Any, m: Any) -> list[Any]:
    """An exothermic stirred tank, in minutes: concentration and temperature, with the coolant's as the input."""
    rate = 7.2e10 * m.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def _four_tanks(x: Any, u: Any, m: Any) -> list[Any]:
    """Johansson's quadruple tank in its minimum-phase setting."""
    out = [area * m.sqrt(2 * 981 * m.fmax(x[i], 1e-3)) for i, area in enumerate((0.071, 0.057, 0.071, 0.057))]
    return [
        (out[2] - out[0] + 0.7 * 3.33 * u[0]) / 28,
        (out[3] - out[1] + 0.6 * 3.35 * u[1]) / 32,
        (0.4 * 3.35 * u[1] - out[2]) / 28,
        (0.3 * 3.33 * u[0] - out[3]) / 32,
    ]


def _each(*values: float) -> tuple[tuple[float, ...], ...]:
    return tuple((value,) for value in values)


VALVE = NonlinearSystem(
    "valve", _valve, lambda x, m: [x[1]], period=1.0, start=(15.8, 15.8), rest=(50.0,), bounds=(0, 100),
    tried=(0, 100), holds=(5, 40), noise=0.2, push=0.1, setpoints=_each(16, 60, 85, 40, 5, 10, 4, 30), move_weight=0.1,
)  # fmt: skip
PH = NonlinearSystem(
    "pH", _neutraliser, _titration, period=1.0, start=(0.0,), rest=(50.0,), bounds=(20, 80),
    tried=(25, 75), holds=(5, 40), noise=0.02, push=0.05, setpoints=_each(7, 9, 7.5, 5, 6.5, 8.5, 5.5, 7),
    move_weight=0.003,
)  # fmt: skip
CONE = NonlinearSystem(
    "conical tank", _cone, lambda x, m: [x[0]], period=5.0, start=(16.0,), rest=(50.0,), bounds=(10, 100),
    tried=(20, 95), holds=(10, 70), noise=0.1, push=0.2, setpoints=_each(16, 30, 42, 25, 8, 5, 12, 35),
    move_weight=0.02,
)  # fmt: skip
REACTOR = NonlinearSystem(
    "reactor", _reactor, lambda x, m: [x[1]], period=0.03, start=(0.877, 324.5), rest=(300.0,), bounds=(250, 350),
    tried=(320, 355), holds=(30, 90), noise=0.1, push=0.1, setpoints=_each(325, 335, 345, 353, 340, 322, 330, 350),
    move_weight=0.05, pi=(6.0, 30.0, 2.0), substeps=3,
)  # fmt: skip
FOUR_TANKS = NonlinearSystem(
    "quadruple tank", _four_tanks, lambda x, m: [x[0], x[1]], period=5.0, start=(12.26, 12.78, 1.63, 1.41),
    rest=(3.0, 3.0), bounds=(0, 6), tried=(1.0, 4.2), holds=(10, 60), noise=0.05, push=0.02,
    setpoints=((12, 13), (17, 16), (10, 12), (4, 4), (6, 5), (14, 17), (8, 7)), move_weight=0.5, substeps=1,
)  # fmt: skip

PLANTS = {plant.name: plant for plant in (VALVE, PH, CONE, REACTOR, FOUR_TANKS)}
