"""The plants, each with its textbook PI, and the kinds of log that they are designed from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, signal

from controller.arrays import Matrix, Vector
from scripts.studies.plants.plant import from_state_space

Vary = Callable[[float], float]  # a nominal value, changed by up to a fifth
Channel = tuple[float, tuple[float, ...], float]  # gain, time constants and dead time in steps. A lag of inf integrates


@dataclass(frozen=True)
class Change:
    """How a plant differs from the one that was logged."""

    gain: float = 1.0
    dead_time: float = 1.0
    imbalance: float = 0.0


class Process:
    """A matrix of lags behind dead times, from rest. An input that is late by part of a step acts in two."""

    def __init__(self, channels: list[list[Channel]], change: Change) -> None:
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
        self._past[1:], self._past[0] = self._past[:-1], inputs
        newer, older = self._past[self._whole, self._columns], self._past[self._whole + 1, self._columns]
        self._state = self._a @ self._state + self._b @ (newer + self._fraction * (older - newer))
        return self._c @ self._state


@dataclass(frozen=True)
class Loop:
    """Input j is paired with output j. ``pi`` has each pair's gain and integral time."""

    channels: list[list[Channel]]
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

    def changes(self) -> list[Change]:
        unequal = [Change(imbalance=0.2), Change(imbalance=-0.2)] * (self.size > 1)
        return [Change(), Change(1.5), Change(1 / 1.5), Change(1, 1.5), Change(1.5, 1.5), *unequal]

    def pi_law(self) -> Callable[[Vector, Vector], Vector]:
        """In velocity form, so that it does not wind up."""
        (gain, time), inputs, last = np.transpose(self.pi), np.zeros(self.size), np.zeros(self.size)

        def law(setpoints: Vector, readings: Vector) -> Vector:
            error = setpoints - readings
            inputs[:] = np.clip(inputs + gain * (error - last + error / time), -self.bound, self.bound)
            last[:] = error
            return inputs.copy()

        return law


def single_loop(gain: float, lags: tuple[float, ...], dead_time: float, hold: int = 40) -> Loop:
    """With Skogestad's SIMC rule, after his half rule for the lesser lags."""
    late = dead_time + sum(lags[1:2]) / 2 + sum(lags[2:])
    lag = lags[0] + sum(lags[1:2]) / 2
    pi = (1 / (2 * gain * late), 8 * late) if lag == np.inf else (lag / (2 * gain * late), min(lag, 8 * late))
    return Loop([[(gain, lags, dead_time)]], [pi], 0.5, 0.03, 0.7, np.array([0.3]), hold)


def _wood_berry(vary: Vary) -> Loop:
    """Wood and Berry (1973), with Luyben's BLT tuning."""
    channels = [[(12.8, (16.7,), 1), (-18.9, (21.0,), 3)], [(6.6, (10.9,), 7), (-19.4, (14.4,), 3)]]
    return Loop(channels, [(0.375, 8.29), (-0.075, 23.6)], 0.05, vary(0.06), 0.5, np.array([0.03, -0.03]), bound=1.0)


def _high_purity(vary: Vary) -> Loop:
    """Skogestad's column in the LV configuration, sampled every 2 minutes."""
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
    rng = np.random.default_rng([seed, *plant.encode()])
    return PLANTS[plant](lambda nominal: float(nominal * rng.uniform(0.8, 1.2)))


def logged(loop: Loop, kind: str, seed: int) -> tuple[Matrix, Matrix]:
    """The inputs and the readings of an open-loop experiment."""
    (rows, drift, stepped), rng = LOGS[kind], np.random.default_rng([seed, *kind.encode()])
    if stepped:
        turns = np.kron(np.eye(loop.size), np.tile([1, 0, -1, 0], 2 // loop.size)).T
        inputs = np.pad(turns.repeat(60, axis=0), ((20, 0), (0, 0)))
    else:
        levels = rng.choice([-1, 1], (loop.size, rows)) * rng.uniform(0.5, 1, (loop.size, rows))
        inputs = np.transpose([np.repeat(row, rng.integers(5, loop.hold + 1, rows))[:rows] for row in levels])
    wander = signal.lfilter([drift * np.sqrt(1 - 0.99**2)], [1, -0.99], rng.standard_normal(inputs.shape), axis=0)
    plant = Process(loop.channels, Change())
    outputs = np.array([np.zeros(loop.size), *(plant.step(row) for row in loop.amplitude * (inputs + wander))])[:-1]
    return loop.amplitude * inputs, outputs + loop.noise * rng.standard_normal(outputs.shape)
