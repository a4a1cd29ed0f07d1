"""Hastening the bias after the plant has changed.

A bias that follows quickly is noisy, which costs room near a limit, and with a wrong gain it can make the loop swing.
So it follows slowly, while a quick average watches what it leaves unexplained. When that is more than the recent
scatter accounts for, the bias takes it up at once, and goes on at a rate that falls back to its own.
"""

from math import hypot, sqrt

import numpy as np

from controller.arrays import Vector
from controller.runtime.dynamics import RATE, Dynamics

DEVIATIONS = 4.0  # of the quick average
SCATTER_RATE = 0.04


class Haste:
    def __init__(self, dynamics: Dynamics) -> None:
        self._quick, self.deviation = dynamics.quick_rate, np.sqrt(dynamics.noise.diagonal())
        self._threshold = DEVIATIONS * sqrt(self._quick / (2 - self._quick))
        self.reset()

    def reset(self) -> None:
        self._rate, self._scatter, self._average = 0.0, 1.0, [0.0] * len(self.deviation)

    def apply(self, white: Vector, bias: Vector) -> None:
        """Move ``bias``, which has taken its own share of the innovation's ``white`` part, given in deviations."""
        quick, values = self._quick, white.tolist()
        news = [value - mean for value, mean in zip(values, self._average, strict=True)]
        self._average = [mean + quick * change for mean, change in zip(self._average, news, strict=True)]
        gap = max(map(abs, self._average))
        if gap > self._threshold and gap > self._threshold * sqrt(self._scatter):
            self._take(self._average, bias)
            self._rate = quick
        elif self._rate > RATE:
            self._take([(self._rate - RATE) * value for value in values], bias)
            self._rate /= 1 + self._rate / 2
        self._scatter += SCATTER_RATE * (hypot(*news) ** 2 / len(news) - self._scatter)

    def _take(self, share: list[float], bias: Vector) -> None:
        bias += share * self.deviation
        self._average = [mean - taken for mean, taken in zip(self._average, share, strict=True)]
