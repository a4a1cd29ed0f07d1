"""The plants that are learned, each with a problem that has only signals, bounds and limits, and an ideal log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

from controller.arrays import Matrix, Vector
from controller.runtime.closed_loop import Plant
from scripts.studies.lab.heaters import Heaters
from scripts.studies.lab.loops import log_of
from scripts.studies.plants.experiment import ROWS, logged, random_steps
from scripts.studies.plants.kinds import KINDS, make_plant, variation
from scripts.studies.plants.plant import LinearPlant, LinearSystem, from_channels
from scripts.studies.process.loops import Change, LoopPlant, logged_loop, make_loop

MOST_STEPS = 12_000  # for which a plant has noise
_LIMIT, _SHUTDOWN = 1.5, 2.5  # times the ideal log's standard deviation: the distances of the limits and the shutdown
_UNSTABLE = ("unstable", "cart_pole")
SKOGESTAD = np.array([[87.8, -86.4], [108.2, -109.6]])


@dataclass(frozen=True)
class Subject:
    """A plant to learn. Its outputs' limits are ``room`` away from their set-points, on either side."""

    start: Callable[[int], Plant]  # a new plant at rest, from a seed
    period: float
    bounds: dict[str, tuple[float, float]]
    rest: dict[str, float]  # the inputs at the start
    setpoints: dict[str, float]
    room: Vector
    settling: int  # steps that a loop may take to settle
    ideal_log: Callable[[], dict[str, Vector]]
    holding: dict[str, float] | None = None  # the inputs that hold the set-points, if it starts away from them

    def problem(self) -> dict[str, Any]:
        """Return the problem's tables. They say nothing of gains or times."""
        outputs = {
            name: {"setpoint": aim, "min": aim - room, "max": aim + room}
            | {"shutdown": [aim - room * _SHUTDOWN / _LIMIT, aim + room * _SHUTDOWN / _LIMIT]}
            for (name, aim), room in zip(self.setpoints.items(), self.room.tolist(), strict=True)
        }
        if self.holding:
            outputs = {
                y: {"setpoint": own["setpoint"], "max": own["max"], "shutdown": own["shutdown"][1]}
                for y, own in outputs.items()
            }
        inputs = {name: {"min": low, "max": high, "safe": self.rest[name]} for name, (low, high) in self.bounds.items()}
        return {"data": {"period": self.period}, "inputs": inputs, "outputs": outputs}


def _linear(system: LinearSystem, seed: int, ideal: tuple[Matrix, Matrix] | None = None) -> Subject:
    readings, inputs = ideal or logged(system, seed)
    levels = system.input_level, system.output_level
    columns = [*(inputs + levels[0]).T, *(readings + levels[1]).T]
    return Subject(
        lambda own: LinearPlant(system, *system.noise(MOST_STEPS, [seed, 9, own]), *levels),
        system.period,
        dict.fromkeys(system.inputs, (levels[0] - system.bound, levels[0] + system.bound)),
        dict.fromkeys(system.inputs, levels[0]),
        dict.fromkeys(system.outputs, levels[1]),
        _LIMIT * readings.std(axis=0),
        system.settling,
        lambda: dict(zip(system.inputs + system.outputs, columns, strict=True)),
    )


def _kind(kind: str, seed: int) -> Subject:
    return _linear(make_plant(kind, seed), seed)


def _process(name: str, seed: int) -> Subject:
    """Return a process loop whose load wanders."""
    loop = make_loop(name, seed)
    inputs, readings = logged_loop(loop, "drift", seed)

    def start(own: int) -> Plant:
        noise, pushes = np.random.default_rng([seed, 9, own]).standard_normal((2, MOST_STEPS, loop.size))
        plant = LoopPlant(loop, Change(), noise, signal.lfilter([0.028 * loop.amplitude], [1, -0.99], pushes, axis=0))
        plant.applied = dict.fromkeys(loop.inputs, 0.0)
        return plant

    return Subject(
        start,
        1.0,
        dict.fromkeys(loop.inputs, (-loop.bound, loop.bound)),
        dict.fromkeys(loop.inputs, 0.0),
        dict.fromkeys(loop.outputs, 0.0),
        np.full(loop.size, 2 * loop.setpoint),
        150,
        lambda: dict(zip(loop.inputs + loop.outputs, np.hstack([inputs, readings]).T, strict=True)),
    )


def _shell(seed: int) -> Subject:
    """Return the Shell control problem's fractionator (Prett and Morari, 1987), sampled every 4 minutes.

    The inputs are the top draw, the side draw and the bottom reflux duty. The outputs are the two end points and the
    bottom reflux temperature. Each pair has a gain, a time constant and a dead time in minutes.
    """
    pairs = [
        [(4.05, 50, 27), (1.77, 60, 28), (5.88, 50, 27)],
        [(5.39, 50, 18), (5.72, 60, 14), (6.90, 40, 15)],
        [(4.38, 33, 20), (4.42, 44, 22), (7.20, 19, 0)],
    ]
    vary = variation("shell", seed)
    rows = [[([gain], [60 * vary(lag), 1], round(late / 4)) for gain, lag, late in row] for row in pairs]
    system = LinearSystem(
        *from_channels(rows, 240.0), 240.0, vary(0.003), np.full(3, vary(0.005)), 0.06, 0.5, 120, 7, 3
    )
    subject = _linear(system, seed)
    return replace(subject, room=np.full(3, 0.5))


def _skogestad(seed: int) -> Subject:
    """Return Skogestad's column in the LV configuration, sampled every 2 minutes. Its ideal log is in closed loop."""
    vary = variation("skogestad", seed)
    rows = [[([gain], [75 * 60.0, 1], 0) for gain in row] for row in SKOGESTAD]
    system = LinearSystem(*from_channels(rows, 120.0), 120.0, vary(3e-4), np.full(2, vary(0.02)), 0.01, 1.0, 200, 0, 2)
    levels = 0.3 * random_steps(np.random.default_rng([seed, 0]), ROWS, 2, 60) @ np.linalg.inv(SKOGESTAD).T
    subject = _linear(system, seed, system.simulate(lambda k, _: levels[k], *system.noise(ROWS, [seed, 1])))
    return replace(subject, room=np.full(2, 0.5))


def _tclab(seed: int) -> Subject:
    """Return the TCLab emulator, which starts cold and with its heaters off."""
    levels = np.array([40, 15]) + 15 * random_steps(np.random.default_rng([seed, 0]), ROWS, 2, 30)
    return Subject(
        lambda own: Heaters(10.0, 1000 * seed + own),
        10.0,
        {"Q1": (0.0, 100.0), "Q2": (0.0, 100.0)},
        {"Q1": 0.0, "Q2": 0.0},
        {"T1": 45.0, "T2": 35.0},
        np.full(2, 8.0),
        80,
        lambda: log_of(Heaters(10.0, seed), levels),
        holding={"Q1": 37.0, "Q2": 34.0},
    )


SUBJECTS: dict[str, Callable[[int], Subject]] = {
    **{kind: partial(_kind, kind) for kind in KINDS if kind not in _UNSTABLE},
    **{name: partial(_process, name) for name in ("long_delay", "two_lags", "level")},
    "tclab": _tclab,
    "shell": _shell,
    "skogestad": _skogestad,
}
