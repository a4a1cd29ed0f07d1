"""The user's own simulator as the plant's body, so that the faults act on it as on any other."""

import weakref
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import isnan, nan, sqrt
from typing import Protocol

import numpy as np

from plant_sim.body import LARGEST_STATE, Diverged, amplified
from plant_sim.motion import Array, Pieces, mean_drives
from plant_sim.spec import Fault, PlantInput, PlantSpec

SEEDS = 2**31  # any generator takes a seed below this
LONGEST_NAN = 50  # steps; a shorter run is taken for a gap in the readings


@dataclass(frozen=True)
class Outline:
    """The signals and the period that a simulator declares, under its own names."""

    inputs: dict[str, PlantInput]  # with their limits and safe values
    start: dict[str, float]  # of those inputs that have one
    outputs: list[str]
    readable: Collection[str]  # the outputs, and whatever else can be read on request
    period: float | None
    fixed_period: bool  # otherwise ``period`` is only the default
    internal_step: float | None = None  # it advances only by multiples of this
    usual_step: float | None = None  # it cannot vary its step, and was exported for this one


class ExternalModel(Protocol):
    """One run of a simulator."""

    def outline(self) -> Outline: ...

    def read(self) -> Mapping[str, float | None]:
        """Return the readings. None, or a name that is left out, is no reading."""

    def write(self, inputs: dict[str, float]) -> None:
        """Hold the inputs for one period."""

    def close(self) -> None: ...


class SimulatorSource(Protocol):
    """The user's simulator, from which runs can be started."""

    def open(self, seed: int, period: float, outputs: Collection[str]) -> ExternalModel:
        """Start a run. An FMU needs to be told the period and the variables to read."""


class ExternalPlant(PlantSpec, frozen=True, kw_only=True):
    """A plant file with a [simulator], completed by the simulator's outline."""

    source: SimulatorSource
    start: dict[str, float]  # of the inputs and disturbances

    @property
    def initial(self) -> dict[str, float]:
        return self.start


class ExternalBody:
    """A simulator in the place of ``Body``. An output with no reading keeps its last value, and is in ``unread``."""

    def __init__(self, spec: ExternalPlant, seed: int, noise_seed: np.random.SeedSequence) -> None:
        assert spec.simulator is not None
        variables = spec.simulator.names
        self._outputs = {name: variables.get(name, name) for name in spec.outputs}
        self._drives = [variables.get(name, name) for name in (*spec.inputs, *spec.disturbances)]
        self._deviations = np.array([sqrt(spec.simulator.sensor_noise.get(name, 0.0)) for name in spec.outputs])
        self._random = np.random.default_rng(noise_seed)
        self._model = spec.source.open(seed % SEEDS, spec.period, list(self._outputs.values()))
        weakref.finalize(self, self._model.close)
        self._values = dict.fromkeys(spec.outputs, nan)
        self._nans: Counter[str] = Counter()
        self.unread: list[str] = []

    def observe(self, faults: Sequence[Fault]) -> Array:
        readings, self.unread = self._model.read(), []
        for name, variable in self._outputs.items():
            value = readings.get(variable)
            self._nans[name] = self._nans[name] + 1 if value is not None and isnan(value) else 0
            if self._nans[name] > LONGEST_NAN:
                raise Diverged(
                    f"the simulator has given NaN for {name} for {LONGEST_NAN} steps, so it is taken to have run away. "
                    "If that stands for no reading, give None."
                )
            if value is None or isnan(value):
                self.unread.append(name)
            elif abs(value) > LARGEST_STATE:
                raise Diverged(f"the simulator has run away: {name} is {value:g}. Check its inputs and their limits.")
            else:
                self._values[name] = value
        noise = self._deviations * self._random.standard_normal(len(self._values))
        return np.array(list(self._values.values())) + amplified(noise, "sensor", faults)

    def advance(self, pieces: Pieces, faults: Sequence[Fault]) -> None:
        self._model.write(dict(zip(self._drives, mean_drives(pieces).tolist(), strict=True)))
