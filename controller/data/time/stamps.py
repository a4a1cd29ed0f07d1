"""A time column as seconds: numbers in some unit, dates, times of day or durations."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal

import numpy as np
import pandas as pd
from dateutil import parser

from controller.arrays import Indices, Vector
from controller.data.formats.cells import CellError, is_missing, numbers, plain, quantities
from controller.data.formats.table import Cells, Header
from controller.data.formats.units import SECONDS, time_unit
from controller.data.time.zones import UTC_OFFSETS
from controller.wording import quoted

_CLOCK = re.compile(
    r"(?P<date>.*?)[t ,_]*(?<![\d:])(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:;](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m\b)? ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: ?[(\[](?P<bracketed>[\w/ ]+)[)\]]| [a-z]{3,5})?(?P<year> \d{4})?"
)
_SPELLED = re.compile(r"\d:\d|\d[-/]\w+[-/]\d|^\d\d?\.\d\d?\.\d|[a-z]{3}.* \d{4}|\d{8}t\d")
# 20250131134500 and 31.01.2025 13.45.00: the date, then the hours, minutes and seconds.
_WITHOUT_COLONS = re.compile(
    r"^((?:19|20)\d\d[01]\d[0-3]\d|\d+[-./]\d+[-./]\d+(?=[ t_]))[ t_-]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d)(?!\d)"
)
_DAY = SECONDS["d"]
_SHEET_EPOCH = date(1899, 12, 31).toordinal()
_NOT_A_TIME = "is not a time. Write seconds, or a date such as 2025-01-31 13:45:00."


@dataclass(frozen=True)
class Times:
    """A time column. Of dates, ``origin + seconds`` counts from 1970; without a zone, as if they were in UTC."""

    seconds: Vector  # NaN where the cell is empty
    kind: Literal["elapsed", "clock", "local", "utc"]  # numbers; times of day or durations; dates; dates with a zone
    origin: float = 0.0


def is_spelled_time(cells: Cells) -> bool:
    """Whether a column holds dates or times of day, and not plain numbers."""
    if cells.dtype.kind in "mM":
        return True
    texts = _sample(cells)
    return sum(bool(_SPELLED.search(text)) for text in texts) > len(texts) / 2


def is_half(cells: Cells) -> bool:
    """Whether a column holds only dates, or only times of day."""
    return _half(cells) is not None


def is_date(cells: Cells) -> bool:
    """Whether a column holds only dates."""
    return _half(cells) == "date"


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
    text = plain(cell)[:100]
    if "m" in text:
        text = re.sub(r"(?<=[\d ])([ap])\. ?m\.?", r"\1m", text)
    return _WITHOUT_COLONS.sub(r"\1 \2:\3:\4", text)


def stated_unit(header: Header, cells: Cells) -> str | None:
    """The unit that the header or the cells name. Counts since 1970 and day numbers give themselves away."""
    words = [
        word for word in (*header.units, header.name) if len(word) > 1 or word.casefold() != header.name.casefold()
    ]
    if cells.dtype.kind == "O" and not is_spelled_time(cells):
        with suppress(CellError):
            cells, unit = quantities(cells, None)
            words.insert(0, unit)
    if named := next(filter(None, map(time_unit, words)), None):
        return named
    return _evident_unit(cells[np.isfinite(cells)]) if cells.dtype.kind in "fiu" else None


def _evident_unit(times: Vector) -> str | None:
    if len(times) < 2:
        return None
    for unit in ("s", "ms", "us", "ns"):
        if 9e8 < times[0] * SECONDS[unit] < 4e9:  # the years 1998 to 2096
            return unit
    # A spreadsheet counts days since 1900. Its steps are whole seconds, and are not round as they stand.
    step = abs(float(np.median(np.diff(times))))
    is_whole = [abs(count - round(count)) < 0.01 < count for count in (step * _DAY, step * 1e4)]
    return "d" if 36_526 < times[0] < 60_000 and step < 0.011 and is_whole == [True, False] else None


def seconds(cells: Cells, unit: str | None, decimal: str | None) -> Vector:
    """Seconds from any origin; NaN where the cell is empty."""
    return read_times(cells, unit, decimal).seconds


def read_times(cells: Cells, unit: str | None, decimal: str | None, starts: Indices | None = None) -> Times:
    """``starts`` are the rows at which another signal's stamps begin, if the cells hold those of several."""
    if cells.dtype.kind in "mM":
        known = cells[~np.isnat(cells)]
        if not len(known):
            return Times(np.full(len(cells), np.nan), "elapsed")
        if cells.dtype.kind == "m":
            return Times(cells / np.timedelta64(1, "s"), "clock")
        origin = float((known[0] - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return Times((cells - known[0]) / np.timedelta64(1, "s"), "local", origin)
    if not is_spelled_time(cells):
        return Times(numbers(cells, decimal) * SECONDS[unit or "s"], "elapsed")
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object).fillna("").to_numpy())
    texts = [str(cell).strip() for cell in distinct]
    if all(re.fullmatch(r"\d{4}-?\d\d-?\d\d([T ]\d\d:?\d\d.*)?|", text) for text in texts[:100]):
        with suppress(ValueError, OverflowError):
            stamps = pd.to_datetime(texts, format="ISO8601", utc=True).tz_convert(None).to_numpy()
            times, zoned = read_times(stamps[codes], None, None), re.search(r":\d\d.*[-+Z]", max(texts[:100], key=len))
            return Times(times.seconds, "utc" if zoned else "local", times.origin)
    try:
        times = _spelled_times(texts, unit)
    except CellError as error:
        raise CellError(int(np.argmax(codes == error.row)), str(error)) from None
    parts = np.split(times.seconds[codes], [] if starts is None else starts)
    return Times(
        np.concatenate(list(map(_past_midnight, parts)) if times.kind == "clock" else parts), times.kind, times.origin
    )


def _spelled_times(texts: list[str], unit: str | None) -> Times:
    clock, dates = np.full(len(texts), np.nan), np.full(len(texts), None, dtype=object)
    zones: dict[str, int] = {}  # the first row of each name that stands in place of an offset
    has_zone = False
    for row, text in enumerate(map(_spelling, texts)):
        if found := _CLOCK.fullmatch(text):
            dates[row] = found["date"] + (found["year"] or "")
            clock[row] = _clock_seconds(found, unit, row)
            has_zone |= bool(found["sign"])
            if (zone := found["zone"] or found["bracketed"]) and not found["sign"]:
                zones.setdefault(zone, row)
                clock[row] -= 3600 * UTC_OFFSETS.get(zone, 0.0)
        elif not is_missing(text):
            dates[row], clock[row] = text, 0.0
    if len(zones) > 1 and (unknown := [row for zone, row in zones.items() if zone not in UTC_OFFSETS]):
        raise CellError(unknown[0], f"{quoted(texts[unknown[0]])} has an unknown time zone. Export the time in UTC.")
    codes, distinct = pd.factorize(dates)
    readings = [np.array([*(_day(day, *order) for day in distinct), 0.0])[codes] for order in _DATE_ORDERS]
    # 01/02 and 02/02 are a day or a month apart. A log is one experiment, so the reading that keeps it together wins.
    days = min(readings, key=lambda days: (np.isnan(days).sum(), np.abs(np.diff(days[codes >= 0])).sum()))
    if np.isnan(days).any():
        row = int(np.argmax(np.isnan(days)))
        raise CellError(row, f"{quoted(texts[row])} {_NOT_A_TIME}")
    # A workbook shows a time of 24 hours or more as a date in January 1900.
    days = np.where(np.abs(days - _SHEET_EPOCH - 30) <= 30, days - _SHEET_EPOCH, days)
    if days.max() < _SHEET_EPOCH:
        return Times(days * _DAY + clock, "clock")
    first = days[codes >= 0][0]
    kind: Literal["utc", "local"] = "utc" if has_zone or set(zones) & set(UTC_OFFSETS) else "local"
    return Times((days - first) * _DAY + clock, kind, (first - date(1970, 1, 1).toordinal()) * _DAY)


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


# (the year of a date that has none, day first, year first); 2000 was a leap year
_DATE_ORDERS = (
    (2001, False, False),
    (2001, True, False),
    (2001, False, True),
    (2000, False, False),
    (2000, True, False),
)


def _day(text: str, year: int, day_first: bool, year_first: bool) -> float:
    if duration := re.fullmatch(r"(\d+)(?: ?d(?:ays?)?|\.)|", text):
        return float(duration[1] or 0)
    if not re.search(r"\d\D+\w|[a-z]\W*\d|\d{8}", text):
        return np.nan
    try:
        default = datetime(year, 1, 1)
        return parser.parse(text, dayfirst=day_first, yearfirst=year_first, default=default, ignoretz=True).toordinal()
    except (ValueError, ArithmeticError):
        return np.nan


def _past_midnight(clock: Vector) -> Vector:
    """Times without a date, counted on where they wrap: each day, or each hour for minutes and seconds."""
    known = np.isfinite(clock)
    for cycle in (3600.0, _DAY):
        if known.any() and 0.9 * cycle < np.nanmax(clock) < cycle:
            steps = np.diff(clock[known], prepend=clock[known][0])
            clock[known] += cycle * np.cumsum(np.sign(-steps) * (np.abs(steps) > 0.9 * cycle))
            break
    return clock
