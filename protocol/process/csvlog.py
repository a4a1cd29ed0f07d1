"""The plant log's format: CSV with ``time`` and a column for each signal."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from math import isfinite, isnan, nan
from pathlib import Path

from protocol.errors import MsmpcError
from protocol.process.linelog import LineLog

AGE = ".age"  # after an output's name, it heads the column of its readings' ages in seconds
_NONE: Mapping[str, float] = {}
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")  # how a cell begins that a spreadsheet would evaluate


def escape_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_cell(text: str) -> str:
    """Undo ``escape_cell``."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


class SignalLog:
    """Writes a plant log. Row k has the readings at step k and the inputs that acted after them, empty if unknown.

    An output in ``dated`` gets a column NAME.age for the age of its readings, if its entry is true or if the first row
    shows a slow sensor, by an age or by no reading.
    """

    def __init__(
        self, log: LineLog, inputs: Iterable[str], measured: Iterable[str], dated: Mapping[str, bool] | None = None
    ) -> None:
        self.rows = 0
        self._log, self._inputs, self._measured, self._candidates = log, tuple(inputs), tuple(measured), dated or {}
        self._dated: list[str] | None = None
        self._began = 0.0

    def go_on(self, dated: Iterable[str], time: float) -> None:
        """Add to a file that has ages for these outputs, and count the new rows' times from ``time``."""
        self._dated, self._began = list(dated), time

    def write(
        self, time: float, inputs: Mapping[str, float], measured: Mapping[str, float], ages: Mapping[str, float] = _NONE
    ) -> None:
        if self._dated is None:
            slow = (y for y, known in self._candidates.items() if known or y in ages or isnan(measured.get(y, nan)))
            self._dated = [name for name in slow if name + AGE not in (*self._inputs, *self._measured)]
        if self._log.new_part_due:  # only now, so that a run that never began leaves no file
            header, names = io.StringIO(), ["time", *self._inputs, *self._measured, *(y + AGE for y in self._dated)]
            csv.writer(header, lineterminator="\n").writerow(map(escape_cell, names))
            self._log.start_part(header.getvalue().encode())
        values = [inputs.get(name, nan) for name in self._inputs] + [measured.get(name, nan) for name in self._measured]
        values += [ages.get(name, nan) for name in self._dated]
        cells = ",".join([repr(value) if isfinite(value) else "" for value in values])
        self._log.write(f"{self._began + time:.15g},{cells}\n".encode())
        self.rows += 1

    def check_complete(self, path: Path) -> None:
        """Raise MsmpcError if any row was lost. Call it after the log is closed."""
        if self._log.dropped:
            raise MsmpcError(
                f"{path}: {self._log.dropped:,} of its rows could not be written. Use a disk that has room."
            )
        if self._log.vanished:
            raise MsmpcError(f"{path}: it lacks {self._log.vanished:,} of its rows, since it was deleted or truncated.")
