"""Parsing a column of dates. One order of day, month and year holds for the whole column."""

import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np
from dateutil import parser

from controller.arrays import Indices, Vector
from controller.data.formats.cells import CellError
from controller.data.formats.units import SECONDS
from controller.wording import quoted

_DAY = SECONDS["d"]
_ORDERS = ("mdy", "dmy", "ymd")
_YEARS = (2001, 2000)  # for a date that has none; 2000 was a leap year
_DOTTED = re.compile(r"\d\. ?\d")
_UNBROKEN = 6 * 3600  # seconds. Rows that are never further apart run on over midnight, and do not skip a month
_REMEDY = "Write each date as year-month-day, as in 2025-01-31."


class DateColumn:
    """Every way to read the dates of a column. Days are ordinals, as of ``date.toordinal``, or a duration's days.

    Row r has the date ``dates[codes[r]]``, and the time of day ``clock[r]``. A row without a time has the code -1.
    """

    def __init__(self, dates: Sequence[str], codes: Indices, clock: Vector, texts: Sequence[str]) -> None:
        """Try each order. A row that no order fits raises CellError, which quotes it from ``texts``."""
        self._clock, self._texts, self._timed = clock, texts, codes >= 0
        self._dotted = any(map(_DOTTED.search, dates))
        self._all = {
            (year, order): np.array([*(_day(text, year, order) for text in dates), 0.0])[codes]
            for year in _YEARS
            for order in _ORDERS
        }
        self._fitting = {key: days for key, days in self._all.items() if not np.isnan(days).any()}
        if not self._fitting:
            unread = np.isnan(list(self._all.values()))
            row = int(np.argmax(min(unread, key=np.sum)))
            if unread[:, row].all():
                raise self._error(row, "is not a time. Write seconds, or a date such as 2025-01-31 13:45:00.")
            raise self._error(row, f"has its day and month in another order than the other dates. {_REMEDY}")
        if self._dotted and any(order == "dmy" for _, order in self._fitting):
            self._fitting = {key: days for key, days in self._fitting.items() if key[1] != "mdy"}

    def of_log(self) -> Vector:
        """Return each row's day in the order that leaves the fewest gaps, as suits the rows of one experiment."""

        def gaps_and_days(days: Vector) -> tuple[int, float]:
            steps = self._steps(days)
            gaps = np.sum(steps > max(1.5 * np.median(steps), _DAY)) if len(steps) else 0
            return int(gaps), np.abs(np.diff(days[self._timed])).sum()

        return min(self._fitting.values(), key=gaps_and_days)

    def of_calendar(self) -> Vector:
        """Return each row's day where the dates themselves matter. An ambiguous date raises CellError."""
        first, second = (np.array([self._all[year, order] for order in _ORDERS]) for year in _YEARS)
        if (yearless := ((first != second) & ~np.isnan(second)).any(axis=0)).any():
            raise self._error(int(np.argmax(yearless)), f"has no year. {_REMEDY}")
        fitting = {order: days for (_, order), days in self._fitting.items()}
        if self._dotted and "dmy" not in fitting:
            row = int(np.argmax(np.isnan(self._all[_YEARS[0], "dmy"])))
            raise self._error(row, f"is no date in the order day.month.year. {_REMEDY}")
        usual = [days for order, days in fitting.items() if order != "ymd"] or [fitting["ymd"]]
        if np.array_equal(usual[0], usual[-1]):
            return usual[0]
        if len(unbroken := [days for days in usual if self._steps(days).max(initial=0.0) <= _UNBROKEN]) == 1:
            return unbroken[0]
        row = int(np.argmax(usual[0] != usual[1]))
        one, other = (date.fromordinal(int(days[row])) for days in usual)
        raise self._error(row, f"may be {one.day} {one:%B} or {other.day} {other:%B}. {_REMEDY}")

    def _steps(self, days: Vector) -> Vector:
        return np.diff(np.unique((days * _DAY + self._clock)[self._timed]))

    def _error(self, row: int, cause: str) -> CellError:
        return CellError(row, f"{quoted(self._texts[row])} {cause}")


def _day(text: str, year: int, order: str) -> float:
    """Return the day that a date means in this order, or NaN. One that starts with its year has only one order."""
    if duration := re.fullmatch(r"(\d+)(?: ?d(?:ays?)?|\.)|", text):
        return float(duration[1] or 0)
    if not re.search(r"\d\D+\w|[a-z]\W*\d|\d{8}", text):
        return np.nan
    fields = re.findall(r"\d+", text)
    if fields and len(fields[0]) >= 4:
        order = "ymd"
    try:
        default = datetime(year, 1, 1)
        found = parser.parse(text, dayfirst=order == "dmy", yearfirst=order == "ymd", default=default, ignoretz=True)
    except (ValueError, ArithmeticError):
        return np.nan
    # The parser takes the order as a hint, and swaps the fields of any date that does not fit it.
    if len(fields) == 3 or re.fullmatch(r"\d\d?\W+\d\d?\W*", text):
        named = dict(zip(order, map(int, fields), strict=False))
        if (named.get("m"), named.get("d")) != (found.month, found.day):
            return np.nan
    return found.toordinal()
