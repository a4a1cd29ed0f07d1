"""The plant log's format: CSV with ``time`` and a column for each signal."""

import csv
import io
from collections.abc import Iterable, Mapping
from math import isfinite, nan

from protocol.process.linelog import LineLog


class SignalLog:
    """Row k holds the readings at step k and the inputs that acted after them. What is not known is left empty."""

    def __init__(self, log: LineLog, inputs: Iterable[str], measured: Iterable[str]) -> None:
        self.rows = 0
        self._log, self._inputs, self._measured = log, tuple(inputs), tuple(measured)

    def write(self, time: float, inputs: Mapping[str, float], measured: Mapping[str, float]) -> None:
        if not self.rows:  # only now, so that a run that never began leaves no file
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow(["time", *self._inputs, *self._measured])
            self._log.write(header.getvalue().encode())
        values = [inputs.get(name, nan) for name in self._inputs] + [measured[name] for name in self._measured]
        cells = ",".join([repr(value) if isfinite(value) else "" for value in values])
        self._log.write(f"{time:.15g},{cells}\n".encode())
        self.rows += 1
