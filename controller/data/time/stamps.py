"""Parsing a time column into seconds, from numbers in some unit, dates, times of day or durations."""

import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from controller.arrays import Indices, Vector
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import LETTER, CellError, is_missing, normalized, parse_numbers, parse_quantities
from controller.data.formats.table import Cells, Header
from controller.data.formats.units import SECONDS, time_unit
from controller.data.time import day_numbers
from controller.data.time.dates import DateColumn
from controller.data.time.languages import translator
from controller.data.time.unitless import UNIX_TIMES, unix_unit
from controller.data.time.zones import UTC_OFFSETS
from controller.wording import quoted

_CLOCK = re.compile(
    r"(?P<date>.*?)[t ,_]*(?<![\d:])(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:;](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m\b)? ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: ?[(\[](?P<bracketed>[\w/ ]+)[)\]]| [a-z]{3,5})?(?P<year> \d{4})?"
)
_SPELLED = re.compile(r"\d:\d|\d[-/]\w+[-/]\d|^\d\d?\. ?\d\d?\. ?\d|[^\W\d]{3}.* \d{4}|\d{8}t\d|\d[年년]")
# 20250131134500 and 31.01.2025 13.45.00: the date, then the hours, minutes and seconds.
_WITHOUT_COLONS = re.compile(
    r"^((?:19|20)\d\d[01]\d[0-3]\d|\d+[-./]\d+[-./]\d+(?=[ t_]))[ t_-]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d)(?!\d)"
)
# The same after the words of a date, and with the signs of Chinese, Japanese and Korean.
_IN_WORDS = re.compile(
    r"(?:(?<=\d{4})([^\d]+)|())(\d\d?)(?(1)[.h時时시]|[時时시]) ?(\d\d?)[.分분] ?(\d\d?)(?:[秒초]|\b)(?!\.\d{4})"
)
_DAY = SECONDS["d"]
_SHEET_EPOCH = date(1899, 12, 31).toordinal()
_DATE_WORDS = {"date", "datetime", "datum", "datenum"}


@dataclass(frozen=True)
class Times:
    """A parsed time column. For dates, ``origin + seconds`` counts from 1970, in UTC unless a zone is given."""

    seconds: Vector  # NaN where the cell is empty
    kind: Literal["elapsed", "clock", "local", "utc"]  # numbers; times of day or durations; dates; dates with a zone
    origin: float = 0.0


def is_spelled_time(cells: Cells) -> bool:
    """Tell whether a column holds dates or times of day, and not plain numbers."""
    if cells.dtype.kind in "mM":
        return True
    texts = _sample(cells)
    return sum(bool(_SPELLED.search(text)) for text in texts) > len(texts) / 2


def joined(cells: Cells, neighbour: Cells) -> Cells:
    """Join dates with their times of day, if one of the columns has each. Else return ``cells`` itself."""
    halves = {stamp_half(cells): cells, stamp_half(neighbour): neighbour}
    if set(halves) != {"date", "clock"}:
        return cells
    pairs = zip(map(str, halves["date"]), map(str, halves["clock"]), strict=True)
    return np.array(["" if any(map(is_missing, pair)) else " ".join(pair) for pair in pairs], dtype=object)


def whole_stamps(part: TableExcerpt, column: int) -> Cells:
    """Return a column's cells, joined with a neighbour's if one has the dates and the other the times of day."""
    cells = part.cells(column)
    for other in (column - 1, column + 1):
        if stamp_half(cells) and 0 <= other < len(part.table.headers):
            cells = joined(cells, part.cells(other))
    return cells


def excerpt_seconds(part: TableExcerpt, column: int) -> Vector:
    """Try a column as the time, and return its seconds, which are all NaN if it is none."""
    if column not in part.seconds:
        cells = whole_stamps(part, column)
        unit = stated_unit(part.table.headers[column], cells)
        try:
            part.seconds[column] = read_times(cells, unit, part.table.decimal).seconds
        except CellError:
            part.seconds[column] = np.full(len(cells), np.nan)
    return part.seconds[column]


def stamp_half(cells: Cells) -> str | None:
    """Return "date" for a column of only dates, "clock" for one of only times of day, and else None."""
    if cells.dtype.kind != "O" or not is_spelled_time(cells):
        return None
    clocks = [re.search(r"(\d\D+)?\d+:\d", text) for text in _sample(cells)]
    if not any(clocks):
        return "date"
    return None if any(found and found[1] for found in clocks) else "clock"


def _sample(cells: Cells) -> list[str]:
    return _spellings(tuple(map(str, cells[:: max(1, len(cells) // 50)])))


@lru_cache(maxsize=256)  # every guess about a table asks again what its columns hold
def _spellings(cells: tuple[str, ...]) -> list[str]:
    return [_spelling(cell) for cell in cells if not is_missing(cell)]


def _spelling(cell: str) -> str:
    text = normalized(cell)[:100]
    if "m" in text or not text.isascii():  # the dots of "p. m." and its like
        text = re.sub(rf"(?<=[\d ])({LETTER})\. ?({LETTER})\b\.?", r"\1\2", text)
    if ":" in text[:-3]:  # the colon of an offset aside
        return text
    return _IN_WORDS.sub(r"\1 \3:\4:\5", _WITHOUT_COLONS.sub(r"\1 \2:\3:\4", text))


def stated_unit(header: Header, cells: Cells) -> str | None:
    """Return the unit that the header or the cells name, or that Unix times and day numbers show by their size."""
    words = header.units
    if cells.dtype.kind == "O" and not is_spelled_time(cells):
        with suppress(CellError):
            cells, unit = parse_quantities(cells, None)
            words = [unit, *words]
    named = next(filter(None, map(time_unit, words)), None)
    if cells.dtype.kind not in "fiu":
        return named
    times = cells[np.isfinite(cells)]
    # A name such as "sec" above numbers that would be thousands of years is left over from another export.
    if named and not (len(times) and times[0] * SECONDS[named] > 100 * UNIX_TIMES[1]):
        return named
    return _evident_unit(header, times) or named


def _evident_unit(header: Header, times: Vector) -> str | None:
    if day_numbers.are_evident(times) or (_DATE_WORDS & set(header.words) and day_numbers.epoch_of(times)):
        return "d"
    return unix_unit(times)


def read_times(
    cells: Cells, unit: str | None, decimal: str | None, starts: Indices | None = None, *, calendar: bool = False
) -> Times:
    """Read a time column. ``starts`` are the rows at which another signal's stamps begin, if it holds several.

    A log needs only the time between its rows. With ``calendar`` the dates themselves matter, as in a schedule, and
    one that is ambiguous raises CellError.
    """
    if cells.dtype.kind in "mM":
        valid = cells[~np.isnat(cells)]
        if not len(valid):
            return Times(np.full(len(cells), np.nan), "elapsed")
        if cells.dtype.kind == "m":
            return Times(cells / np.timedelta64(1, "s"), "clock")
        origin = float((valid[0] - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return Times((cells - valid[0]) / np.timedelta64(1, "s"), "local", origin)
    if not is_spelled_time(cells):
        return _counted_times(parse_numbers(cells, decimal), unit)
    codes, distinct = pd.factorize(pd.Series(cells, dtype=object).fillna("").to_numpy())
    texts = [str(cell).strip() for cell in distinct]
    if all(re.fullmatch(r"\d{4}-?\d\d-?\d\d([T ]\d\d:?\d\d.*)?|", text) for text in texts[:100]):
        with suppress(ValueError, OverflowError):
            stamps = pd.to_datetime(texts, format="ISO8601", utc=True).tz_convert(None).to_numpy()
            times, zoned = read_times(stamps[codes], None, None), re.search(r":\d\d.*[-+Z]", max(texts[:100], key=len))
            return Times(times.seconds, "utc" if zoned else "local", times.origin)
    try:
        times = _spelled_times(texts, unit, calendar)
    except CellError as error:
        raise CellError(int(np.argmax(codes == error.row)), str(error)) from None
    parts = np.split(times.seconds[codes], [] if starts is None else starts)
    if times.kind == "clock":
        parts = [_past_midnight(part, calendar) for part in parts]
    return Times(np.concatenate(parts), times.kind, times.origin)


def _counted_times(values: Vector, unit: str | None) -> Times:
    """Read numbers as a count in their unit, as day numbers, or as dates without separators, such as 20250131."""
    if unit == "d" and (epoch := day_numbers.epoch_of(values)):
        return Times(day_numbers.in_seconds(values), "local", -epoch * _DAY)
    valid = values[np.isfinite(values)]
    if unit is None and len(valid) and 19_900_101 <= valid.min() <= valid.max() <= 20_991_231 and not np.any(valid % 1):
        with suppress(ValueError):
            digits = ["" if np.isnan(value) else f"{value:.0f}" for value in values]
            return read_times(pd.to_datetime(digits, format="%Y%m%d").to_numpy(), None, None)
    return Times(values * SECONDS[unit or "s"], "elapsed")


def _spelled_times(texts: list[str], unit: str | None, calendar: bool) -> Times:
    clock, dates = np.full(len(texts), np.nan), np.full(len(texts), None, dtype=object)
    zones: dict[str, int] = {}  # the first row of each name that stands in place of an offset
    has_zone = False
    spelling, minute, start = translator(texts, _spelling), None, 0.0
    for row, cell in enumerate(texts):
        # In a log of millions of rows, most stamps differ from the one before only in their last two digits.
        if cell[:-2] == minute and cell[-2:].isdecimal():
            dates[row], clock[row] = dates[row - 1], start + int(cell[-2:])
            continue
        text, minute = spelling(cell), None
        if found := _CLOCK.fullmatch(text):
            dates[row] = sys.intern(found["date"] + (found["year"] or ""))
            clock[row] = _clock_seconds(found, unit, row)
            has_zone |= bool(found["sign"])
            if (zone := found["zone"] or found["bracketed"]) and not found["sign"]:
                zones.setdefault(zone, row)
                clock[row] -= 3600 * UTC_OFFSETS.get(zone, 0.0)
            if found["third"] and found.end("third") == len(text) and cell[-3:] == f":{found['third']}":
                minute, start = cell[:-2], clock[row] - int(found["third"])
        elif not is_missing(text):
            dates[row], clock[row] = text, 0.0
    if len(zones) > 1 and (unknown := [row for zone, row in zones.items() if zone not in UTC_OFFSETS]):
        raise CellError(unknown[0], f"{quoted(texts[unknown[0]])} has an unknown time zone. Export the time in UTC.")
    codes, distinct = pd.factorize(dates)
    column = DateColumn(list(distinct), codes, clock, texts)
    days = column.of_calendar() if calendar else column.of_log()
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
    seconds = 3600 * first + 60 * second + int(found["third"] or 0) + fraction
    return seconds + (offset if found["sign"] == "-" else -offset)


def _past_midnight(clock: Vector, calendar: bool) -> Vector:
    """Count times without a date on where they wrap, which is each day.

    A log may also wrap each hour, if it has only minutes and seconds, and may run backwards. A calendar does neither.
    """
    finite = np.isfinite(clock)
    for cycle in (_DAY,) if calendar else (3600.0, _DAY):
        if finite.any() and 0.9 * cycle < np.nanmax(clock) < cycle:
            steps = np.diff(clock[finite], prepend=clock[finite][0])
            wraps = np.sign(-steps) * (np.abs(steps) > 0.9 * cycle)
            clock[finite] += cycle * np.cumsum(np.maximum(wraps, 0) if calendar else wraps)
            break
    return clock
