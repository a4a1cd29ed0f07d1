"""Hastening the bias after the plant has changed.

A bias that follows quickly is noisy, which costs room near a limit, and with a wrong gain it can make the loop swing.
So it follows slowly, and is compared with a quick average of the innovations. When the two differ by more than the
recent scatter explains, the bias starts anew from that average, at a rate that then falls back to its own.
"""

from math import hypot, sqrt

import numpy as np

from controller.arrays import Vector
from controller.runtime.dynamics import RATE, Dynamics

DEVIATIONS = 4.0  # of the quick average
SCATTER_RATE = 0.04


class Haste:
    def __init__(self, dynamics: Dynamics) -> None:
        self._quick, self._deviation = dynamics.quick_rate, np.sqrt(dynamics.noise.diagonal())
        self._outputs = len(self._deviation)
        self._threshold = DEVIATIONS * sqrt(self._quick / (2 - self._quick))
        self.reset()

    def reset(self) -> None:
        self._rate, self._scatter = 0.0, 1.0

    def signs(self, innovation: Vector, average: Vector, bias: Vector) -> Vector:
        """What ``apply`` goes by. It is linear, so that it can be part of the filter's product."""
        return np.concatenate([(average - bias) / self._deviation, (innovation - average) / self._deviation])

    def apply(self, signs: Vector, bias: Vector, white: Vector) -> None:
        """Move ``bias``, which has taken up its own share of the innovation's ``white`` part."""
        values, outputs = signs.tolist(), self._outputs
        gap = max(map(abs, values[:outputs]))
        if gap > self._threshold and gap > self._threshold * sqrt(self._scatter):
            bias += signs[:outputs] * self._deviation
            self._rate = self._quick
        elif self._rate > RATE:
            bias += (self._rate - RATE) * white
            self._rate /= 1 + self._rate / 2
        self._scatter += SCATTER_RATE * (hypot(*values[outputs:]) ** 2 / outputs - self._scatter)
