"""The user's own simulator as the plant's body, so that the faults act on it as on any other."""

import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from math import isnan, nan, sqrt
from typing import Protocol

import numpy as np

from plant_sim.body import LARGEST_STATE, Diverged
from plant_sim.motion import Array, Pieces
from plant_sim.spec import Fault, Noise, PlantSpec

SEEDS = 2**31  # any generator takes a seed below this
LONGEST_NAN = 50  # steps; a shorter run is taken for a gap in the readings


class ExternalModel(Protocol):
    """One run of a simulator."""

    def read(self) -> Mapping[str, float | None]:
        """None, or a name that is left out, is no reading."""

    def write(self, inputs: dict[str, float]) -> None:
        """Hold the inputs for one period."""

    def close(self) -> None: ...


class Source(Protocol):
    """Plain data, from which any process can start a run."""

    def open(self, seed: int) -> ExternalModel: ...


class ExternalPlant(PlantSpec, frozen=True, kw_only=True):
    """A plant file with a [simulator], completed by what the simulator has shown of itself."""

    source: Source
    start: dict[str, float]  # of the inputs and disturbances

    @property
    def initial(self) -> dict[str, float]:
        return self.start


class ExternalBody:
    """As ``Body``. An output without a reading keeps its last value, and is named in ``unread``."""

    def __init__(self, spec: ExternalPlant, seed: int, noise_seed: np.random.SeedSequence) -> None:
        assert spec.simulator is not None
        variables = spec.simulator.names
        self._outputs = {name: variables.get(name, name) for name in spec.outputs}
        self._drives = [variables.get(name, name) for name in (*spec.inputs, *spec.disturbances)]
        self._deviations = np.array([sqrt(spec.simulator.sensor_noise.get(name, 0.0)) for name in spec.outputs])
        self._random = np.random.default_rng(noise_seed)
        self._model = spec.source.open(seed % SEEDS)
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
        for fault in faults:
            if isinstance(fault, Noise) and fault.source != "process":
                noise *= fault.factor
        return np.array(list(self._values.values())) + noise

    def advance(self, pieces: Pieces, faults: Sequence[Fault]) -> None:
        """The simulator takes one value for a period, so an input that changes within it gives its mean."""
        mean = np.sum([share * drives for share, drives in pieces], axis=0)
        self._model.write(dict(zip(self._drives, mean.tolist(), strict=True)))
