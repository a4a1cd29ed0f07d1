"""Reading MATLAB files, and the variables of HDF5 files."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.io import loadmat

from controller.data.formats.binary import hdf5
from controller.data.formats.binary.refusals import refusing_damage
from controller.data.formats.settings import stated_step
from controller.data.formats.table import Cells, Header, Table, memory_table
from controller.problem import size_limits
from protocol.errors import InputError

_HEADER = 128  # bytes
_MATRIX, _PACKED = 14, 15
_KINDS = {*range(1, 8), 9, *range(12, 19)}  # of an element, in the format of version 5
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
_TIME_FIELD = re.compile(r"tout|(t|times?|time_?stamps?)(_[mun]?s)?", re.I)


@dataclass(frozen=True)
class _Column:
    header: Header
    cells: Cells
    timed: bool = False  # of a named channel that has a time vector of its own


def read_matfile(content: bytes, source: str) -> list[Table]:
    """Return a table for each length of variable, longest first.

    A vector is a column under its name, a matrix ``m`` gives ``m.1``, ``m.2``, ..., a struct ``s`` gives ``s.field``.
    A struct that holds names beside its data gives its columns those names.
    """
    with refusing_damage(source, "this file is damaged", "Save it again, in MATLAB with '-v7'."):
        variables = _variables(content, source)
        columns = list(_columns("", variables))
    if not columns:
        cause = "it holds no vector or matrix of numbers"
        raise InputError(f"{source}: {cause}. Save a table or timeseries as plain arrays, or export it as CSV.")
    longest_timed = max((len(column.cells) for column in columns if column.timed), default=0)
    groups: dict[int, list[_Column]] = {}
    for column in columns:
        groups.setdefault(longest_timed if column.timed else len(column.cells), []).append(column)
    step = stated_step(_scalars(variables))
    return [replace(_table(source, groups[rows], rows), step=step) for rows in sorted(groups, reverse=True)]


def _variables(content: bytes, source: str) -> dict[str, Any]:
    if content.startswith((b"MATLAB 7.", hdf5.HDF5_SIGNATURE)):
        return hdf5.read_variables(content, source)
    if content.startswith(b"MATLAB "):
        _check_elements(memoryview(content)[_HEADER:], "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">")
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check_elements(data: memoryview, order: str, inside: bool = False) -> None:
    """Check the tag of every element. SciPy trusts the tags, and a damaged one crashes the interpreter."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # a small element, which fits in its tag
            kind, size = kind & 0xFFFF, 0
        if kind not in _KINDS or size > len(data) - 8:
            raise ValueError("an element has a wrong tag")
        body = data[8 : 8 + size]
        if kind == _PACKED:
            _, declared = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096], 8))
            if declared > size_limits.MAX_FILE_BYTES:
                raise ValueError("a variable is larger than the limit for a file")
            stream = zlib.decompressobj()
            unpacked = stream.decompress(body, declared + 16)  # with its tag and its padding
            if not stream.eof:
                raise ValueError("a variable is cut short, or is longer than its tag says")
            _check_elements(memoryview(unpacked), order)
        elif kind == _MATRIX:
            _check_elements(body, order, inside=True)
        data = data[8 + size + (-size % 8 if inside else 0) :]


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
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 1:
        if value.ndim == 1:
            # A struct's field also goes by its own name.
            yield _Column(Header(path, tuple(re.findall(r"\.([^\d.][^.]*)$", path)), (path,)), value)
        elif value.ndim == 2:
            # Simulink saves one signal a row; a log is always longer than it is wide.
            for place, column in enumerate(value.T if len(value) >= value.shape[1] else value, start=1):
                yield _Column(Header(f"{path}.{place}"), column)


def _struct_columns(path: str, members: dict[str, Any]) -> Iterator[_Column]:
    """Yield the columns of a struct. Names and units beside a single field of data go to that field's columns."""
    fields = {field: list(_columns(f"{path}.{field}" if path else field, item)) for field, item in members.items()}
    own = [field for field, columns in fields.items() if columns and isinstance(members[field], np.ndarray)]
    clocks = [field for field in own if _TIME_FIELD.fullmatch(field)]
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


def _scalars(value: Any) -> Iterator[str]:
    """Yield each scalar variable as a line of settings, ``name = value``."""
    for field, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, dict | list):
            yield from _scalars(item)
        elif isinstance(item, float | int):
            yield f"{field} = {float(item)!r}"
