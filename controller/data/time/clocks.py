"""Finding the columns of a table that hold the time, and reading them in seconds."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Vector
from controller.data.excerpt import Excerpt
from controller.data.formats.cells import CellError, naming, parse_numbers
from controller.data.formats.table import Cells, Header
from controller.data.formats.units import SECONDS
from controller.data.time import stamps
from controller.problem.findings import Finding

_EVIDENT = re.compile(
    r"t|(?i:_?(time|time ?stamp|date ?[_/]?time|elapsed( time)?|zeit|uptime|line time|t(?=_[mun]?s$))(_[a-z]+)?"
    r"|millis|micros|ms|tout|x_value)"
)
_TIME_WORD = re.compile(
    r"time|timestamp|datetime|date|stamp|elapsed|zeit|temps|tiempo|tout|secs?|seconds|millis|micros|minutes|hours|ts|ticks?"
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


def is_evident(header: Header) -> bool:
    """Tell whether a header can only mean the time."""
    return any(_EVIDENT.fullmatch(name) for name in (header.bare, *header.others))


def suggests_time(header: Header) -> bool:
    """Tell whether a header may mean the time."""
    return is_evident(header) or bool(re.fullmatch(r"t_?\d+|t_\w+", header.bare) or _time_words(header))


def _time_words(header: Header) -> set[str]:
    return set(filter(_TIME_WORD.fullmatch, header.words))


def time_columns(part: Excerpt, taken: Collection[int] = ()) -> list[int]:
    """Return the columns that look like the time in the first rows, the best first.

    Dates and times of day come first, since they need no unit. A device's own count is better where the two agree and
    it is steadier, as it is beside the stamps of a serial monitor.
    """
    head = part.preview
    found = [column for column in range(len(head.table.headers)) if column not in taken and _is_clock(head, column)]
    spelled = [column for column in found if stamps.is_spelled_time(head.cells(column))]
    reference = _preview_seconds(head, spelled[0]) if spelled else None

    def rank(column: int) -> tuple[int, bool]:
        header, unit = head.table.headers[column], None
        if column not in spelled:
            unit = stamps.stated_unit(header, head.cells(column))
            if unit and reference is not None:
                own = _preview_seconds(head, column)
                if _agree(_duration(own), _duration(reference)) and _jitter(own) < 0.5 * _jitter(reference):
                    return 0, False
        return (1 if column in spelled else 2 if unit else 3), not is_evident(header)

    return sorted(found, key=rank)


def is_certain(part: Excerpt, column: int) -> bool:
    """Tell whether a time column can be nothing else, by its header, its cells or its unit."""
    head = part.preview
    header, cells = head.table.headers[column], head.cells(column)
    if is_evident(header) or stamps.is_spelled_time(cells):
        return True
    return bool(stamps.stated_unit(header, cells) or _unit_by_settings(head, column))


def _is_clock(head: Excerpt, column: int) -> bool:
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


def _finite_numbers(head: Excerpt, column: int) -> Vector:
    try:
        values = parse_numbers(head.cells(column), head.table.decimal)
    except CellError:
        return np.zeros(0)
    return values[np.isfinite(values)]


def _preview_seconds(head: Excerpt, column: int) -> Vector:
    try:
        cells = _whole_stamps(head, column)
        unit = stamps.stated_unit(head.table.headers[column], cells)
        return stamps.read_times(cells, unit, head.table.decimal).seconds
    except CellError:
        return np.full(len(head.rows), np.nan)


def _duration(seconds: Vector) -> float:
    """Return the time that a column spans, or NaN if it has too few different values to be compared."""
    finite = seconds[np.isfinite(seconds)]
    return float(np.ptp(finite)) if len(np.unique(finite)) > 1 / _AGREEMENT else np.nan


def _jitter(seconds: Vector) -> float:
    steps = np.diff(seconds[np.isfinite(seconds)])
    return float(np.mean(np.abs(steps - np.median(steps))))


def _agree(one: float, other: float) -> bool:
    return abs(one - other) < _AGREEMENT * other


def _unit_by_settings(head: Excerpt, column: int) -> str | None:
    """Return the unit in which a numeric column has the step that the file's settings state."""
    stated = head.table.step
    if stated is None or not stated.has_unit or len(steps := np.diff(_finite_numbers(head, column))) == 0:
        return None
    return next((unit for unit, size in SECONDS.items() if _agree(np.median(steps) * size, stated.seconds)), None)


def own_clocks(part: Excerpt, columns: Sequence[int]) -> list[int] | None:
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


def read_clock(columns: Sequence[tuple[Excerpt, int]], unit: str | None) -> TimeAxis:
    """Read time columns onto one axis. ``unit`` is the problem's own, which outranks what the file says."""
    (first, column), table = columns[0], columns[0][0].table
    parts = [_whole_stamps(part, place) for part, place in columns]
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
        seconds = stamps.read_times(cells, unit, table.decimal, starts[1:-1]).seconds * size
    except CellError as error:
        piece = int(np.searchsorted(starts, error.row, side="right")) - 1
        with naming(table, columns[piece][1], columns[piece][0].rows):
            raise CellError(error.row - int(starts[piece]), str(error)) from None
    return TimeAxis(label, np.split(seconds, starts[1:-1]), is_numeric, unit, findings)


def _whole_stamps(part: Excerpt, column: int) -> Cells:
    """Return a column's cells, joined with a neighbour's if one has the dates and the other the times of day."""
    cells = part.cells(column)
    for other in (column - 1, column + 1):
        if stamps.stamp_half(cells) and 0 <= other < len(part.table.headers):
            cells = stamps.joined(cells, part.cells(other))
    return cells


def _implied_unit(head: Excerpt, column: int, named: str | None) -> tuple[str | None, float, tuple[Finding, ...]]:
    """Return a numeric time's unit by its header, the settings or the dates beside it, a factor, and findings."""
    table, values = head.table, _finite_numbers(head, column)
    dates = next((other for other in time_columns(head) if stamps.is_spelled_time(head.cells(other))), None)
    span = np.nan if dates is None else _duration(_preview_seconds(head, dates))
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
