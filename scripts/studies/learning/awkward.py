"""Plants and problems that make learning awkward, by hand and drawn at random."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

import numpy as np

from controller.problem.tables import Problem
from msmpc.designing import as_problem
from scripts.studies.process.loops import Change, DelayedLags, LagChannel


@dataclass(frozen=True)
class Awkward:
    """Lags behind dead times, whose inputs u0, u1, ... range from 0 to 100 and whose outputs y0, y1, ... start at 50.

    A column of ``channels`` beyond the ``inputs`` belongs to a measured disturbance, which wanders by about 1.
    """

    channels: list[list[LagChannel]]
    outputs: list[dict[str, Any]]  # their tables in the problem
    inputs: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    start: float = 40.0  # where the inputs stand
    load: float = 0.0  # a step at the inputs at the first sample, so that the plant is not at rest
    wander: float = 0.0  # the size of a load that wanders there
    noise: float = 0.05
    missing: float = 0.0  # the share of readings that are lost
    interval: int = 1  # steps between readings
    ages: tuple[int, int] = (0, 0)  # the range of the steps by which they are old

    def problem(self, known: Sequence[dict[str, Any]] = ()) -> Problem:
        """Return the problem. Only the ``known`` pairs say anything of the plant."""
        return as_problem(
            {
                "data": {"period": 1.0},
                "model": {"known": list(known)},
                "inputs": {f"u{j}": {"min": 0, "max": 100} | own for j, own in enumerate(self.inputs)},
                "outputs": {f"y{i}": own for i, own in enumerate(self.outputs)},
                "disturbances": {f"d{j}": {} for j in range(len(self.channels[0]) - len(self.inputs))},
            }
        )


class AwkwardPlant:
    """One of those plants. ``truth`` keeps its true outputs, and ``moves`` its inputs."""

    def __init__(self, spec: Awkward, seed: int) -> None:
        self._spec, self._lags, self._chance = spec, DelayedLags(spec.channels, Change()), np.random.default_rng(seed)
        self.gain = 1.0  # a factor on the inputs' effects
        self._drifts = np.zeros(len(spec.channels[0]))
        self.truth, self.moves = [np.full(len(spec.outputs), 50.0)], list[list[float]]()
        self.applied = {f"u{j}": spec.start for j in range(len(spec.inputs))}
        self._read()

    def advance(self, inputs: Mapping[str, float]) -> None:
        spec, count = self._spec, len(self.applied)
        self.applied = {name: inputs[name] for name in self.applied}
        self.moves.append(list(self.applied.values()))
        acting = np.array(self.moves[-1]) - spec.start + spec.load + spec.wander * self._drifts[:count]
        self.truth.append(50 + self._lags.step(np.r_[self.gain * acting, self._drifts[count:]]))
        self._drifts = 0.99 * self._drifts + 0.14 * self._chance.standard_normal(len(self._drifts))
        self._read()

    def _read(self) -> None:
        spec, k = self._spec, len(self.truth) - 1
        age = min(int(self._chance.integers(spec.ages[0], spec.ages[1] + 1)), k)
        readings = self.truth[k - age] + spec.noise * self._chance.standard_normal(len(spec.outputs))
        readings[(self._chance.random(len(readings)) < spec.missing) | bool(k % spec.interval)] = nan
        self.measured = {f"y{i}": value for i, value in enumerate(readings.tolist())}
        self.age = {name: float(age) for name, value in self.measured.items() if value == value and spec.ages[1]}
        self.measured |= {f"d{j}": value for j, value in enumerate(self._drifts[len(spec.inputs) :].tolist())}


def band(room: float = 5.0, setpoint: float | None = 50.0, above: float | None = None) -> dict[str, Any]:
    """Return an output's table, with limits ``room`` from 50 unless the upper one is nearer, and a shutdown beyond."""
    high = 50 + (room if above is None else above)
    table = {"min": 50 - room, "max": high, "shutdown": [50 - 1.6 * room, high + 0.6 * room]}
    return table if setpoint is None else table | {"setpoint": setpoint}


_OVEN: list[list[LagChannel]] = [[(0.5, (30.0, 4.0), 3.0)]]
_LEVEL: list[list[LagChannel]] = [[(0.01, (inf,), 4.0)]]

CASES: dict[str, Awkward] = {
    "strong": Awkward([[(15.0, (20.0,), 15.0)]], [band()]),
    "weak": Awkward([[(0.02, (40.0,), 2.0)]], [band()]),
    "very_late": Awkward([[(2.0, (15.0,), 80.0)]], [band()]),
    "very_slow": Awkward([[(1.0, (800.0, 60.0), 20.0)]], [band()]),
    "static": Awkward([[(0.5, (0.2,), 0.0)]], [band()]),
    "noiseless": Awkward(_OVEN, [band()], noise=0.0),
    "noisy": Awkward(_OVEN, [band()], noise=0.8),
    "no_limits": Awkward(_OVEN, [{"setpoint": 55}]),
    "near_limit": Awkward(_OVEN, [band(setpoint=48, above=0.2)]),
    "beyond_limit": Awkward(_OVEN, [{"min": 60, "max": 70, "setpoint": 65, "shutdown": 75}], start=0.0),
    "settling": Awkward(_OVEN, [band()], load=7.0),
    "filling": Awkward(_LEVEL, [band(10)], load=9.0),
    "late_level": Awkward([[(0.05, (inf,), 25.0)]], [band(10)], wander=0.1),
    "slew": Awkward(_OVEN, [band()], [{"max_move": 0.5}]),
    "on_off": Awkward(_OVEN, [{"setpoint": 65, "max": 72, "shutdown": 80}], [{"levels": [0, 100]}], start=0.0),
    "compressor": Awkward(
        [[(-0.3, (150.0,), 2.0)]],
        [{"min": 36, "max": 52, "setpoint": 42, "shutdown": [30, 60]}],
        [{"levels": [0, 100], "min_on": 6, "min_off": 10}],
        start=0.0,
    ),
    "gaps": Awkward(_OVEN, [band()], missing=0.2),
    "analyser": Awkward([[(0.5, (60.0,), 3.0)]], [band()], interval=10, ages=(4, 12)),
    "disturbed": Awkward([[*_OVEN[0], (1.5, (15.0,), 0.0)]], [band()]),
    "economic": Awkward(_OVEN, [band(setpoint=None)], [{"price": 1.0}]),
    "spare_input": Awkward([[*_OVEN[0], (-0.05, (8.0,), 1.0)]], [band()], [{}, {}]),
    "side_limit": Awkward([_OVEN[0], [(2.0, (6.0,), 0.0)]], [band(), band(setpoint=None)]),
    "uneven": Awkward(
        [[(8.0, (20.0,), 2.0), (0.02, (30.0,), 5.0)], [(3.0, (25.0,), 6.0), (0.1, (10.0,), 12.0)]],
        [band(), band()],
        [{}, {}],
    ),
}


def drawn(seed: int) -> Awkward:
    """Draw a plant with one input. Its gain and its times each range over orders of magnitude."""
    chance = np.random.default_rng([seed, 27])

    def between(low: float, high: float) -> float:
        return float(low * (high / low) ** chance.random())

    lag, late, reach = between(2, 300), between(1, 60) - 1, between(2, 200)  # the range's effect, over the room
    gain = chance.choice([-1, 1]) * reach * 5 / 100
    channel = (
        (gain / (lag + 20), (inf,), late) if chance.random() < 0.25 else (gain, (lag, lag * between(0.02, 1)), late)
    )
    outputs = [band(setpoint=50 + chance.uniform(-3, 3))]
    return Awkward([[channel]], outputs, noise=5 / between(15, 1000), wander=between(0.1, 10) / reach)
