"""Signals that were each logged at their own times, onto one timeline."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from controller.arrays import Indices, Vector
from controller.data.time.timeline import LONGEST_GAP, Timeline, in_order, usual_step
from protocol.errors import InputError

_SAME_SCAN = 0.4  # of the step: the stamps of one scan lie within this


def merged(series: Sequence[tuple[Vector, Vector, Indices]], place: Callable[[int], str]) -> Timeline:
    """One timeline from each signal's times, values and data rows. ``place`` says where the user finds a data row."""
    known = np.concatenate([times[np.isfinite(times)] for times, _, _ in series])
    leap = 2 * float(np.ptp(known)) + 100 * LONGEST_GAP * usual_step(np.unique(known)) if len(known) else 0.0
    lines = [in_order(times, values[:, None], rows, 0, place, leap) for times, values, rows in series]
    if len({len(line.starts) for line in lines}) > 1:
        line = max(lines, key=lambda line: len(line.starts))
        cause = f"the clock goes back at {place(int(line.rows[line.starts[0]]))}, but not as often for every signal"
        raise InputError(f"data.time: {cause}. Export the time in UTC, or one file for each experiment.")
    times = np.unique(np.concatenate([line.times for line in lines]))
    values, rows = np.full((len(times), len(lines)), np.nan), np.zeros(len(times), dtype=np.int64)
    for column, line in enumerate(lines):
        at = np.searchsorted(times, line.times)
        values[at, column], rows[at] = line.values[:, 0], line.rows
    starts = np.searchsorted(times, np.min([line.times[list(line.starts)] for line in lines], axis=0))
    findings = {finding.code: finding for line in reversed(lines) for finding in line.findings}
    return Timeline(times, values, rows, tuple(findings.values()), tuple(starts.tolist()))


def own_steps(line: Timeline) -> Vector:
    """Each signal's usual time between values; infinite if it has fewer than two."""
    logged = ~np.isnan(line.values)
    return np.array([usual_step(line.times[rows]) if rows.sum() > 1 else np.inf for rows in logged.T])


def in_scans(line: Timeline) -> Timeline:
    """One row for each scan, where a logger reads the signals one after another and stamps each."""
    logged = ~np.isnan(line.values)
    if logged.all() or not np.isfinite(step := own_steps(line).min()):
        return line
    joins = (np.diff(line.times) < _SAME_SCAN * step) & ~(logged[1:] & logged[:-1]).any(axis=1)
    if not joins.any():
        return line
    firsts = np.flatnonzero(np.append(True, ~joins))
    lasts = np.append(firsts[1:], len(logged)) - 1
    if np.mean(line.times[lasts] - line.times[firsts] > _SAME_SCAN * step) > 0.02:  # spread over the whole step
        return line
    scan = np.cumsum(np.append(False, ~joins))
    values = pd.DataFrame(line.values).groupby(scan).last().to_numpy()
    starts = tuple(int(scan[start]) for start in line.starts)
    return replace(line, times=line.times[firsts], values=values, rows=line.rows[lasts], starts=starts)
