"""Recognising sensors that are dead, stuck, clipped or coarse, and angles and counters that wrap round."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Vector
from controller.data.log import Log
from controller.problem.findings import Finding
from controller.wording import quoted
from protocol.errors import InputError

_COARSE_LEVELS = 20
_TURNS = (2 * np.pi, 360.0, 400.0, 1000.0, 3600.0, 36000.0, *(2.0**bits for bits in (8, 10, 12, 13, 14, 16, 24, 32)))


def sensor_findings(log: Log, on_change: bool) -> Iterator[Finding]:
    """Yield findings about each output's sensor. With ``on_change``, repeated values say nothing about it."""
    for name, signal in zip(log.output_names, log.outputs.T, strict=True):
        values = signal[np.isfinite(signal)]
        values = values[np.diff(values, prepend=np.nan) != 0] if on_change else values
        levels = np.unique(values)
        if is_constant(values):
            cause = f"the output {quoted(name)} is constant at {levels[0]:g}, so the log shows nothing of what moves it"
            raise InputError(f"{cause}. Check its sensor and its column, or move the inputs further.")
        yield from _clipping(name, values)
        yield from _coarseness(name, values, levels)
        yield from _sticking(name, values)


def is_constant(values: Vector) -> bool:
    """Tell whether a signal moves by no more than rounding, or by so little that its variance would underflow."""
    return bool(np.nanmax(values) - np.nanmin(values) <= max(1e-13 * np.nanmax(np.abs(values)), 1e-100))


def full_turn(signal: Vector) -> float | None:
    """Return the full turn of a signal that jumps from one end of its range to the other, or None."""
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


def _clipping(name: str, values: Vector) -> Iterator[Finding]:
    """Warn if readings pile up on an extreme level, where noise would thin them out. An initial rest does not count."""
    levels, counts = np.unique(values[np.argmax(values != values[0]) :], return_counts=True)
    if len(levels) < 8:
        return
    moves = np.abs(np.diff(values))
    for end, inner, beyond in ((0, slice(1, 5), "below"), (-1, slice(-5, -1), "above")):
        piled = counts[end] >= max(8, 0.01 * counts.sum()) and counts[end] > 3 * counts[inner].max()
        # A plant that settles creeps onto its last level; a sensor's end is hit at speed.
        if piled and np.median(moves[(values[1:] == levels[end]) & (moves > 0)]) > 0.05 * moves[moves > 0].mean():
            share = f"{counts[end] / counts.sum():.0%} of its readings are exactly {levels[end]:g}"
            message = f"{quoted(name)} looks clipped: {share}, and none is {beyond}. A linear model is wrong there."
            remedy = "Log again within the sensor's range, and keep set-points and limits inside that range."
            yield Finding("clipped_sensor", "warning", message, remedy)


def _coarseness(name: str, values: Vector, levels: Vector) -> Iterator[Finding]:
    gaps = np.diff(levels)
    step = float(np.median(gaps))
    steps = float(np.ptp(levels)) / step
    on_lattice = np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.15) > 0.8 and len(levels) < len(values) / 3
    if on_lattice and (steps < _COARSE_LEVELS or np.mean(np.diff(values) == 0) > 0.5):
        message = f"{quoted(name)} is coarsely quantised: its range in the log is {steps:.0f} steps of {step:.3g}."
        remedy = "Keep limits a few steps away from set-points. Larger input moves or more digits improve the model."
        yield Finding("coarse_sensor", "warning" if steps < _COARSE_LEVELS else "note", message, remedy)


def _sticking(name: str, values: Vector) -> Iterator[Finding]:
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    runs = np.diff(starts, append=len(values))
    longest = int(np.argmax(runs))
    value = values[starts[longest]]
    if runs[longest] >= 20 and np.mean(runs > 1) < 0.05 and longest > 0 and values.min() < value < values.max():
        message = f"{quoted(name)} looks stuck: it reads exactly {value:g} for {runs[longest]:,} rows in a row."
        yield Finding("stuck_sensor", "warning", message, "Empty those cells, or choose other data.rows.")
