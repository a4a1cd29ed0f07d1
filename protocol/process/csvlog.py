"""The plant log's format: CSV with ``time`` and a column for each signal."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from math import isfinite, nan
from pathlib import Path

from protocol.errors import MsmpcError
from protocol.process.linelog import LineLog

_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")  # how a cell begins that a spreadsheet would evaluate


def escape_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_cell(text: str) -> str:
    """Undo ``escape_cell``."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


class SignalLog:
    """Writes a plant log. Row k has the readings at step k and the inputs that acted after them, empty if unknown."""

    def __init__(self, log: LineLog, inputs: Iterable[str], measured: Iterable[str]) -> None:
        self.rows = 0
        self._log, self._inputs, self._measured = log, tuple(inputs), tuple(measured)
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(map(escape_cell, ["time", *self._inputs, *self._measured]))
        self._header = header.getvalue().encode()

    def write(self, time: float, inputs: Mapping[str, float], measured: Mapping[str, float]) -> None:
        if self._log.new_part_due:  # only now, so that a run that never began leaves no file
            self._log.start_part(self._header)
        values = [inputs.get(name, nan) for name in self._inputs] + [measured.get(name, nan) for name in self._measured]
        cells = ",".join([repr(value) if isfinite(value) else "" for value in values])
        self._log.write(f"{time:.15g},{cells}\n".encode())
        self.rows += 1

    def check_complete(self, path: Path) -> None:
        """Raise MsmpcError if any row was lost. Call it after the log is closed."""
        if self._log.dropped:
            raise MsmpcError(
                f"{path}: {self._log.dropped:,} of its rows could not be written. Use a disk that has room."
            )
        if self._log.vanished:
            raise MsmpcError(f"{path}: it lacks {self._log.vanished:,} of its rows, since it was deleted or truncated.")
