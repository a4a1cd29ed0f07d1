"""Sensors that are dead, stuck, clipped or coarse."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Vector
from controller.data.log import Log
from controller.problem.findings import Finding
from controller.wording import quoted
from protocol.errors import InputError

_COARSE_LEVELS = 20


def sensor_findings(log: Log, held: bool) -> Iterator[Finding]:
    """Where values were ``held`` from one change to the next, their repeats say nothing about the sensor."""
    for name, signal in zip(log.output_names, log.outputs.T, strict=True):
        values = signal[np.isfinite(signal)]
        values = values[np.diff(values, prepend=np.nan) != 0] if held else values
        levels = np.unique(values)
        if is_constant(values):
            cause = f"the output {quoted(name)} is constant at {levels[0]:g}, so the log shows nothing of what moves it"
            raise InputError(f"{cause}. Check its sensor and its column, or move the inputs further.")
        yield from _clipping(name, values)
        yield from _coarseness(name, values, levels)
        yield from _sticking(name, values)


def is_constant(values: Vector) -> bool:
    """Whether a signal moves by no more than rounding, or by so little that its variance would underflow."""
    return bool(np.nanmax(values) - np.nanmin(values) <= max(1e-13 * np.nanmax(np.abs(values)), 1e-100))


def _clipping(name: str, values: Vector) -> Iterator[Finding]:
    """Readings pile up on the last level, where noise would thin them out. Rest at the start does not count."""
    levels, counts = np.unique(values[np.argmax(values != values[0]) :], return_counts=True)
    if len(levels) < 8:
        return
    moves = np.abs(np.diff(values))
    for end, inner, side in ((0, slice(1, 5), "below"), (-1, slice(-5, -1), "above")):
        piled = counts[end] >= max(8, 0.01 * counts.sum()) and counts[end] > 3 * counts[inner].max()
        # A plant that settles creeps onto its last level; a sensor's end is hit at speed.
        if piled and np.median(moves[(values[1:] == levels[end]) & (moves > 0)]) > 0.05 * moves[moves > 0].mean():
            share = f"{counts[end] / counts.sum():.0%} of its readings are exactly {levels[end]:g}"
            message = f"{quoted(name)} looks clipped: {share}, and none is {side}. A linear model is wrong there."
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
