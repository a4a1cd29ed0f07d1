"""Random plants of low and high order, and short noisy logs of them."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from controller.arrays import Vector

ROWS = 250
_LENGTH = 600  # of an impulse response; the slowest pole has died away by then
_LARGEST_POLE = 0.95


class Group(NamedTuple):
    """A kind of log. ``ratio`` is the variance of the noise-free output over that of the noise."""

    order: str
    ratio: int


GROUPS = tuple(Group(order, ratio) for order in ("low", "high") for ratio in (10, 1))


def _modes(rng: np.random.Generator, order: int) -> Vector:
    """Return the impulse response of a sum of random real and oscillating modes."""
    steps, response = np.arange(_LENGTH), np.zeros(_LENGTH)
    while order:
        paired = order > 1 and rng.random() < 0.6
        radius, angle = _LARGEST_POLE * rng.uniform(0.1, 1) ** 0.5, paired * np.pi * rng.random() ** 2
        response += rng.normal() * radius**steps * np.cos(angle * steps + paired * rng.uniform(0, np.pi))
        order -= 1 + paired
    return response


def _lags(rng: np.random.Generator) -> Vector:
    """Return the impulse response of up to three lags behind a dead time."""
    response = np.eye(1, _LENGTH, rng.integers(0, 5))[0]
    for pole in np.exp(-1 / rng.uniform(1.5, 10, rng.integers(1, 4))):
        response = lfilter([1 - pole], [1, -pole], response)
    return response


def short_log(group: Group, seed: int) -> tuple[Vector, Vector, Vector]:
    """Return an input, an output and the true step response, whose entry k is the output k + 1 steps later.

    The seeds cycle through white and held inputs, and white and coloured noise. A plant of low order is a few random
    modes or a chain of lags, and one of high order has 30 modes.
    """
    rng = np.random.default_rng([seed, GROUPS.index(group)])
    if group.order == "high":
        response = _modes(rng, 30)
    else:
        response = _lags(rng) if seed // 2 % 2 else _modes(rng, int(rng.integers(1, 5)))
    moves = rng.choice([-1, 1], ROWS) * rng.uniform(0.5, 1, ROWS)
    inputs = np.repeat(moves, rng.integers(2, 13, ROWS))[:ROWS] if seed % 2 else rng.normal(size=ROWS)
    clean = lfilter(np.r_[0, response], 1, inputs)
    noise = lfilter([1], [1, -0.7 * (seed % 3 == 2)], rng.normal(size=ROWS))
    return inputs, clean + noise * clean.std() / noise.std() / np.sqrt(group.ratio), np.cumsum(response)
