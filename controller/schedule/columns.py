"""Reading the columns of a schedule's table: its parameters, its times and its remarks."""

import logging
import re
from collections import Counter
from datetime import UTC, datetime

import numpy as np

from controller.arrays import Indices, Vector
from controller.data.formats.cells import CellError, kind_of, naming, parse_numbers
from controller.data.formats.table import Cells, Header, Table
from controller.data.time import day_numbers
from controller.data.time.clocks import is_evident, suggests_time
from controller.data.time.stamps import is_spelled_time, joined, read_times, stated_unit
from controller.data.time.unitless import UNIX_TIMES
from controller.parameters.names import Names, Parameter
from controller.problem.tables import Problem
from controller.wording import counted, nearest, quoted
from protocol.errors import InputError

_REMARK_WORD = re.compile(r"(remark|comment|note|description)s?|bemerkung(en)?|kommentare?", re.I)
_WEEKDAY = r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(days?)?|week(day|end)s?"
_WEEKDAYS = re.compile(rf"(({_WEEKDAY})\W*)+", re.I)
_DAY_WORDS = {"day", "days", "weekday", "wochentag"}

logger = logging.getLogger("msmpc")


def find_columns(table: Table, names: Names, problem: Problem) -> tuple[dict[Parameter, int], list[int], list[int]]:
    """Return the column of each parameter, the columns of the time or of unknown names, and those of remarks."""
    # The case of a name counts only where it tells two of them apart.
    spellings = [name for name in dict.fromkeys([*names.by_name, *problem.outputs]) if names.get(name)]
    parameters, others, remarks = dict[Parameter, int](), list[int](), list[int]()
    time_names = sum(map(suggests_time, table.headers))
    for place, header in enumerate(table.headers):
        parameter = names.get(header.name) or names.get(header.bare)
        if parameter is None and not (is_evident(header) and time_names == 1):  # `t` is the time even beside a T
            alike = [name for name in spellings if name.casefold() in (header.name.casefold(), header.bare.casefold())]
            parameter = names.get(alike[0]) if len(alike) == 1 else None
        if parameter is None or parameter.key == "manual":
            is_remark = parameter is None and _holds_remarks(header, table.read([place])[0], spellings)
            (remarks if is_remark else others).append(place)
        elif parameters.setdefault(parameter, place) != place:
            raise InputError(f"{table.source}: two columns give {quoted(parameter.name)}. Remove one.")
    if not others:
        raise InputError(f"{table.source}: there is no time column. Add one, before the parameters.")
    if len(table.headers) < 2 or not any(header.name for header in table.headers):
        raise InputError(f"{table.source}: it names no parameter. Head the columns as in `time,T.setpoint,T.max`.")
    return parameters, others, remarks


def _holds_remarks(header: Header, cells: Cells, parameters: list[str]) -> bool:
    """Tell whether a column can be skipped. One with numbers may be a parameter whose name is misspelled."""
    if _REMARK_WORD.fullmatch(header.bare):
        return True
    kinds = Counter(kind_of(str(cell)) for cell in cells)
    if is_spelled_time(cells) and kinds["value"] >= kinds["text"]:
        return False
    return not kinds["value"] or (kinds["text"] > kinds["value"] and nearest(header.bare, parameters) is None)


def read_schedule_times(table: Table, others: list[int], remarks: list[int], names: Names) -> tuple[str, float, Vector]:
    """Return the kind of time, the time that ``t = 0`` stands for, and each row's seconds from there.

    The time is the first of the ``others``, or the first two if they are dates and times of day.
    """
    cells, unknown = table.read(others[:1])[0], others[1:]
    if unknown and (both := joined(cells, table.read(unknown[:1])[0])) is not cells:
        cells, unknown = both, unknown[1:]
    for place in unknown:
        name = table.headers[place].name
        with naming(table):
            if not name:
                raise InputError(f"{table.label(place)} has values but no name. Name its parameter, or remove it.")
            names.find(name, "schedule")
    with naming(table, others[0], range(table.rows)):
        unit = stated_unit(table.headers[others[0]], cells) or _unstated_unit(cells, table.decimal)
        found = read_times(cells, unit, table.decimal, calendar=True)
        if found.kind == "elapsed" and (late := found.seconds >= UNIX_TIMES[1]).any():
            raise CellError(int(np.argmax(late)), "the time is over a century away. Write a date as 2025-01-31 13:45.")
    if not np.isfinite(found.seconds).any() or len(others) + len(remarks) == len(table.headers):
        raise InputError(f"{table.source}: no row has a time and a parameter. Give a time column, then one for each.")
    first = float(np.nanmin(found.seconds))
    if found.kind == "elapsed" and first > UNIX_TIMES[0]:
        return "utc", first, found.seconds - first
    if found.kind in ("local", "utc"):
        if not is_spelled_time(cells):
            began = datetime.fromtimestamp(found.origin + first, UTC)
            logger.info("%s: the times are read as dates, from %s on.", table.source, f"{began:%Y-%m-%d %H:%M}")
        return found.kind, found.origin + first, found.seconds - first
    _check_no_weekdays(table, remarks)
    return found.kind, 0.0, found.seconds


def _unstated_unit(cells: Cells, decimal: str | None) -> str | None:
    """Return the unit of times that name none. Day numbers are as large as the seconds in half a day."""
    if is_spelled_time(cells):
        return "min"  # 06:30 is hours and minutes
    values = parse_numbers(cells, decimal)
    if (epoch := day_numbers.epoch_of(values)) is None:
        return None
    finite = values[np.isfinite(values)]
    if np.any(finite % 1):
        return "d"
    if np.all((finite % 60 == 0) | (finite % 100 == 0)):
        return "s"
    day = np.datetime64(int(finite[0]) - epoch, "D")
    cause = f"{finite[0]:.0f} may be seconds, or the day number of {day} as a spreadsheet saves it"
    raise CellError(int(np.argmax(np.isfinite(values))), f"{cause}. Head the column `time (s)` or `date`.")


def _check_no_weekdays(table: Table, remarks: list[int]) -> None:
    """Refuse a column of weekdays beside times without dates. Skipping it would make every row act on every day."""
    for place, cells in zip(remarks, table.read(remarks), strict=True):
        texts = [text for cell in cells if kind_of(text := str(cell).strip()) == "text"]
        if texts and (table.headers[place].bare.casefold() in _DAY_WORDS or all(map(_WEEKDAYS.fullmatch, texts))):
            raise InputError(
                f"{table.source}: {table.label(place)} gives days of the week, which a schedule cannot follow. "
                "Give the dates of one week in its place, and --repeat 604800."
            )


def filled_column(table: Table, parameter: Parameter, column: Vector, rows: Indices, cyclic: bool) -> Vector:
    """Check a column, fill each empty cell from above, and prepend the design's value, or in a cycle the last."""
    finite = np.flatnonzero(np.isfinite(column))
    if not len(finite):
        raise InputError(f"{table.source}: the column {quoted(parameter.name)} has no value. Fill it, or remove it.")
    if len(finite) < len(column):
        gaps, first = counted(len(column) - len(finite), "row"), table.place(int(rows[np.argmin(np.isfinite(column))]))
        message = "%s: %s has no finite value in %s, the first at %s. The value before holds."
        logger.info(message, table.source, quoted(parameter.name), gaps, first)
    for row in finite[[column[finite].argmin(), column[finite].argmax()]]:
        try:
            parameter.check((float(column[row]),))
        except InputError as error:
            raise InputError(f"{table.source}, {table.place(int(rows[row]))}: {error}") from None
    before = column[finite[0]] if parameter.key == "forecast" else parameter.designed
    values = np.array([column[finite[-1]] if cyclic else np.nan if before is None else before, *column[finite]])
    return values[np.searchsorted(finite, np.arange(-1, len(column)), side="right")]
