"""Recognising sensors that report less often than the log has rows, and keeping only their new readings.

Between two readings a log has no value, or repeats the last. A coarse sensor at rest repeats itself too, but it then
moves on by one step of its scale, at any row. A slow one jumps by any amount, or keeps to a schedule.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.data.log import Log
from controller.data.time.timeline import LONGEST_GAP, roundest
from controller.problem import size_limits
from controller.problem.checks import check_sensor_timing
from controller.problem.tables import Problem
from controller.wording import quoted
from protocol.errors import InputError

_LEAST_GAPS = 8  # between readings; fewer show no habit
_ADJACENT = 0.25  # the share of readings in consecutive rows from which a sensor is an ordinary one
_LEAP = 1.9  # times the smallest usual change: more than one step of a coarse scale, or than a deadband's overshoot
_LEAPING = 0.3  # the share of leaps that shows a slow sensor
_COHERENT = 0.6  # the length of the gaps' mean phase from which they keep to a schedule
_BY_CHANCE = 12.0  # Rayleigh's statistic, which random gaps exceed once in 160,000 times
_NEARLY_ALL = 0.9
_MOST_COMPARED = 2000  # readings


@dataclass(frozen=True)
class _Changes:
    """The rows at which a signal certainly has a new reading."""

    rows: Indices
    gaps: Indices  # from each to the next, within one experiment
    jumps: Vector  # the size of the change over each gap
    held: bool  # whether the rows between repeat the last value


def with_slow_sensors(problem: Problem, log: Log) -> Log:
    """Return the log with each output's interval, and with NaN for the rows that only repeat a slow sensor's reading.

    A given ``interval`` of one period or less says that every row is a reading.
    """
    check_sensor_timing(problem, log.period)
    experiments, outputs, intervals = _experiments(log), log.outputs, []
    for column, (name, output) in enumerate(problem.outputs.items()):
        given = None if output.interval is None else output.interval / log.period
        signal = log.outputs[:, column]
        found = None if given is not None and given <= 1 else _interval(signal, log.drives, experiments)
        if given is None and found is not None and found > size_limits.MAX_INTERVAL:
            cause = f"{quoted(name)} has a reading only every {found:,.0f} periods"
            raise InputError(f"{cause}, and the limit is {size_limits.MAX_INTERVAL:,}. Choose a longer data.period.")
        if (spacing := found or given or 1.0) > 1:
            outputs = outputs.copy() if outputs is log.outputs else outputs
            kept = np.zeros(len(signal), dtype=bool)
            for rows in experiments:
                kept[rows] = _readings(signal[rows], spacing)
            outputs[~kept, column] = np.nan
        # A given interval may belong to another sensor than the one that was logged.
        intervals.append(found or (spacing if np.isfinite(outputs[:, column]).mean() < 1 / spacing**0.5 else 1.0))
    return replace(log, outputs=outputs, intervals=tuple(max(interval, 1.0) for interval in intervals))


def is_seldom_read(present: Mask) -> bool:
    """Tell whether the rows with a value are those of a slow sensor, so that the others lack nothing."""
    return _are_apart(np.diff(np.flatnonzero(present)))


def _are_apart(gaps: Indices) -> bool:
    return len(gaps) >= _LEAST_GAPS and bool(np.mean(gaps == 1) < _ADJACENT)


def _experiments(log: Log) -> list[slice]:
    logged = np.flatnonzero(np.isfinite(log.drives).any(axis=1) | np.isfinite(log.outputs).any(axis=1))
    parts = np.split(logged, np.flatnonzero(np.diff(logged) > LONGEST_GAP) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts if len(part)]


def _interval(signal: Vector, drives: Matrix, experiments: list[slice]) -> float | None:
    """Return the rows from one reading to the next, or None for an ordinary sensor. One slow experiment is enough."""
    each = [_changes(signal[rows], rows.start) for rows in experiments]
    if len(each) > 1:
        parts = zip(*((one.rows, one.gaps, one.jumps) for one in each), strict=True)
        rows, gaps, jumps = (np.concatenate(part) for part in parts)
        each.insert(0, _Changes(rows, gaps, jumps, any(one.held for one in each)))
    return next((_spacing(changes.gaps)[0] for changes in each if _is_slow(changes, drives)), None)


def _changes(signal: Vector, first: int = 0) -> _Changes:
    present = np.pad(np.isfinite(signal), 1)
    rows = np.flatnonzero(present[1:-1])
    alone = ~(present[rows] | present[rows + 2])
    starts = np.flatnonzero((np.diff(signal[rows], prepend=np.nan) != 0) | alone)
    runs, values = np.diff(starts, append=len(rows)), signal[rows[starts]]
    # Resampling blends two held values in the row or two between them.
    between = (values[1:-1] - values[:-2]) * (values[2:] - values[1:-1]) > 0
    long = np.pad(runs > 2, 1)
    blends = (runs[1:-1] == 1) & between & ((long[1:-3] & (long[3:-1] | long[4:])) | (long[:-4] & long[3:-1]))
    held = len(starts) < _NEARLY_ALL * len(rows)
    starts = np.delete(starts, np.flatnonzero(blends) + 1)
    rows = rows[starts[int(held) :]]  # a held log begins with a reading of unknown age
    return _Changes(rows + first, np.diff(rows), np.abs(np.diff(signal[rows])), held)


def _is_slow(changes: _Changes, drives: Matrix) -> bool:
    if not _are_apart(changes.gaps):
        return False
    if not changes.held:
        return True
    interval, regular = _spacing(changes.gaps)
    skipping = changes.gaps[changes.gaps > 1.5 * interval]
    leaping = np.mean(changes.jumps > _LEAP * np.quantile(changes.jumps, 0.1)) > _LEAPING
    # A coarse sensor on a ramp also changes at even intervals, but it skips none.
    on_schedule = regular and len(skipping) * max(_coherence(skipping, interval), 0.0) ** 2 > _BY_CHANCE
    never_skips = regular and len(skipping) < (1 - _NEARLY_ALL) * len(changes.gaps)
    return bool(leaping or on_schedule) and (never_skips or not _follows_moves(changes.rows, drives))


def _spacing(gaps: Indices) -> tuple[float, bool]:
    """Return the usual gap, and whether the others are its multiples, as where readings were lost or did not change."""
    options = []
    for shortest in np.quantile(gaps, [0.5, 0.25, 0.1, 0.02], method="lower"):
        interval = float(gaps[np.abs(gaps - shortest) <= max(0.4 * shortest, shortest < 3)].mean())
        for most in (1, 3, 10):
            counts = np.round(gaps / interval)
            if (near := (counts >= 1) & (counts <= most)).any():
                interval = float(gaps[near].sum() / counts[near].sum())
        options.append((_coherence(gaps, interval), interval))
    best = max(options)[0]
    if best > _COHERENT:
        interval = next(interval for coherence, interval in options if coherence > _NEARLY_ALL * best)
    else:
        interval = float(gaps[gaps <= 3 * np.median(gaps)].mean())
    whole = float(round(interval))
    return whole if abs(interval - whole) < 0.01 * interval else roundest(interval, 0.005), best > _COHERENT


def _coherence(gaps: Indices, interval: float) -> float:
    """Return 1 if all gaps are multiples of the interval, and about 0 if they have nothing to do with it."""
    return float(np.mean(np.cos(2 * np.pi * gaps / interval))) if len(gaps) else 0.0


def _follows_moves(rows: Indices, drives: Matrix) -> bool:
    """Tell whether the changes come a fixed time after the drives' moves, as those of a very quick plant do."""
    rows = rows[:_MOST_COMPARED]
    moved = np.asarray((np.abs(np.diff(drives[: rows[-1] + 1], axis=0, prepend=np.nan)) > 0).any(axis=1))
    if moved.sum() > 3 * len(rows) or moved.mean() > _ADJACENT:
        return False
    if moved.mean() < _ADJACENT / 2:
        moved = np.convolve(moved, np.ones(3))[: len(moved)] > 0  # the plant may take a row or two to settle
    lags = np.arange(LONGEST_GAP)[:, None]
    return bool(moved[np.maximum(rows - lags, 0)].mean(axis=1).max() > 1 - _ADJACENT)


def _readings(signal: Vector, interval: float) -> Mask:
    """Mark one experiment's readings: its changes, and the repeats that a coarse sensor will really have reported."""
    changes, present = _changes(signal), np.isfinite(signal)
    if not changes.held or not len(changes.rows):
        return present & (np.arange(len(signal)) % round(interval) == 0 if changes.held else True)
    # Where the sensor seldom changes by as little as it can, a long repeat is an outage.
    least_steps = np.sum(changes.jumps < 1.5 * changes.jumps.min(initial=np.inf))
    coarse = least_steps >= max(3, (1 - _NEARLY_ALL) * len(changes.jumps))
    counts = np.maximum(np.round(changes.gaps / interval).astype(int), 1) if coarse else np.ones_like(changes.gaps)
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    within = np.repeat(changes.rows[:-1], counts) + place * np.repeat(changes.gaps / counts, counts)
    beyond = interval * np.arange(len(signal) / interval if coarse else 1)
    rows = np.round(np.r_[changes.rows[0] - interval - beyond, within, changes.rows[-1] + beyond]).astype(int)
    kept = np.zeros(len(signal), dtype=bool)
    kept[rows[(rows >= 0) & (rows < len(signal))]] = True
    return kept & present
