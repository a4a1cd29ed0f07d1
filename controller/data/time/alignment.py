"""Merging signals that were each logged at their own times into one timeline."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from controller.arrays import Indices, Vector
from controller.data.time.timeline import LONGEST_GAP, Timeline, in_order, usual_step
from protocol.errors import InputError

_SAME_SCAN = 0.4  # of the step: the stamps of one scan lie within this


def merge_signals(series: Sequence[tuple[Vector, Vector, Indices]], place: Callable[[int], str]) -> Timeline:
    """Merge each signal's times, values and data rows. ``place`` says where the user finds a data row."""
    finite = np.concatenate([times[np.isfinite(times)] for times, _, _ in series])
    leap = 2 * float(np.ptp(finite)) + 100 * LONGEST_GAP * usual_step(np.unique(finite)) if len(finite) else 0.0
    timelines = [in_order(times, values[:, None], rows, 0, place, leap) for times, values, rows in series]
    if len({len(own.starts) for own in timelines}) > 1:
        own = max(timelines, key=lambda own: len(own.starts))
        cause = f"the clock goes back at {place(int(own.rows[own.starts[0]]))}, but not as often for every signal"
        raise InputError(f"data.time: {cause}. Export the time in UTC, or one file for each experiment.")
    times = np.unique(np.concatenate([own.times for own in timelines]))
    values, rows = np.full((len(times), len(timelines)), np.nan), np.zeros(len(times), dtype=np.int64)
    for column, own in enumerate(timelines):
        at = np.searchsorted(times, own.times)
        values[at, column], rows[at] = own.values[:, 0], own.rows
    starts = np.searchsorted(times, np.min([own.times[list(own.starts)] for own in timelines], axis=0))
    findings = {finding.code: finding for own in reversed(timelines) for finding in own.findings}
    return Timeline(times, values, rows, tuple(findings.values()), tuple(starts.tolist()))


def own_steps(timeline: Timeline) -> Vector:
    """Return each signal's usual time between values, or infinity if it has fewer than two."""
    logged = ~np.isnan(timeline.values)
    return np.array([usual_step(timeline.times[rows]) if rows.sum() > 1 else np.inf for rows in logged.T])


def merge_scans(timeline: Timeline) -> Timeline:
    """Merge the rows of each scan into one, where a logger reads the signals in turn and stamps each."""
    logged = ~np.isnan(timeline.values)
    if logged.all() or not np.isfinite(step := own_steps(timeline).min()):
        return timeline
    joins = (np.diff(timeline.times) < _SAME_SCAN * step) & ~(logged[1:] & logged[:-1]).any(axis=1)
    if not joins.any():
        return timeline
    firsts = np.flatnonzero(np.append(True, ~joins))
    lasts = np.append(firsts[1:], len(logged)) - 1
    if np.mean(timeline.times[lasts] - timeline.times[firsts] > _SAME_SCAN * step) > 0.02:  # stamps all over the step
        return timeline
    scan = np.cumsum(np.append(False, ~joins))
    values = pd.DataFrame(timeline.values).groupby(scan).last().to_numpy()
    starts = tuple(int(scan[start]) for start in timeline.starts)
    return replace(timeline, times=timeline.times[firsts], values=values, rows=timeline.rows[lasts], starts=starts)
