"""One output as process engineers model it: for each drive a gain, a dead time and lags, plus noise and drift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.lags import chain, sampled
from controller.identify.surrogate.likelihood import Core
from controller.identify.surrogate.record import Taps

SHORTEST_LAG = 0.05  # steps; a sampled output cannot show a shorter one
_INSTANT = 1e-9  # a smaller share of a step is rounding


class Transfer(NamedTuple):
    """One pair's response, with times in steps. It is divided by s if it is ``integrating``.

    ``shape`` holds the logarithms of the time constants. If the pair is ``resonant``, it instead holds log T,
    log ζ and z in ``(1 + z T s) / (1 + 2 ζ T s + T² s²)``.
    """

    gain: float
    dead_time: float
    shape: tuple[float, ...]
    integrating: bool = False
    resonant: bool = False

    @property
    def delay(self) -> int:
        """The dead time's whole steps."""
        return int(self.dead_time + _INSTANT)


@lru_cache(maxsize=256)
def _unit_block(fraction: float, shape: tuple[float, ...], integrating: bool, resonant: bool) -> tuple[Matrix, Matrix]:
    """Return A, and the columns of B for a tap and the next, for a unit gain. The last state is the output."""
    times = np.exp(shape if shape or integrating else [math.log(SHORTEST_LAG)])
    rates = np.array([[1, 0, -1], [shape[2], 1, -2 * times[1]]]) / times[0] if resonant else chain(times)
    return sampled(rates, integrating, fraction)


@dataclass(frozen=True)
class OutputModel:
    """The transfers into one output, with ``None`` for a drive that has no effect.

    ``noise`` holds the logarithm of the time constant of a drift, the drift's Kalman gain, and the integrator's. There
    is always some drift: one that is too faint to show in a short log still misleads the gains.
    """

    transfers: tuple[Transfer | None, ...]
    offset: float = 0.0  # a constant that enters like a drive: the operating point, or an integrator's slope
    noise: tuple[float, ...] = (3.0, 0.1, 0.0)
    variance: float = 1.0

    @property
    def acting(self) -> Iterator[tuple[int, Transfer]]:
        return ((drive, one) for drive, one in enumerate(self.transfers) if one is not None)

    @property
    def integrating(self) -> bool:
        return any(one.integrating for _, one in self.acting)

    @property
    def taps(self) -> Taps:
        """Two taps for each drive, between which its dead time ends."""
        delays = (one.delay if one else 0 for one in self.transfers)
        return tuple((drive, delay + later) for drive, delay in enumerate(delays) for later in (0, 1))

    @property
    def values(self) -> Vector:
        """The parameters: each transfer's gain, dead time and shape, then the offset and the noise's."""
        of_transfers = [value for _, one in self.acting for value in (one.gain, one.dead_time, *one.shape)]
        return np.array([*of_transfers, self.offset, *self.noise])

    def with_values(self, values: Vector) -> "OutputModel":
        left, transfers = iter(values.tolist()), list(self.transfers)
        for drive, one in self.acting:
            transfers[drive] = Transfer(next(left), next(left), tuple(next(left) for _ in one.shape), *one[3:])
        return replace(self, transfers=tuple(transfers), offset=next(left), noise=tuple(left))

    def with_transfer(self, drive: int, transfer: Transfer) -> "OutputModel":
        return replace(self, transfers=(*self.transfers[:drive], transfer, *self.transfers[drive + 1 :]))

    def core(self, taps: Taps | None = None) -> Core:
        """Return the model in state space, on its own taps or on those of a model that is very near."""
        taps, integrating = taps or self.taps, self.integrating
        size, blocks = int(integrating), []  # all integrating pairs share state 0
        for drive, one in self.acting:
            fraction = one.dead_time - taps[2 * drive][1]
            block, columns = _unit_block(fraction * (abs(fraction) > _INSTANT), *one[2:])
            own = len(block) - one.integrating
            blocks.append((drive, one.gain, [*range(size, size + own), *[0] * one.integrating], block, columns))
            size += own
        size += 1
        A, B, C, K = np.zeros((size, size)), np.zeros((size, len(taps))), np.zeros((1, size)), np.zeros((size, 1))
        for drive, gain, states, block, columns in blocks:
            A[np.ix_(states, states)], B[states, 2 * drive : 2 * drive + 2], C[0, states[-1]] = block, gain * columns, 1
        A[-1, -1], K[-1], C[0, -1] = np.exp(-np.exp(-self.noise[0])), self.noise[1], 1.0
        K[0] += self.noise[2] * integrating
        drift = np.zeros(size)
        if integrating:
            drift[0] = self.offset
        elif blocks:
            drift[blocks[0][2]] = self.offset * blocks[0][4].sum(axis=1)
        else:
            drift[-1] = self.offset * (1 - A[-1, -1])
        return Core(A, B, C, K, np.array([[self.variance]]), drift)
