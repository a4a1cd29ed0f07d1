"""The plants, what may happen to them, and the designs from their logs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import msmpc
from controller.arrays import Matrix, Vector
from scripts.studies.plants.experiment import logged
from scripts.studies.plants.kinds import KINDS, Vary, _lags, _single, make_plant, variation
from scripts.studies.plants.plant import LinearSystem, from_channels


def _high_purity(vary: Vary) -> LinearSystem:
    """Return Skogestad's column in the LV configuration, sampled every 2 minutes."""
    rows = [[([gain], [37.5, 1], 1) for gain in row] for row in ([87.8, -86.4], [108.2, -109.6])]
    return LinearSystem(*from_channels(rows, 1.0), 1.0, 1e-4, np.full(2, vary(0.004)), 0.05, 2.0, 200, 1, tracked=2)


_MORE: dict[str, Callable[[Vary], LinearSystem]] = {
    "delayed_lag": lambda vary: _single(vary, [1], _lags(vary(20)), 100, delay=round(vary(6))),
    "two_lags": lambda vary: _single(vary, [1], _lags(vary(25), vary(6)), 120, delay=3, load=0.01),
    "level": lambda vary: _single(vary, [0.025], [1, 0], 100, delay=round(vary(4))),
    "high_purity": _high_purity,
}
NAMES = [*_MORE, *KINDS]


def system_of(name: str, seed: int) -> LinearSystem:
    return _MORE[name](variation(name, seed)) if name in _MORE else make_plant(name, seed)


@dataclass(frozen=True)
class Alteration:
    """A factor on each input's gain, and steps of dead time that are added to all."""

    gain: float | tuple[float, ...] = 1.0
    delay: int = 0

    def of(self, system: LinearSystem) -> LinearSystem:
        """Return the altered plant as a system of its own."""
        gains, inputs = np.asarray(self.gain), system.B.shape[1]
        A, B, extra = system.A, system.B * gains, self.delay * inputs
        if extra:
            A = np.block(
                [[A, B, np.zeros((len(A), extra - inputs))], [np.zeros((extra, len(A))), np.eye(extra, k=inputs)]]
            )
            B = np.eye(len(A), inputs, inputs - len(A))
        G, C = np.pad(system.G * gains, ((0, extra), (0, 0))), np.pad(system.C, ((0, 0), (0, extra)))
        return replace(system, A=A, B=B, G=G, C=C, dead_time=system.dead_time + self.delay)


@dataclass
class ChangingPlant:
    """A system from rest, which is altered at given steps. ``truth`` and ``acted`` keep its outputs and inputs.

    ``loads`` and ``errors`` are added to its own noise, with a row for each step. ``sensor`` and ``actuator`` may
    spoil the readings and the inputs. The read-back shows the latter.
    """

    system: LinearSystem
    steps: int
    seed: int
    alterations: dict[int, Alteration] = field(default_factory=dict)
    loads: Matrix | float = 0.0
    errors: Matrix | float = 0.0
    sensor: Callable[[int, Vector], Vector] = lambda k, readings: readings
    actuator: Callable[[int, Vector], Vector] = lambda k, inputs: inputs

    def __post_init__(self) -> None:
        system, self._k, self._now = self.system, 0, Alteration()
        loads, errors = system.noise(self.steps + 1, [self.seed, 7])
        self._loads, self._errors = loads + self._padded(self.loads), errors + self._padded(self.errors)
        self._state, self._names = np.zeros(len(system.A)), (system.inputs, system.outputs)
        self.truth, self.acted = np.zeros((self.steps + 1, len(system.C))), np.zeros((self.steps, len(system.inputs)))
        self._report(np.zeros(len(system.inputs)))

    def skip(self, steps: int) -> None:
        """Begin at rest at a later step, with the noise and the alteration of that step."""
        self._k, self._now = steps, self.alterations.get(0, self._now)

    def advance(self, inputs: Any) -> None:
        system, k = self.system, self._k
        self._now = self.alterations.get(k, self._now)
        self.acted[k] = self.actuator(k, np.array([inputs[name] for name in self._names[0]]) - system.input_level)
        arriving, gains = self.acted[k - self._now.delay] * (k >= self._now.delay), np.asarray(self._now.gain)
        self._state = (
            system.A @ self._state + system.B @ (gains * arriving) + system.G @ (gains * self._loads[k])
        ).clip(-1e9, 1e9)
        self._k, self.truth[k + 1] = k + 1, system.C @ self._state
        self._report(self.acted[k])

    def _report(self, acted: Vector) -> None:
        system, k = self.system, self._k
        readings = self.sensor(k, self.truth[k] + self._errors[k]) + system.output_level
        self.measured = dict(zip(self._names[1], readings.tolist(), strict=True))
        self.applied = dict(zip(self._names[0], (acted + system.input_level).tolist(), strict=True))

    def _padded(self, values: Matrix | float) -> Matrix | float:
        return values if np.isscalar(values) else np.pad(values, ((0, 1), (0, 0)), "edge")


def tables_of(system: LinearSystem, limit: float | None = None) -> dict[str, Any]:
    """Return the problem, with ``limit`` above the first output's operating point."""
    level = system.input_level
    inputs = {name: {"min": level - system.bound, "max": level + system.bound, "safe": level} for name in system.inputs}
    outputs: dict[str, dict[str, float]] = {name: {} for name in system.outputs}
    for name in system.outputs[: system.tracked]:
        outputs[name]["setpoint"] = system.output_level
    if limit is not None:
        outputs["y1"]["max"] = system.output_level + limit
    return {"data": {"period": system.period}, "inputs": inputs, "outputs": outputs}


def designed(system: LinearSystem, seed: int, path: Path, limit: float | None = None, from_log: bool = True) -> Path:
    """Design from a good log of the system, or from its model alone, unless the file is there already."""
    if not path.exists():
        tables = tables_of(system, limit)
        if from_log:
            readings, inputs = logged(system, seed)
            columns = [*(inputs + system.input_level).T, *(readings + system.output_level).T]
            design = msmpc.design(tables, dict(zip(system.inputs + system.outputs, columns, strict=True)))
        else:
            for kind, level in (("inputs", system.input_level), ("outputs", system.output_level)):
                tables[kind] = {name: table | {"at": level} for name, table in tables[kind].items()}
            feedthrough = np.zeros((len(system.C), len(system.inputs)))
            design = msmpc.design(
                tables, model=signal.StateSpace(system.A, system.B, system.C, feedthrough, dt=system.period)
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        msmpc.save_design(design, path)
    return path
