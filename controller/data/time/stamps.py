"""A time column as seconds: numbers in some unit, dates, times of day or durations."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd
from dateutil import parser

from controller.arrays import Vector
from controller.data.formats.cells import CellError, is_missing, numbers, plain
from controller.data.formats.table import Cells, Header
from controller.wording import quoted

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_UNIT_WORDS = {
    "ns": r"ns|nsec|nanos(econds)?",
    "us": r"[uμ]s|[uμ]sec|micros(econds)?",
    "ms": r"ms|msec|millis(econds)?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "d": r"days?",
}
_CLOCK = re.compile(
    r"(?P<date>.*?)[t ,_]*(?<![\d:])(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m)? ?(?:[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?P<year> \d{4})?"
)
_SPELLED = re.compile(r"\d:\d|\d[-/]\w+[-/]\d|^\d\d?\.\d\d?\.\d|[a-z]{3}.* \d{4}|\d{8}t\d")
# 20250131134500 and 31.01.2025 13.45.00: the date, then the hours, minutes and seconds.
_WITHOUT_COLONS = re.compile(
    r"^((?:19|20)\d\d[01]\d[0-3]\d|\d+[-./]\d+[-./]\d+(?=[ t_]))[ t_-]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d)(?!\d)"
)
_DAY = SECONDS["d"]
_NOT_A_TIME = "is not a time. Write seconds, or a date such as 2025-01-31 13:45:00."


def is_spelled_time(cells: Cells) -> bool:
    """Whether a column holds dates or times of day, and not plain numbers."""
    if cells.dtype.kind in "mM":
        return True
    texts = _sample(cells)
    return sum(bool(_SPELLED.search(text)) for text in texts) > len(texts) / 2


def is_half(cells: Cells) -> bool:
    """Whether a column holds only dates, or only times of day."""
    return _half(cells) is not None


def joined(cells: Cells, neighbour: Cells) -> Cells:
    """Dates with their times of day, if one of the columns has each; else ``cells`` as they are."""
    halves = {_half(cells): cells, _half(neighbour): neighbour}
    if set(halves) != {"date", "clock"}:
        return cells
    pairs = zip(map(str, halves["date"]), map(str, halves["clock"]), strict=True)
    return np.array(
        ["" if is_missing(date) or is_missing(clock) else f"{date} {clock}" for date, clock in pairs], dtype=object
    )


def _half(cells: Cells) -> str | None:
    if cells.dtype.kind != "O" or not is_spelled_time(cells):
        return None
    clocks = [_CLOCK.fullmatch(text) for text in _sample(cells)]
    if not any(clocks):
        return "date"
    return None if any(found and found["date"] for found in clocks) else "clock"


def _sample(cells: Cells) -> list[str]:
    return [_spelling(str(cell)) for cell in cells[:: max(1, len(cells) // 50)] if not is_missing(str(cell))]


def _spelling(cell: str) -> str:
    return _WITHOUT_COLONS.sub(r"\1 \2:\3:\4", plain(cell))


def stated_unit(header: Header, cells: Cells) -> str | None:
    """The unit that the header or the cells name. Counts since 1970 and day numbers give themselves away."""
    middle = cells[len(cells) // 2]
    words = [*header.units, header.name.casefold(), *re.findall(r"(?<=\d) ?([a-zμ]+)$", plain(str(middle)))]
    for unit, pattern in _UNIT_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words if word != header.name.casefold() or len(word) > 1):
            return unit
    return _evident_unit(cells[np.isfinite(cells)]) if cells.dtype.kind in "fiu" else None


def _evident_unit(times: Vector) -> str | None:
    if len(times) < 2:
        return None
    for unit in ("ms", "us", "ns"):
        if 9e8 < times[0] * SECONDS[unit] < 4e9:  # the years 1998 to 2096
            return unit
    # A spreadsheet counts days since 1900. Its steps are whole seconds, and are not round as they stand.
    step = abs(float(np.median(np.diff(times))))
    is_whole = [abs(count - round(count)) < 0.01 < count for count in (step * _DAY, step * 1e4)]
    return "d" if 36_526 < times[0] < 60_000 and step < 0.011 and is_whole == [True, False] else None


def seconds(cells: Cells, unit: str | None, decimal: str | None) -> Vector:
    """Seconds from any origin; NaN where the cell is empty."""
    if cells.dtype.kind in "mM":
        known = cells[~np.isnat(cells)]
        return (cells - known[0]) / np.timedelta64(1, "s") if len(known) else np.full(len(cells), np.nan)
    if not is_spelled_time(cells):
        return numbers(cells, decimal) * SECONDS[unit or "s"]
    texts = pd.Series(cells, dtype=object).fillna("").astype(str)
    if texts[:100].str.fullmatch(r"\d{4}-?\d\d-?\d\d([T ]\d\d:?\d\d.*)?|").all():
        with suppress(ValueError):
            return seconds(pd.to_datetime(texts, format="ISO8601", utc=True).dt.tz_convert(None).to_numpy(), None, None)
    return _spelled_seconds(texts.tolist(), unit)


def _spelled_seconds(texts: list[str], unit: str | None) -> Vector:
    clock, dates = np.full(len(texts), np.nan), np.full(len(texts), None, dtype=object)
    for row, text in enumerate(map(_spelling, texts)):
        if found := _CLOCK.fullmatch(text):
            dates[row] = found["date"] + (found["year"] or "")
            clock[row] = _clock_seconds(found, unit, row)
        elif not is_missing(text):
            dates[row], clock[row] = text, 0.0
    codes, distinct = pd.factorize(dates)
    if list(distinct) == [""]:
        return _past_midnight(clock)
    readings = [np.array([*(_day(date, *order) for date in distinct), 0.0])[codes] for order in _DATE_ORDERS]
    # 01/02 and 02/02 are a day or a month apart. A log is one experiment, so the reading that keeps it together wins.
    days = min(readings, key=lambda days: (np.isnan(days).sum(), np.abs(np.diff(days[codes >= 0])).sum()))
    if np.isnan(days).any():
        row = int(np.argmax(np.isnan(days)))
        raise CellError(row, f"{quoted(texts[row])} {_NOT_A_TIME}")
    return (days - days[codes >= 0][0]) * _DAY + clock


def _clock_seconds(found: re.Match[str], unit: str | None, row: int) -> float:
    first, second, fraction = int(found["first"]), int(found["second"]), float(f"0.{found['fraction'] or 0}")
    if found["third"] is None and not (found["date"] or found["half"]):
        if found["fraction"] or unit == "s":
            return 60 * first + second + fraction
        if unit is None:
            remedy = 'Set data.time_unit to that of its last part: "min" or "s".'
            raise CellError(row, f"{quoted(found[0])} may be hours and minutes, or minutes and seconds. {remedy}")
    if found["half"]:
        first = first % 12 + 12 * (found["half"] == "pm")
    offset = 3600 * int(found["hours"] or 0) + 60 * int(found["minutes"] or 0)
    return (
        3600 * first + 60 * second + int(found["third"] or 0) + fraction + (offset if found["sign"] == "-" else -offset)
    )


_DATE_ORDERS = ((False, False), (True, False), (False, True))  # (day first, year first)


def _day(date: str, day_first: bool, year_first: bool) -> float:
    if duration := re.fullmatch(r"(\d+) days?|", date):
        return float(duration[1] or 0)
    if not re.search(r"\d\D+\w|[a-z]\W*\d|\d{8}", date):
        return np.nan
    try:
        return parser.parse(date, dayfirst=day_first, yearfirst=year_first, default=datetime(2000, 1, 1)).toordinal()
    except (ValueError, OverflowError):
        return np.nan


def _past_midnight(clock: Vector) -> Vector:
    """Times without a date, counted on where they wrap: each day, or each hour for minutes and seconds."""
    known = np.isfinite(clock)
    for cycle in (3600.0, _DAY):
        if 0.9 * cycle < np.nanmax(clock) < cycle:
            steps = np.diff(clock[known], prepend=clock[known][0])
            clock[known] += cycle * np.cumsum(np.sign(-steps) * (np.abs(steps) > 0.9 * cycle))
            break
    return clock
