"""How far a signal went beyond a limit, and how far its noise could explain."""

from statistics import NormalDist

import numpy as np

from controller.arrays import Mask, Vector

FAR = 10.0  # standard deviations of the noise, beyond which an excursion is not the noise's doing


def noise_level(values: Vector, horizon: int) -> float:
    """Estimate a signal's standard deviation between its transients. NaN is a missing value.

    Changes over a horizon show slow noise, but a limit cycle too. So they count only as far as the quietest changes
    from step to step, less their trend, could add up to. A coarse sensor counts with its resolution.
    """
    lag = max(1, min(horizon, len(values) // 4))
    changes = np.abs(np.diff(values))
    resolution = changes.min(where=changes > 0, initial=np.inf) if (changes > 0).sum() > 2 else 0.0
    slow, fast = _deviation(values[lag:] - values[:-lag], 0.75), _deviation(np.diff(values, 2), 0.25)
    rounding = resolution / np.sqrt(12)
    return float(min(max(slow, rounding), np.sqrt(lag) * max(fast, rounding)))


def excursions(beyond: Vector, inherited: Mask) -> Vector:
    """Return how far each step is ``beyond`` a limit through the controller's doing: 0 within it, NaN if unread.

    At an ``inherited`` step the controller takes over, or the limit moves. Until the signal is next within the limit,
    only what goes further than it was then counts.
    """
    read = np.flatnonzero(~np.isnan(beyond))
    outside, handed = beyond[read].clip(min=0.0), np.diff(np.cumsum(inherited)[read], prepend=0) > 0
    last_start = np.maximum.accumulate(np.where(handed | (outside == 0), np.arange(len(read)), -1))
    own = np.full(len(beyond), np.nan)
    own[read] = (outside - np.where(last_start < 0, 0.0, outside[last_start])).clip(min=0.0)
    return own


def _deviation(changes: Vector, share: float) -> float:
    """Estimate a normal variable's standard deviation from the smallest ``share`` of differences between its values."""
    sizes = np.abs(changes[np.isfinite(changes)])
    return float(np.quantile(sizes, share) / NormalDist(0, np.sqrt(2)).inv_cdf((1 + share) / 2)) if sizes.size else 0.0
