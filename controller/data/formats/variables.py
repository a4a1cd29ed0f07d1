"""Making tables of nested variables, as MAT, HDF5 and JSON files hold them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.data.formats.cells import kind_of
from controller.data.formats.table import Cells, Header, Table, memory_table
from controller.problem.size_limits import MIN_ROWS

# A struct's fields. Of those that may hold the names, the first that is filled counts.
_NAME_FIELDS = (
    "names?",
    "labels?",
    "(signal|channel|var(iable)?|col(umn)?)_?names?",
    "colheaders",
    "title",
    "blockname",
)
_UNIT_FIELDS = ("units?",)
TIME_FIELD = re.compile(r"tout|(t|times?|time_?stamps?)(_[mun]?s)?", re.I)


@dataclass(frozen=True)
class _Column:
    header: Header
    cells: Cells
    timed: bool = False  # of a named channel that has a time vector of its own


def variable_tables(variables: Any, source: str) -> list[Table]:
    """Return a table for each length of variable, longest first.

    A vector is a column under its name, a matrix ``m`` gives ``m.1``, ``m.2``, ..., a struct ``s`` gives ``s.field``.
    A struct that holds names beside its data gives its columns those names.
    """
    columns = list(_columns("", variables))
    longest_timed = max((len(column.cells) for column in columns if column.timed), default=0)
    groups: dict[int, list[_Column]] = {}
    for column in columns:
        groups.setdefault(longest_timed if column.timed else len(column.cells), []).append(column)
    return [_table(source, groups[rows], rows) for rows in sorted(groups, reverse=True)]


def _table(source: str, columns: list[_Column], rows: int) -> Table:
    cells = [np.append(c.cells, np.full(rows - len(c.cells), np.nan)) if c.timed else c.cells for c in columns]
    first = columns[0].header
    return memory_table(source, [c.header for c in columns], cells, (*first.aliases, first.name)[0].split(".")[0])


def _columns(path: str, value: Any) -> Iterator[_Column]:
    if isinstance(value, dict):
        yield from _struct_columns(path, value)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim):
        for place, item in enumerate(value, start=1):
            yield from _columns(f"{path}.{place}", item)
    elif isinstance(value, np.ndarray) and value.size > 1 and (value.dtype.kind in "fiub" or _spells_values(value)):
        value = value.astype(object) if value.dtype.kind == "U" else value
        if value.ndim == 1:
            # A struct's field also goes by its own name.
            yield _Column(Header(path, tuple(re.findall(r"\.([^\d.][^.]*)$", path)), (path,)), value)
        elif value.ndim == 2:
            # Simulink saves one signal a row; a log is always longer than it is wide.
            for place, column in enumerate(value.T if len(value) >= value.shape[1] else value, start=1):
                yield _Column(Header(f"{path}.{place}"), column)


def _spells_values(array: Cells) -> bool:
    """Tell whether an array of texts holds dates or numbers, and not names."""
    return array.dtype.kind == "U" and any(kind_of(text) == "value" for text in array.flat[:: array.size // 9 + 1])


def _struct_columns(path: str, members: dict[str, Any]) -> Iterator[_Column]:
    """Yield the columns of a struct. Names and units beside a single field of data go to that field's columns."""
    fields = {field: list(_columns(f"{path}.{field}" if path else field, item)) for field, item in members.items()}
    own = [field for field, columns in fields.items() if columns and isinstance(members[field], np.ndarray)]
    clocks = [field for field in own if TIME_FIELD.fullmatch(field)]
    data = [field for field in own if field not in clocks]
    names, units = (_texts(members, patterns) for patterns in (_NAME_FIELDS, _UNIT_FIELDS))
    for field in clocks:
        if field == "tout" or "signals" in members:  # Simulink's, which are in seconds
            fields[field] = [_with(column, others=(*column.header.others, "s")) for column in fields[field]]
    if len(data) == 1:
        columns = fields[data[0]]
        if len(units) == len(columns):
            columns = [_with(c, others=(*c.header.others, unit)) for c, unit in zip(columns, units, strict=True)]
        if len(names) == len(columns):
            columns = [_with(c, name=n, aliases=(c.header.name,)) for c, n in zip(columns, names, strict=True)]
            if len(clocks) == 1 and path:
                columns = [replace(column, timed=True) for column in (*fields.pop(clocks[0]), *columns)]
        fields[data[0]] = columns
    for columns in fields.values():
        yield from columns


def _with(column: _Column, **changes: Any) -> _Column:
    return replace(column, header=replace(column.header, **changes))


def _texts(members: dict[str, Any], patterns: tuple[str, ...]) -> list[str]:
    """Return the texts of the first field that has any and whose name matches one of ``patterns``."""
    for field in (field for pattern in patterns for field in members if re.fullmatch(pattern, field, re.I)):
        value = members[field]
        texts = list(value) if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim) else [value]
        if texts and all(isinstance(text, str) and text.strip() for text in texts):
            return [" ".join(text.split()) for text in texts]
    return []


def scalar_settings(value: Any, depth: int = 8) -> Iterator[str]:
    """Yield each scalar variable as a line of settings, ``name = value``."""
    for field, item in value.items() if isinstance(value, dict) else enumerate(value):
        if depth and (isinstance(item, dict) or (isinstance(item, list) and len(item) < MIN_ROWS)):
            yield from scalar_settings(item, depth - 1)
        elif isinstance(item, float | int):
            yield f"{field} = {float(item)!r}"
