"""Run rival controllers and plants written in vectors through ``closed_loop``, and collect what happens."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from controller.decision import Decision
from controller.runtime.closed_loop import LoopStep, Plant, closed_loop

Law = Callable[[int, Vector], Iterable[float]]  # the inputs for step k, from its readings


class Runaway(Exception):
    """A plant has left the range in which it is worth simulating."""


class VectorPlant(ABC):
    """A ``Plant`` whose subclass reads and writes vectors, as deviations from the given levels.

    ``readings`` and ``inputs`` keep those deviations for each step. ``rest`` is what the controller is told has acted
    before the first step, with NaN for unknown.
    """

    def __init__(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        rest: float | Sequence[float] = 0.0,
        input_level: float = 0.0,
        output_level: float = 0.0,
    ) -> None:
        self.output_names, self._input_level, self._output_level = outputs, input_level, output_level
        self.applied = dict(zip(inputs, (np.zeros(len(inputs)) + rest + input_level).tolist(), strict=True))
        self.k, self.readings, self.inputs = 0, list[Vector](), list[Vector]()

    @abstractmethod
    def read(self) -> Vector:
        """Take this step's readings, or raise ``Runaway``. It is called once a step."""

    @abstractmethod
    def write(self, inputs: Vector) -> None:
        """Hold the inputs for one period."""

    @cached_property
    def measured(self) -> dict[str, float]:
        self.readings.append(self.read())
        return dict(zip(self.output_names, (self.readings[-1] + self._output_level).tolist(), strict=True))

    def advance(self, inputs: Mapping[str, float]) -> None:
        self.applied = {name: inputs[name] for name in self.applied}
        self.inputs.append(np.array(list(self.applied.values())) - self._input_level)
        self.write(self.inputs[-1])
        self.k += 1
        vars(self).pop("measured", None)


class Rival:
    """A law in the place of a ``Controller``. The law follows set-points of its own; ``seconds`` has its times."""

    def __init__(self, law: Law) -> None:
        self._law, self.setpoints, self.seconds = law, dict[str, float](), list[float]()

    def step(self, measured: Mapping[str, float], applied: Mapping[str, float], *_: Any, **__: Any) -> Decision:
        readings, began = np.array(list(measured.values())), perf_counter()
        inputs = self._law(len(self.seconds), readings)
        self.seconds.append(perf_counter() - began)
        return Decision(dict(zip(applied, map(float, inputs), strict=True)), {}, "optimal", None)


class TimedController(msmpc.Controller):
    """A controller that keeps the time of each step in ``seconds``."""

    def __init__(self, design: msmpc.Design, clock: Callable[[], float] = perf_counter, **options: Any) -> None:
        super().__init__(design, **options)
        self._clock, self.seconds = clock, list[float]()

    def step(self, *arguments: Any, **keywords: Any) -> Decision:
        began = self._clock()
        decision = super().step(*arguments, **keywords)
        self.seconds.append(self._clock() - began)
        return decision


class Trace(NamedTuple):
    """A run with one row a step, in the plant's deviations. The rows after a runaway are infinite."""

    readings: Matrix
    inputs: Matrix
    statuses: list[str]


def trace(controller: msmpc.Controller | Rival | Law, plant: VectorPlant, steps: int, **options: Any) -> Trace:
    """Run ``closed_loop`` with these options, and return its signals."""
    statuses: list[str] = []
    with suppress(Runaway):
        for step in closed_loop(Rival(controller) if callable(controller) else controller, plant, steps, **options):
            statuses.append(step.status)
    lost = (0, steps - len(statuses)), (0, 0)
    return Trace(*(np.pad(rows, lost, constant_values=np.inf) for rows in (plant.readings, plant.inputs)), statuses)


def columns(steps: Iterable[LoopStep]) -> dict[str, Vector]:
    """Return each signal of a run by name: a step's readings, and the inputs that acted after them."""
    rows = [{**step.measured, **step.applied} for step in steps]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def log_of(plant: Plant, inputs: Matrix) -> dict[str, Vector]:
    """Apply one row of inputs a step in open loop, and return the log."""
    return columns(closed_loop(Rival(lambda k, _: inputs[k]), plant, len(inputs)))


def experiment(
    plant: Plant, inputs: Mapping[str, tuple[float, float]], rows: int, seed: int = 0, hold: int = 1
) -> dict[str, Vector]:
    """Log the plant under Gaussian inputs that are held for ``hold`` rows. Each has a mean and a standard deviation."""
    means, deviations = np.transpose(list(inputs.values()))
    levels = means + deviations * np.random.default_rng(seed).normal(size=(rows, len(inputs)))
    return log_of(plant, levels[np.arange(rows) // hold][:, [list(inputs).index(name) for name in plant.applied]])
