"""Innovations and measured disturbances for a drawn plant, in scaled signals."""

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Indices, Matrix, Vector
from controller.identify.model import Identified, NoiseSample
from controller.identify.surrogate.kalman import age, first_order_lag, usual_gap

FEWEST_ROWS = 100  # a shorter sample has no tails to speak of, and a Gaussian serves better
BLOCK = 200  # rows in a block of the bootstrap, on average; longer than most upsets
UPSET = 6.0  # times the typical size of an innovation, or of a disturbance's change
_UPSET_GAP = 10  # rows; nearer ones are one upset
_CANDIDATES = 20  # starts of the next block, of which the one whose disturbances join best is taken
_MEMORIES = (1e-3, 1 - 1e-6)  # the least and most of a disturbance that lasts from one step to the next

NoiseDraw = tuple[Matrix, Matrix, NDArray[np.bool_]]  # innovations, disturbances, and whether each step is an upset


class LoggedNoise:
    """A smoothed block bootstrap of the log's noise, so that upsets, heavy tails and on/off loads come as they did."""

    def __init__(self, sample: NoiseSample, covariance: Matrix) -> None:
        """Widen the sample's innovations until their variances are at least those of ``covariance``."""
        read = np.asarray(np.isfinite(sample.innovations).any(axis=1))
        rows = age(read) < usual_gap(read)  # the rows between a slow sensor's readings get Gaussian noise
        innovations = sample.innovations[rows]
        self.innovations = innovations * np.sqrt(covariance.diagonal() / np.nanmean(innovations**2, axis=0)).clip(1.0)
        self._disturbances = _filled(sample.disturbances)[rows]
        self._typical = 1.4826 * np.nanmedian(np.abs(self.innovations), axis=0)
        changes = np.abs(np.diff(self._disturbances, axis=0, prepend=self._disturbances[:1]))
        self._is_upset = (np.abs(self.innovations) > UPSET * self._typical).any(axis=1)
        self._is_upset |= (changes > UPSET * 1.4826 * np.median(changes, axis=0)).any(axis=1)
        self.upsets = int(np.sum(np.diff(np.flatnonzero(self._is_upset), prepend=-np.inf) > _UPSET_GAP))

    def draw(self, steps: int, random: np.random.Generator) -> NoiseDraw:
        rows = self._rows(steps, random)
        logged, fresh = self.innovations[rows], self._typical * random.standard_normal((steps, len(self._typical)))
        bandwidth = len(self.innovations) ** -0.2  # Silverman's
        smoothed = np.sqrt(1 - bandwidth**2) * logged + bandwidth * fresh
        return np.where(np.isnan(logged), fresh, smoothed), self._disturbances[rows], self._is_upset[rows]

    def _rows(self, steps: int, random: np.random.Generator) -> Indices:
        """Draw rows of the log in blocks. These wrap round its end only if no disturbance would jump there."""
        count, blocks, total = len(self.innovations), [], 0
        start = int(random.integers(count))
        while total < steps:
            end = start + int(random.geometric(1 / BLOCK))
            blocks.append(np.arange(start, min(end, count) if self._disturbances.size else end) % count)
            total += len(blocks[-1])
            starts = random.integers(count, size=_CANDIDATES)
            jumps = self._disturbances[starts] - self._disturbances[blocks[-1][-1]]
            start = int(starts[np.argmin(np.sum(jumps**2, axis=1))]) + 1
            start = start if start < count else start - 1
        return np.concatenate(blocks)[:steps]


class GaussianNoise:
    """Noise for a design with no sample of a log. A disturbance is as wide, and as hard to foresee, as designed for."""

    upsets = 0

    def __init__(self, identified: Identified, inputs: int, covariance: Matrix) -> None:
        self._covariance = covariance
        self.memories = _memories(identified, inputs) if len(identified.drives.std) > inputs else np.zeros(0)

    def draw(self, steps: int, random: np.random.Generator) -> NoiseDraw:
        innovations = random.multivariate_normal(np.zeros(len(self._covariance)), self._covariance, steps)
        disturbances = random.standard_normal((steps, len(self.memories)))
        for column, memory in zip(disturbances.T, self.memories, strict=True):
            column *= np.sqrt(1 - memory**2)
            column[0] += memory * random.normal()
            column[:] = first_order_lag(column[:, None], memory)[:, 0]
        return innovations, disturbances, np.zeros(steps, bool)


def noise_of(identified: Identified, inputs: int) -> LoggedNoise | GaussianNoise:
    """Return a model's source of noise. A nonlinear model's has unit covariance, since its plants scale it."""
    sample, covariance = identified.sample, identified.predictors[0].noise
    if identified.nonlinear is not None:
        sample, covariance = identified.nonlinear.sample, np.eye(len(covariance))
    if sample is None or (np.abs(sample.innovations) > 0).sum(axis=0).min() < FEWEST_ROWS:
        return GaussianNoise(identified, inputs, covariance)
    return LoggedNoise(sample, covariance)


def _filled(values: Matrix) -> Matrix:
    """Replace each missing value by the one before it, or else by the column's first."""
    present = np.isfinite(values)
    rows = np.maximum.accumulate(np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0)), axis=0)
    return np.nan_to_num(np.take_along_axis(values, rows, axis=0))


def _memories(identified: Identified, inputs: int) -> Vector:
    """Fit a first-order filter's pole to each disturbance, so that the design's errors of forecasting are met."""
    drives, predictors = len(identified.drives.std), identified.predictors
    gains = [p.gain[:, -k * drives :].reshape(-1, k, drives)[..., inputs:] for k, p in enumerate(predictors, start=1)]
    found, noise = (np.array([getattr(p, name).diagonal() for p in predictors]) for name in ("forecast", "noise"))
    ahead = np.arange(len(predictors))

    def misfit(memories: Vector) -> Vector:
        kept = memories[:, None] ** ahead
        changes = 1 + kept[:, np.abs(ahead[:, None] - ahead)] - kept[:, :, None] - kept[:, None, :]
        errors = [np.einsum("oid,dij,ojd->o", g, changes[:, :k, :k], g) for k, g in enumerate(gains, start=1)]
        return ((np.array(errors) - found) / (found + noise)).ravel()

    from scipy.optimize import least_squares  # slow to import, and seldom needed

    return np.asarray(least_squares(misfit, np.full(drives - inputs, 0.9), bounds=_MEMORIES).x)
