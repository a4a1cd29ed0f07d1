"""Faults of single signals: outliers, and sensors that are dead, stuck, clipped or coarse."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from controller.arrays import Indices, Vector
from controller.data.log import Finding, Log
from controller.wording import quoted
from protocol.errors import InputError

_WINDOW = 7  # rows; its median ignores up to three outliers in a row
_NEIGHBOURS = 15
_SPIKE = 4.0  # times the departure from the median that nine rows in ten stay within; about 7 standard deviations
_ABSURD = 20.0  # times the range of nearly all values
_COARSE_LEVELS = 20


def spikes(signal: Vector, may_jump: bool, is_chosen: bool) -> Indices:
    """The rows that leap away from both neighbours and back, by far more than the signal ever moves otherwise.

    A signal that ``may_jump`` may really pulse, so only absurd values count, such as a logger's -9999.
    """
    rows = np.flatnonzero(np.isfinite(signal))
    values = signal[rows]
    low, high = np.quantile(values, [0.05, 0.95])
    absurd = (np.abs(values - np.median(values)) > _ABSURD * (high - low)) & (high > low)
    if is_chosen:
        return rows[absurd & _is_code(values)]
    departure = np.abs(values - median_filter(values, _WINDOW, mode="mirror"))
    if may_jump:
        return rows[absurd & (_is_code(values) | (departure > _ABSURD * (high - low)))]
    moves = np.abs(np.diff(values))
    if not moves.any():
        return rows[:0]
    usual = max(np.quantile(departure, 0.9), np.quantile(moves, 0.8), np.quantile(moves[moves > 0], 0.1))
    leaps = departure > max(_SPIKE * usual, 0.1 * (high - low))
    # Where the signal is lively all around, as sunshine is between clouds, a leap is no fault.
    around = np.pad(departure, _NEIGHBOURS, mode="reflect")
    lively = np.quantile(sliding_window_view(around, 2 * _NEIGHBOURS + 1)[leaps], 0.7, axis=1)
    leaps[leaps] = departure[leaps] > 2 * _SPIKE * lively
    return rows[leaps | (absurd & _is_code(values))]


def _is_code(values: Vector) -> NDArray[np.bool_]:
    """Whether each value is one that loggers write for a failed reading."""
    return np.isin(np.abs(values), [999, 999.9, 999.25, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535])


def sensor_findings(log: Log) -> Iterator[Finding]:
    for name, signal in zip(log.output_names, log.outputs.T, strict=True):
        values = signal[np.isfinite(signal)]
        levels = np.unique(values)
        if is_constant(values):
            cause = f"the output {quoted(name)} is constant at {levels[0]:g}, so the log shows nothing of what moves it"
            raise InputError(f"{cause}. Check its sensor and its column, or move the inputs further.")
        yield from _clipping(name, values)
        yield from _coarseness(name, values, levels)
        yield from _sticking(name, values)


def is_constant(values: Vector) -> bool:
    """Whether a signal moves by no more than rounding."""
    return bool(np.nanmax(values) - np.nanmin(values) <= 1e-13 * np.nanmax(np.abs(values)))


def _clipping(name: str, values: Vector) -> Iterator[Finding]:
    """Readings pile up on the last level, where noise would thin them out. Rest at the start does not count."""
    levels, counts = np.unique(values[np.argmax(values != values[0]) :], return_counts=True)
    if len(levels) < 8:
        return
    for end, inner, side in ((0, slice(1, 5), "below"), (-1, slice(-5, -1), "above")):
        if counts[end] >= max(8, 0.01 * counts.sum()) and counts[end] > 3 * counts[inner].max():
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
