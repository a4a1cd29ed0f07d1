"""Angles and counters that wrap round."""

import numpy as np

from controller.arrays import Vector

_TURNS = (2 * np.pi, 360.0, 400.0, 1000.0, 3600.0, 36000.0, *(2.0**bits for bits in (8, 10, 12, 13, 14, 16, 24, 32)))


def full_turn(signal: Vector) -> float | None:
    """The range at whose ends a signal jumps to the other end, where it would otherwise move on as usual."""
    values = signal[np.isfinite(signal)]
    if len(np.unique(values[:10_000])) < 20:  # a switch also jumps between its ends
        return None
    steps, slack = np.abs(np.diff(values)), 1 + 1e-3
    for turn in _TURNS:
        inside = values.max() <= slack * turn if values.min() >= 0 else np.abs(values).max() <= slack * turn / 2
        jumps = steps > turn / 2
        if inside and 0 < jumps.mean() < 0.4:
            usual = np.quantile(steps[~jumps], 0.995)
            if usual < turn / 5 and np.mean(turn - steps[jumps] <= 2 * usual) > 0.9:
                return float(turn)
    return None
