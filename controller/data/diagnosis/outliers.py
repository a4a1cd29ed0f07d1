"""Removing readings that cannot be the plant's own: spikes, and the codes that loggers write for a failed reading."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from controller.arrays import Mask, Matrix, Vector
from controller.data.log import Log
from controller.data.time.timeline import LONGEST_GAP
from controller.problem.findings import Finding
from controller.wording import counted, quoted

_WINDOW = 7  # rows; its median ignores up to three outliers in a row
_NEIGHBOURS = 15
_TRANSIENT = 3  # large moves within a window; a spike has two at most
_SPIKE = 4.0  # times the departure from the median that nine rows in ten stay within; about 7 standard deviations
_IMPLAUSIBLE = 20.0  # times the range of nearly all values
# The same for a lone value. An input may really pulse, and an output may answer that.
_ALONE = {"input": np.inf, "disturbance": _IMPLAUSIBLE, "output": 1000.0}
_CODES = (999, 999.9, 999.25, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535)
_LAGS, _COEFFICIENTS, _FITTED_ROWS = 50, 400, 20_000  # the most, for the rough response to the drives


def without_outliers(log: Log, place: Callable[[int], str], skipped: Collection[str] = ()) -> Log:
    """Replace each outlier by NaN, and add a finding for each signal that has any."""
    inputs, count = len(log.input_names), log.drives.shape[1]
    values, findings = log.stacked(), list(log.findings)
    logged = np.flatnonzero(np.isfinite(values).any(axis=1))
    experiments = np.split(logged, np.flatnonzero(np.diff(logged) > LONGEST_GAP) + 1)
    for column, name in enumerate(log.names):
        if name in skipped:
            continue
        signal = values[:, column]
        kind = "input" if column < inputs else "disturbance" if column < count else "output"
        outlying = _failed_readings(signal, kind)
        if kind == "output":
            for rows in (slice(own[0], own[-1] + 1) for own in experiments):
                outlying[rows] |= _spikes(np.where(outlying[rows], np.nan, signal[rows]), values[rows, :count])
        if outlying.any():
            first = f"{signal[outlying][0]:g} at {place(int(np.argmax(outlying)))}"
            outliers = counted(int(outlying.sum()), "outlier")
            message = f"{quoted(name)} has {outliers}, the first {first}, which the fit leaves out."
            remedy = "Check the sensor and its wiring: the running controller will meet such spikes too."
            findings.append(Finding("outliers", "warning", message, remedy))
            signal[outlying] = np.nan
    drives, outputs = map(np.ascontiguousarray, np.hsplit(values, [count]))
    return replace(log, drives=drives, outputs=outputs, findings=tuple(findings))


def _failed_readings(signal: Vector, kind: str) -> Mask:
    """Mark the values that are implausibly far from all others, and are either failure codes or isolated."""
    code = np.isin(np.abs(signal), _CODES)
    usual = np.isfinite(signal) & (~code | (kind == "input"))  # an input may well switch between 0 and 32767
    low, middle, high = np.quantile(signal[usual], [0.05, 0.5, 0.95]) if usual.any() else np.zeros(3)
    extent = high - low if high > low else np.inf
    return (code & (np.abs(signal - middle) > _IMPLAUSIBLE * extent)) | (_departure(signal) > _ALONE[kind] * extent)


def _departure(signal: Vector) -> Vector:
    """Return each reading's distance from the median of its neighbours."""
    finite, departure = np.isfinite(signal), np.zeros(len(signal))
    departure[finite] = np.abs(signal[finite] - median_filter(signal[finite], _WINDOW, mode="mirror"))
    return departure


def _spikes(signal: Vector, drives: Matrix) -> Mask:
    """Mark the readings that leap away from their neighbours and back, unless a move of the drives explains it."""
    finite, departure = np.isfinite(signal), _departure(signal)
    leaps = np.zeros(len(signal), dtype=bool)
    leaps[finite] = _leaps(signal[finite], departure[finite])
    if leaps.any():
        leaps &= _departure(signal - _response(signal, drives, int(np.argmax(leaps)))) > 0.25 * departure
    return leaps


def _leaps(values: Vector, departure: Vector) -> Mask:
    moves = np.abs(np.diff(values))
    if not moves.any() or len(values) <= _WINDOW:
        return np.zeros(len(values), dtype=bool)
    extent = np.ptp(np.quantile(values, [0.05, 0.95]))
    usual = max(np.quantile(departure, 0.9), np.quantile(moves, 0.8), np.quantile(moves[moves > 0], 0.1))
    leaps = departure > max(_SPIKE * usual, 0.1 * extent)
    # Where the signal varies strongly all around, as sunshine does between clouds, a leap is no fault.
    around = np.pad(departure, _NEIGHBOURS, mode="reflect")
    nearby = np.quantile(sliding_window_view(around, 2 * _NEIGHBOURS + 1)[leaps], 0.7, axis=1)
    leaps[leaps] = departure[leaps] > 2 * _SPIKE * nearby
    # The first rows may answer a move that came before the log, and the last rows show no leap back.
    ends = np.r_[: min(_LAGS // 2, len(values) // 4), -(_WINDOW // 2) : 0]
    inner = np.delete(values, ends)
    low, high = np.quantile(inner, [0.002, 0.998])
    leaps[ends] &= np.maximum(low - values[ends], values[ends] - high) > high - low
    # So may an initial transient, which goes on moving for some rows where a spike is over at once.
    for row in np.flatnonzero(leaps[: ends[: -(_WINDOW // 2)].max(initial=0) + 1]):
        following = moves[max(row - 1, 0) : row + _WINDOW]
        large = min(max(_SPIKE * usual, 0.01 * departure[row]), 0.3 * following.max())
        leaps[row] = np.sum(following > large) < _TRANSIENT
    return leaps


def _response(signal: Vector, drives: Matrix, near: int) -> Vector:
    """Return the drives' effect on a signal, by a finite impulse response that is fitted around the row ``near``."""
    moves = np.nan_to_num(np.diff(drives, axis=0, prepend=drives[:1]))
    moves /= np.maximum(np.abs(moves).max(axis=0), 1e-300)
    lags = max(1, min(_LAGS, min(_COEFFICIENTS, len(signal) // 5) // drives.shape[1]))
    past = sliding_window_view(np.pad(moves, ((lags - 1, 0), (0, 0))), lags, axis=0)
    change = np.diff(signal, prepend=np.nan)
    rows = np.flatnonzero(np.isfinite(change) & (np.abs(np.arange(len(signal)) - near) < _FITTED_ROWS / 2))
    gains = np.linalg.lstsq(past[rows].reshape(len(rows), past[0].size), change[rows], rcond=1e-6)[0]
    return np.cumsum(np.einsum("tdl,dl->t", past, gains.reshape(-1, lags)))
