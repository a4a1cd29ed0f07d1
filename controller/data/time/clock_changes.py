"""Undoing the start and the end of summer time in local times that name no zone.

The log does not say where it was made. So a change counts only where the stamps show one, at a date and hour at which
the clocks of some country did change.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Indices, Mask, Vector
from controller.problem.findings import Finding

# One zone for each rule of summer time, as the local clock shows it.
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Europe/Moscow", "Atlantic/Azores", "America/Nuuk"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago", "America/Asuncion"),
    *("America/Sao_Paulo", "Australia/Sydney", "Australia/Lord_Howe", "Pacific/Auckland", "Africa/Cairo"),
    *("Africa/Casablanca", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran"),
)
_DAY, _HALF_HOUR = 86_400, 1800
_YEARS = (0.0, 4e9)  # seconds from 1970 in which changes are looked for
_CHANCE = 0.05  # the share of empty hours in a log, up to which one at the very hour of a change is no accident
_CROWDED = 1.5  # times the usual number of rows, from which an hour holds the rows of two
_AROUND = 6  # hours on each side that show what is usual
_REMEDY = "Export the time in UTC, or with its offset."


def without_clock_changes(
    series: Sequence[Vector], origin: float
) -> tuple[list[Vector], list[Mask], tuple[Finding, ...]]:
    """Return each column of times as if the clock had run on, a mask of its rows that cannot be placed, and findings.

    The times are seconds from ``origin``, which counts from 1970 on the local clock.
    """
    times = np.sort(np.concatenate(series))
    times = times[(times + origin > _YEARS[0]) & (times + origin < _YEARS[1])]
    results, findings = [own.copy() for own in series], []
    unplaced = [np.zeros(len(own), dtype=bool) for own in series]
    if len(times) < 3 or np.median(np.diff(times)) > _DAY / 4:  # an hour is only jitter in so slow a log
        return results, unplaced, ()
    for changes in _changes(np.unique((times + origin) // _DAY)):
        evidence = {(start - origin, size): _evidence(series, times, start - origin, size) for start, size in changes}
        start, size = max(evidence, key=lambda change: evidence[change])
        if not evidence[start, size]:
            continue
        for own, result, lost in zip(series, results, unplaced, strict=True):
            result[own >= start + abs(size)] -= size
            if len(inside := _within(own, start, -size)):
                if len(back := np.flatnonzero(np.diff(own[inside]) < 0)) == 1:
                    result[inside[back[0] + 1 :]] -= size
                else:
                    lost[inside], result[inside] = True, result[inside].min()
        is_lost = any(lost[_within(own, start, -size)].any() for own, lost in zip(series, unplaced, strict=True))
        findings.append(_finding(_local(start + origin), size, is_lost))
    return results, unplaced, tuple(findings)


def _local(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=round(seconds))


def _changes(days: Vector) -> Iterator[list[tuple[float, float]]]:
    """Yield the changes of each day that has any: the first time that is skipped or repeated, and the gain."""

    def offset(zone: ZoneInfo, seconds: float, fold: int = 0) -> float:
        return (zone.utcoffset(_local(seconds).replace(fold=fold)) or timedelta()).total_seconds()

    zones = list(map(ZoneInfo, _ZONES))
    for day in _DAY * days:
        found = set()
        for zone in zones:
            if size := offset(zone, day + _DAY) - offset(zone, day - 1):
                marks = day + np.arange(0, _DAY, _HALF_HOUR)
                found |= {*[(float(at), size) for at in marks if offset(zone, at) != offset(zone, at, fold=1)][:1]}
        if found:
            yield sorted(found)


def _within(times: Vector, start: float, length: float) -> Indices:
    return np.flatnonzero((times >= start) & (times < start + length))


def _evidence(series: Sequence[Vector], times: Vector, start: float, size: float) -> float:
    """Score how well the stamps show a change, with 0 if they do not. ``times`` are those of all series, sorted."""
    if size > 0:
        after = int(np.searchsorted(times, start))
        if not 0 < after < len(times) or times[after] < start + size:
            return 0.0
        rest, steps = times[after] - times[after - 1] - size, np.delete(np.diff(times), after - 1)
        is_rare = np.maximum(steps - size, 0).sum() < _CHANCE * steps.sum() and rest <= 2 * steps.max()
        return size * bool(is_rare or abs(rest - np.median(steps[steps > 0])) < 1) if steps.any() else 0.0
    for own in series:
        steps = np.diff(own[_within(own, start, -size)])
        if np.sum(steps < 0) == 1 and steps.min() < size / 2:
            return np.inf
    edges = np.searchsorted(times, start - size * np.arange(-_AROUND, _AROUND + 2))
    counts = np.diff(edges)
    steps = np.append(np.diff(times[edges[0] : edges[_AROUND]]), np.diff(times[edges[_AROUND + 1] : edges[-1]]))
    if not (steps := steps[steps <= -1.1 * size]).any() or counts[_AROUND] <= np.delete(counts, _AROUND).max():
        return 0.0
    covered = counts[_AROUND] * float(steps.mean())  # the time that so many rows usually take
    return covered + size if covered >= -_CROWDED * size else 0.0


def _finding(start: datetime, size: float, is_lost: bool) -> Finding:
    way, event = ("forward", "begins") if size > 0 else ("back", "ends")
    when = f"{start + timedelta(seconds=max(-size, 0)):%H:%M on %Y-%m-%d}"
    message = f"The clock changes at {when}: it goes {way} by {abs(size) / 60:g} minutes, as summer time {event}. "
    if is_lost:
        message += "The rows whose times come twice were left out, since their order is not known."
        return Finding("clock_change", "warning", message, _REMEDY)
    return Finding("clock_change", "note", message + "The later times were corrected.", _REMEDY)
