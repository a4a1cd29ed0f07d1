"""A schedule, which is a table of parameters over time, and reading one from a file."""

import logging
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Indices, Vector
from controller.parameters.consistency import Consistency
from controller.parameters.names import Names, Parameter
from controller.problem.tables import Problem
from controller.wording import counted
from protocol.errors import InputError

DAY = 86400.0
_ROUNDING = 1e-3  # of the period: a row this little after a step is meant for that step

logger = logging.getLogger("msmpc")


@dataclass(frozen=True, eq=False)
class Schedule:
    """Parameters as a function of time. Each row holds until the next."""

    kind: str  # of time: "elapsed", "clock" (since midnight), or "local" or "utc" (since 1970)
    start: float  # the time that ``t = 0`` stands for
    times: Vector  # from ``start``, rising
    columns: dict[Parameter, Vector]  # entry 0 is for the time before the first row; NaN for no value
    period: float
    repeat: float | None

    def previews(self, t: float, count: int) -> dict[str, Any]:
        """Return the parameters of the ``count`` steps from ``t`` seconds on, as ``Controller.step`` takes them."""
        rows, values = self.rows(t, count), dict[str, Any]()
        for parameter, column in self.columns.items():
            ahead = column[rows]
            if not parameter.takes_preview:
                values[parameter.name] = None if np.isnan(ahead[0]) else float(ahead[0])
                continue
            if parameter.key == "forecast" and self.repeat is None:  # it runs out with the last row
                ahead = ahead[t + self.period * (np.arange(count) - _ROUNDING) <= self.times[-1]]
            values[parameter.name] = ahead.tolist() or None
        return values

    def rows(self, t: float, count: int) -> Indices:
        """Return the index into the columns that is in force at each of the ``count`` steps from ``t`` seconds on."""
        times = t + self.period * (np.arange(count) + _ROUNDING)
        if self.repeat is not None:
            times = self.times[0] + (times - self.times[0]) % self.repeat
        return np.searchsorted(self.times, times, side="right")

    def steady_steps(self, t: float, count: int) -> int:
        """Count the steps from ``t`` on, up to ``count``, in which no parameter without a preview changes."""
        rows = self.rows(t, count)
        scalars = [np.nan_to_num(values[rows], nan=-1.0) for p, values in self.columns.items() if not p.takes_preview]
        return min([count, *(int(np.argmax(values != values[0])) or count for values in scalars)])

    def extremes(self) -> dict[tuple[str, str], list[float]]:
        """Return the least and the greatest value of each column, by signal and key."""
        return {(p.signal, p.key): [np.nanmin(column[1:]), np.nanmax(column[1:])] for p, column in self.columns.items()}


def read_schedule(path: Path, problem: Problem, repeat: float | None = None) -> Schedule:
    """Read and check a schedule from any kind of file that a log may be. Times of day repeat daily by default."""
    # These load pandas, which a controller without a schedule does not need.
    from controller.data.formats.cells import naming, parse_numbers
    from controller.data.formats.sources import read_tables
    from controller.schedule.columns import filled_column, find_columns, read_schedule_times

    if repeat is not None and not 0 < repeat < inf:
        raise InputError(f"--repeat: {repeat:g} is not allowed. Give a finite number of seconds above 0.")
    names = Names(problem)
    table, *others_in_file = read_tables(path)
    if any(not other.needs_choice and other.rows > 1 for other in others_in_file):
        raise InputError(f"{path}: it holds several tables. Give one, with a time and a column for each parameter.")
    if table.skipped:  # a log can spare a row, and a schedule cannot
        raise InputError(
            f"{path}, line {table.skipped[0]}: words in or below this row make it look like a heading or a footer. "
            "Start each row with its time, and put remarks in the last column or on a line that starts with #."
        )
    for finding in table.findings:
        logger.warning("%s: %s %s", path, finding.message, finding.remedy)
    places, others, remarks = find_columns(table, names, problem)
    kind, start, times = read_schedule_times(table, others, remarks, names)
    values = {}
    for parameter, place in places.items():
        with naming(table, place, range(table.rows)):
            values[parameter] = parse_numbers(table.read([place])[0], table.decimal, marks=False)
    if (untimed := np.isnan(times) & np.isfinite(list(values.values())).any(axis=0)).any():
        raise InputError(f"{path}, {table.place(int(np.argmax(untimed)))}: the row has no time. Give it one.")
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    if repeat is None and kind == "clock" and np.ptp(times[order]) <= DAY:
        repeat = DAY
    columns = {p: filled_column(table, p, column[order], order, repeat is not None) for p, column in values.items()}

    def lookup(signal: str, key: str) -> tuple[float, ...]:
        if (parameter := names.by_key.get((signal, key))) in columns:
            return tuple(columns[parameter][1:].tolist())
        return () if parameter is None or parameter.designed is None else (parameter.designed,)

    with naming(table):
        bounded = dict.fromkeys(parameter.signal for parameter in columns if parameter.key in ("min", "max"))
        Consistency(problem).check(bounded, lookup, lambda row: f" at {table.place(int(order[row]))}")
    if repeat is not None and (late := int(np.sum(times[order] > times[order[0]] + repeat))):
        logger.warning("%s: %s beyond --repeat %g will never be used.", path, counted(late, "row"), repeat)
    assert problem.data.period is not None
    return Schedule(kind, start, times[order], columns, problem.data.period, repeat)
