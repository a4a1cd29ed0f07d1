"""The plants, each with its textbook PI, and the kinds of log that they are designed from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, signal

from controller.arrays import Matrix, Vector
from scripts.studies.lab.loops import (
    Law,
    VectorPlant,
    trace,
)
from scripts.studies.plants.kinds import Vary, variation
from scripts.studies.plants.plant import from_state_space

LagChannel = tuple[
    float, tuple[float, ...], float
]  # gain, time constants and dead time in steps. A lag of inf integrates


@dataclass(frozen=True)
class Change:
    """How a plant differs from the one that was logged."""

    gain: float = 1.0
    dead_time: float = 1.0
    imbalance: float = 0.0


class DelayedLags:
    """A matrix of lags behind dead times, from rest. A fraction of a step of dead time blends two steps' inputs."""

    def __init__(self, channels: list[list[LagChannel]], change: Change) -> None:
        pairs = [(i, j, *channel) for i, row in enumerate(channels) for j, channel in enumerate(row)]
        parts = []
        for _, j, gain, lags, _ in pairs:
            gain *= change.gain * (1 + change.imbalance * (-1) ** j)
            denominator = reduce(np.polymul, [[lag, 1] if lag < np.inf else [1, 0] for lag in lags])
            parts.append(from_state_space(*signal.tf2ss([gain], denominator)[:3], 1.0))
        self._a, self._b, _, c = (linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True))
        rows, self._columns = np.array([pair[:2] for pair in pairs]).T
        self._c = np.eye(len(channels))[:, rows] @ c
        whole, self._fraction = np.divmod([pair[-1] * change.dead_time for pair in pairs], 1.0)
        self._whole, self._state = whole.astype(int), np.zeros(len(self._a))
        self._past = np.zeros((self._whole.max() + 2, len(channels[0])))

    def step(self, inputs: Vector) -> Vector:
        """Hold the inputs for one step, and return the outputs after it."""
        self._past[1:], self._past[0] = self._past[:-1], inputs
        newer, older = self._past[self._whole, self._columns], self._past[self._whole + 1, self._columns]
        self._state = self._a @ self._state + self._b @ (newer + self._fraction * (older - newer))
        return self._c @ self._state


@dataclass(frozen=True)
class Loop:
    """A process with a PI from each output to the input of the same number.

    ``pi`` has each pair's gain and integral time.
    """

    channels: list[list[LagChannel]]
    pi: list[tuple[float, float]]
    amplitude: float  # of the experiment's inputs
    noise: float
    setpoint: float  # the step of the first output's
    load: Vector  # at the inputs
    hold: int = 40  # the longest that the experiment holds a level
    bound: float = 3.0

    @property
    def size(self) -> int:
        return len(self.channels)

    @property
    def inputs(self) -> list[str]:
        return [f"u{j}" for j in range(self.size)]

    @property
    def outputs(self) -> list[str]:
        return [f"y{i}" for i in range(self.size)]

    def changes(self) -> list[Change]:
        """Return the plants to try, with the unchanged one first."""
        unequal = [Change(imbalance=0.2), Change(imbalance=-0.2)] * (self.size > 1)
        return [Change(), Change(1.5), Change(1 / 1.5), Change(1, 1.5), Change(1.5, 1.5), *unequal]

    def pi_law(self, setpoints: Matrix) -> Law:
        """Return the PI for one row of set-points a step. It is in velocity form, so that it does not wind up."""
        (gain, time), inputs, last = np.transpose(self.pi), np.zeros(self.size), np.zeros(self.size)

        def law(k: int, readings: Vector) -> Vector:
            error = setpoints[k] - readings
            inputs[:] = np.clip(inputs + gain * (error - last + error / time), -self.bound, self.bound)
            last[:] = error
            return inputs

        return law


class LoopPlant(VectorPlant):
    """A loop's process from rest, with one row of sensor noise and of input loads a step.

    ``noise`` has unit variance. ``truth`` keeps the true outputs after each step.
    """

    def __init__(self, loop: Loop, change: Change, noise: Matrix, loads: Matrix | float = 0.0) -> None:
        super().__init__(loop.inputs, loop.outputs, np.nan)
        self._process, self._outputs, self.truth = DelayedLags(loop.channels, change), np.zeros(loop.size), []
        self._errors, self._loads = iter(loop.noise * noise), iter(np.broadcast_to(loads, noise.shape))

    def read(self) -> Vector:
        return self._outputs + next(self._errors)

    def write(self, inputs: Vector) -> None:
        self._outputs = self._process.step(inputs + next(self._loads))
        self.truth.append(self._outputs)


def single_loop(gain: float, lags: tuple[float, ...], dead_time: float, hold: int = 40) -> Loop:
    """Return a loop with a PI by Skogestad's SIMC rule, after his half rule for the lesser lags."""
    late = dead_time + sum(lags[1:2]) / 2 + sum(lags[2:])
    lag = lags[0] + sum(lags[1:2]) / 2
    pi = (1 / (2 * gain * late), 8 * late) if lag == np.inf else (lag / (2 * gain * late), min(lag, 8 * late))
    return Loop([[(gain, lags, dead_time)]], [pi], 0.5, 0.03, 0.7, np.array([0.3]), hold)


def _wood_berry(vary: Vary) -> Loop:
    """Return the column of Wood and Berry (1973), with Luyben's BLT tuning."""
    channels = [[(12.8, (16.7,), 1), (-18.9, (21.0,), 3)], [(6.6, (10.9,), 7), (-19.4, (14.4,), 3)]]
    return Loop(channels, [(0.375, 8.29), (-0.075, 23.6)], 0.05, vary(0.06), 0.5, np.array([0.03, -0.03]), bound=1.0)


def _high_purity(vary: Vary) -> Loop:
    """Return Skogestad's column in the LV configuration, sampled every 2 minutes."""
    channels = [[(gain, (37.5,), 0.5) for gain in row] for row in ([87.8, -86.4], [108.2, -109.6])]
    return Loop(channels, [(0.2, 10), (-0.2, 10)], 0.01, vary(0.01), 0.3, np.array([0.01, 0.0]), bound=1.0)


PLANTS: dict[str, Callable[[Vary], Loop]] = {
    "lag": lambda vary: single_loop(vary(2), (vary(20),), vary(5)),
    "short_delay": lambda vary: single_loop(vary(2), (vary(30),), vary(2.5)),
    "long_delay": lambda vary: single_loop(vary(2), (vary(8),), vary(14)),
    "two_lags": lambda vary: single_loop(vary(2), (vary(25), vary(6)), vary(3)),
    "level": lambda vary: single_loop(vary(0.05), (np.inf,), vary(4), hold=20),
    "wood_berry": _wood_berry,
    "high_purity": _high_purity,
}
# Rows, the size of a wandering load as a share of the inputs' amplitude, and whether it is a step test
LOGS = {
    "clean": (1000, 0.0, False),
    "drift": (1000, 0.2, False),
    "short": (250, 0.05, False),
    "steps": (500, 0.05, True),
}


def make_loop(plant: str, seed: int) -> Loop:
    return PLANTS[plant](variation(plant, seed))


def logged_loop(loop: Loop, kind: str, seed: int) -> tuple[Matrix, Matrix]:
    """Return the inputs and the readings of an open-loop experiment of this kind."""
    (rows, drift, stepped), rng = LOGS[kind], np.random.default_rng([seed, *kind.encode()])
    if stepped:
        turns = np.kron(np.eye(loop.size), np.tile([1, 0, -1, 0], 2 // loop.size)).T
        inputs = np.pad(turns.repeat(60, axis=0), ((20, 0), (0, 0)))
    else:
        levels = rng.choice([-1, 1], (loop.size, rows)) * rng.uniform(0.5, 1, (loop.size, rows))
        inputs = np.transpose([np.repeat(row, rng.integers(5, loop.hold + 1, rows))[:rows] for row in levels])
    wander = signal.lfilter([drift * np.sqrt(1 - 0.99**2)], [1, -0.99], rng.standard_normal(inputs.shape), axis=0)
    plant = LoopPlant(loop, Change(), rng.standard_normal(inputs.shape))
    acting = loop.amplitude * (inputs + wander)
    return loop.amplitude * inputs, trace(lambda k, _: acting[k], plant, len(acting)).readings
