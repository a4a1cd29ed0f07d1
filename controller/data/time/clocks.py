"""Finding the columns of a table that hold the time, and reading them in seconds."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Mask, Vector
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import CellError, naming, parse_numbers
from controller.data.formats.table import Header
from controller.data.formats.units import SECONDS
from controller.data.time import stamps
from controller.data.time.clock_changes import without_clock_changes
from controller.data.time.fractions import fraction_column
from controller.data.time.unitless import are_windows_ticks, unix_unit
from controller.problem.findings import Finding

_TIME = r"time|zeit|temps|tiempo|tijd|czas|aika|время|时间|時間|時刻|시간"
_EVIDENT = re.compile(
    rf"t|(?i:_?(({_TIME})(?<!temps)|time ?stamp|date ?[_/]?time|elapsed( time)?|uptime|line time|t(?=_[mun]?s$))"
    r"(_[a-z]+|[mun]s)?|millis|micros|ms|tout|x_value)"
)
_TIME_WORD = re.compile(
    rf"{_TIME}|timestamp|date(time|num)?|stamp|elapsed|uptime|tout|secs?|seconds|millis|micros|minutes|hours|ts|ticks?"
)
_AGREEMENT = 0.05  # between two statements of the same time


@dataclass(frozen=True)
class TimeAxis:
    """One or more time columns, in seconds from a common origin."""

    label: str
    seconds: list[Vector]
    is_numeric: bool
    unit: str | None  # as the problem or the file states it
    findings: tuple[Finding, ...] = ()
    origin: float = 0.0  # of dates, in seconds from 1970
    is_local: bool = False  # the times are dates without a zone
    unplaced: list[Mask] | None = None  # the rows of each column whose true time is not known


def is_evident(header: Header) -> bool:
    """Tell whether a header can only mean the time."""
    return any(_EVIDENT.fullmatch(name) for name in (header.bare, *header.others))


def suggests_time(header: Header) -> bool:
    """Tell whether a header may mean the time."""
    return is_evident(header) or bool(re.fullmatch(r"t_?\d+|t_\w+", header.bare) or _time_words(header))


def _time_words(header: Header) -> set[str]:
    return set(filter(_TIME_WORD.fullmatch, header.words))


def time_columns(part: TableExcerpt, taken: Collection[int] = ()) -> list[int]:
    """Return the columns that look like the time in the first rows, the best first.

    Dates and times of day come first, since they need no unit. A device's own count is better where the two agree and
    it is steadier, as it is beside the stamps of a serial monitor.
    """
    head = part.preview
    free = [column for column in range(len(head.table.headers)) if column not in taken]
    fractions = fraction_columns(part, free)
    found = [n for n in free if n in fractions or (n not in fractions.values() and _is_clock(head, n))]
    spelled = [column for column in found if stamps.is_spelled_time(head.cells(column))]
    reference = stamps.excerpt_seconds(head, spelled[0]) if spelled else None

    def rank(column: int) -> tuple[int, bool]:
        header, unit = head.table.headers[column], None
        if column not in spelled:
            unit = stamps.stated_unit(header, head.cells(column))
            if unit and reference is not None:
                own = stamps.excerpt_seconds(head, column)
                if _agree(_duration(own), _duration(reference)) and _jitter(own) < 0.5 * _jitter(reference):
                    return 0, False
        return (1 if column in spelled else 2 if unit else 3), not is_evident(header)

    return sorted(found, key=rank)


def own_time_columns(part: TableExcerpt, taken: Collection[int]) -> list[int]:
    """Return the time columns of a table that must have one, so that a first column that only rises will do."""
    head = part.preview
    rising = (n for n in range(min(2, len(part.table.headers) - 1)) if n not in taken)
    rising = (n for n in rising if len(steps := np.diff(_finite_numbers(head, n))) and np.all(steps > 0))
    return time_columns(part, taken) or list(rising)[:1]


def fraction_columns(part: TableExcerpt, columns: Collection[int]) -> dict[int, int]:
    """Return those of ``columns`` that are times in whole seconds, each with the column of its fractions."""
    head = part.preview
    times = (n for n in columns if suggests_time(head.table.headers[n]) or _is_date(head, n) or n == 0)
    return {column: found[0] for column in times if (found := fraction_column(part, column))}


def _is_date(head: TableExcerpt, column: int) -> bool:
    return stamps.is_spelled_time(head.cells(column)) or unix_unit(_finite_numbers(head, column)) == "s"


def is_certain(part: TableExcerpt, column: int) -> bool:
    """Tell whether a time column can be nothing else, by its header, its cells or its unit."""
    head = part.preview
    header, cells = head.table.headers[column], head.cells(column)
    if is_evident(header) or stamps.is_spelled_time(cells):
        return True
    return bool(stamps.stated_unit(header, cells) or _unit_by_settings(head, column) or fraction_column(part, column))


def _is_clock(head: TableExcerpt, column: int) -> bool:
    header, cells = head.table.headers[column], head.cells(column)
    if stamps.is_spelled_time(cells):
        return len(set(map(str, cells))) > 1 + (stamps.stamp_half(cells) == "date") * len(cells) // 2
    steps = np.diff(_finite_numbers(head, column))
    steps = steps * np.sign(np.sum(np.sign(steps)))
    if not steps.any() or np.mean(steps >= 0) < 0.9:
        return False
    is_even = np.mean(np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.9
    has_unit = stamps.stated_unit(header, cells) is not None or _unit_by_settings(head, column) is not None
    return suggests_time(header) or bool(is_even and has_unit)


def _finite_numbers(head: TableExcerpt, column: int) -> Vector:
    values = head.numbers(column)
    return values[np.isfinite(values)]


def _duration(seconds: Vector) -> float:
    """Return the time that a column spans, or NaN if it has too few different values to be compared."""
    finite = seconds[np.isfinite(seconds)]
    return float(np.ptp(finite)) if len(np.unique(finite)) > 1 / _AGREEMENT else np.nan


def _jitter(seconds: Vector) -> float:
    steps = np.diff(seconds[np.isfinite(seconds)])
    return float(np.mean(np.abs(steps - np.median(steps))))


def _agree(one: float, other: float) -> bool:
    return abs(one - other) < _AGREEMENT * other


def _unit_by_settings(head: TableExcerpt, column: int) -> str | None:
    """Return the unit in which a numeric column has the step that the file's settings state."""
    stated = head.table.step
    if stated is None or not stated.has_unit or len(steps := np.diff(_finite_numbers(head, column))) == 0:
        return None
    return next((unit for unit, size in SECONDS.items() if _agree(np.median(steps) * size, stated.seconds)), None)


def own_clocks(part: TableExcerpt, columns: Sequence[int]) -> list[int] | None:
    """Return each signal's own time column, if the table has one beside each channel."""
    head, headers = part.preview, part.table.headers
    clocks = sorted(time_columns(part, columns))
    if len(clocks) < 2:
        return None
    if clocks[0] < min(columns) and clocks[-1] < len(headers) - 1:
        own = [max(clock for clock in clocks if clock < column) for column in columns]
    elif clocks[-1] > max(columns) and clocks[0] > 0:
        own = [min(clock for clock in clocks if clock > column) for column in columns]
    else:
        return None

    def kind(clock: int) -> object:
        cells = head.cells(clock)
        return stamps.is_spelled_time(cells) or (stamps.stated_unit(headers[clock], cells), _time_words(headers[clock]))

    # Two clocks side by side, or of different kinds, are two views of one time.
    alike = [clock for clock in clocks if kind(clock) == kind(own[0])]
    return own if set(own) <= set(alike) and len(alike) > 1 and np.diff(alike).min() > 1 else None


def read_clock(columns: Sequence[tuple[TableExcerpt, int]], unit: str | None) -> TimeAxis:
    """Read time columns onto one axis. ``unit`` is the problem's own, which outranks what the files say."""
    tables = [id(part.table) for part, _ in columns]
    groups = [[n for n, own in enumerate(tables) if own == table] for table in dict.fromkeys(tables)]
    axes = [_read_columns([columns[n] for n in group], unit) for group in groups]
    found = {
        n: own + (axis.origin - axes[0].origin)
        for group, axis in zip(groups, axes, strict=True)
        for n, own in zip(group, axis.seconds, strict=True)
    }
    seconds, unplaced = [found[n] for n in range(len(columns))], None
    findings = tuple({finding.code: finding for axis in axes for finding in axis.findings}.values())
    if all(axis.is_local for axis in axes):
        seconds, unplaced, changes = without_clock_changes(seconds, axes[0].origin)
        findings += changes
    least_known = min(axes, key=lambda axis: bool(axis.unit) or not axis.is_numeric)
    return replace(least_known, seconds=seconds, origin=axes[0].origin, findings=findings, unplaced=unplaced)


def _read_columns(columns: Sequence[tuple[TableExcerpt, int]], unit: str | None) -> TimeAxis:
    """Read the time columns of one table together, so that their dates have one order of day and month."""
    (first, column), table = columns[0], columns[0][0].table
    parts = [stamps.whole_stamps(part, place) for part, place in columns]
    if len({cells.dtype.kind in "fiu" for cells in parts}) > 1:
        parts = [cells.astype(object) for cells in parts]
    cells, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
    is_numeric, label, size = not stamps.is_spelled_time(cells), table.label(column), 1.0
    findings: tuple[Finding, ...] = ()
    if unit is None and is_numeric:
        unit, size, findings = _implied_unit(first.preview, column, stamps.stated_unit(table.headers[column], cells))
    elif unit is None:
        unit = stamps.stated_unit(table.headers[column], cells)
    try:
        times = stamps.read_times(cells, unit, table.decimal, starts[1:-1])
    except CellError as error:
        piece = int(np.searchsorted(starts, error.row, side="right")) - 1
        with naming(table, columns[piece][1], columns[piece][0].rows):
            raise CellError(error.row - int(starts[piece]), str(error)) from None
    seconds = np.split(times.seconds * size, starts[1:-1])
    for own, (part, place) in zip(seconds, columns, strict=True):
        # All signals of a long table share the column, and the one with the most rows shows best what it is.
        if fraction := fraction_column(max((p for p, n in columns if n == place), key=lambda p: len(p.rows)), place):
            with naming(table, fraction[0], part.rows):
                own += parse_numbers(part.cells(fraction[0]), table.decimal) * fraction[1]
            unit = unit or "s"
    return TimeAxis(label, seconds, is_numeric, unit, findings, times.origin, times.kind == "local")


def _implied_unit(head: TableExcerpt, column: int, named: str | None) -> tuple[str | None, float, tuple[Finding, ...]]:
    """Return a numeric time's unit by its header, the settings or the dates beside it, a factor, and findings."""
    table, values = head.table, _finite_numbers(head, column)
    if named is None and are_windows_ticks(values):
        return "ns", 100.0, ()
    dates = next((other for other in time_columns(head) if stamps.is_spelled_time(head.cells(other))), None)
    span = np.nan if dates is None else _duration(stamps.excerpt_seconds(head, dates))
    by_dates = next((name for name, size in SECONDS.items() if _agree(_duration(values) * size, span)), None)
    unit = named or table.time_unit or _unit_by_settings(head, column) or by_dates
    counts = len(values) > 1 and np.median(np.diff(values)) == 1
    if unit is None and table.step and table.step.has_unit and counts and not suggests_time(table.headers[column]):
        return "s", table.step.seconds, ()
    message = f'The times in {table.label(column)} were taken to be in "{unit or "s"}"'
    if dates is not None and np.isfinite(span * _duration(values)) and by_dates != (unit or "s"):
        message += f", but {table.label(dates)} runs at another rate."
    elif unit is None and table.step and table.step.has_unit:
        message += f", which does not agree with the file's setting ({table.step.text})."
    else:
        note = Finding("time_unit", "note", message + ".", "If not, set data.time_unit.")
        return unit, 1.0, (note,) * (unit not in (None, "s"))
    return unit, 1.0, (Finding("time_unit", "warning", message, "Set data.time_unit, or name another data.time."),)
