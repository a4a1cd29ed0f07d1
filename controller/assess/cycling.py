"""Whether an actuator with levels kept its minimum times, by what it was seen to do."""

import numpy as np

from controller.arrays import Indices, Mask, Vector


def is_on(values: Vector, lowest: Vector | float, next_level: Vector | float) -> Vector:
    """Return 1 where a value is nearer to another level than to the lowest, 0 elsewhere, and NaN for NaN."""
    return np.where(np.isnan(values + lowest + next_level), np.nan, values > (lowest + next_level) / 2)


def cut_short(on: Vector, min_on: Vector | float, min_off: Vector | float, exempt: Mask, k: Indices) -> int:
    """Count the times on or off that were surely shorter than their minimum, in steps.

    ``on`` is as ``is_on`` gives it for the steps ``k``, between which there may be gaps. A switch at an ``exempt`` step
    may end a time early. The first time, and any beside a NaN, has no known length.
    """
    changes = np.flatnonzero(np.diff(on) != 0) + 1
    began, ended = changes[:-1], changes[1:]
    least = np.where(on == 1, min_off, min_on)[ended]
    known = np.isfinite(on[began - 1] + on[began] + on[ended])
    return int(np.sum(known & ~exempt[ended] & (k[ended] - k[began - 1] - 1 < least)))
