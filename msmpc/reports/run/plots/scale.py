"""Choosing a plot's vertical range so that a few wild readings do not flatten it."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Vector
from msmpc.reports.run.analysis.quality import HUGE

_LEAP = 3.0  # times the range so far: values beyond a larger gap are off the scale


def view_range(signals: Sequence[Vector], bounds: Sequence[float]) -> tuple[float, float]:
    """Return a range that holds the bounds and the signals, except for their outliers."""
    values = [signal[np.abs(signal) < HUGE] for signal in signals]
    core = [bound for bound in bounds if abs(bound) < HUGE]
    core += [float(q) for part in values if part.size for q in np.quantile(part, [0.25, 0.75], method="nearest")]
    if not core:
        return -1.0, 1.0
    low, high = min(core), max(core)
    pooled = np.sort(np.concatenate(values))
    span = high - low or 1e-3 * abs(high) or 1e-3 * float(np.ptp(pooled) if pooled.size else 0) or 1.0
    high = _extent(pooled[pooled > high], high, span)
    low = -_extent(-pooled[pooled < low][::-1], -low, span)
    pad = 0.08 * max(high - low, span * (high == low), 1e-9 * abs(high))
    return low - pad, high + pad


def _extent(beyond: Vector, edge: float, span: float) -> float:
    """Follow sorted values outwards from an edge, and return the last one before a gap that dwarfs the range."""
    path = np.append(edge, beyond)
    leaps = np.flatnonzero(np.diff(path) > _LEAP * (span + path[:-1] - edge))
    return float(path[leaps[0] if leaps.size else -1])
