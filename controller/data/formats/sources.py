"""A log file of any kind, or arrays from Python, as one table."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from controller.data.formats.delimited import read_delimited
from controller.data.formats.matfile import read_matfile
from controller.data.formats.table import Cells, Table, held_table
from controller.data.formats.text import decode, read_bytes
from controller.data.formats.workbook import SIGNATURES, read_workbook
from controller.problem import size_limits
from controller.problem.tables import Column
from controller.wording import listed, quoted, suggestion
from protocol.errors import InputError

_IN_MEMORY = "the data"
_PACKED = "this is a compressed file. Unpack it first."
_UNREADABLE = {
    **dict.fromkeys((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"), _PACKED),
    **{
        mark: f"{kind} files cannot be read. Export the log as CSV, or load it in Python and design from the arrays."
        for mark, kind in ((b"PAR1\x15", "Parquet"), (b"\x89HDF", "HDF5"), (b"\x93NUMPY", "NumPy"), (b"TDSm", "TDMS"))
    },
}


def read_tables(path: Path, wanted: Sequence[Column] = ()) -> tuple[list[Table], str]:
    """The tables in a file, whose kind is told from its content, and the file's SHA-256."""
    content = read_bytes(path, size_limits.MAX_FILE_BYTES, "Export fewer rows or columns.")
    if content.startswith(SIGNATURES):
        tables = read_workbook(content, str(path))
    elif content.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0" in content[:20]):
        tables = read_matfile(content, str(path))
    elif remedy := next((remedy for mark, remedy in _UNREADABLE.items() if content.startswith(mark)), None):
        raise InputError(f"{path}: {remedy}")
    else:
        names = [column for column in wanted if isinstance(column, str)]
        tables = [read_delimited(decode(content, str(path), names), str(path))]
    return tables, hashlib.sha256(content).hexdigest()


def choose_table(tables: Sequence[Table], sheet: str | None, wanted: Sequence[Column]) -> Table:
    """The sheet that is named, or else the only one that has all the wanted columns."""
    if len(tables) == 1 and (sheet is None or not tables[0].sheet):
        return tables[0]
    source, sheets = tables[0].source, [table.sheet for table in tables]
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(
                f"{source}: data.sheet: {quoted(sheet)} holds no table. {suggestion(sheet, sheets, 'sheets')}"
            )
        return tables[sheets.index(sheet)]
    found = [sum(bool(table.matches(column)) for column in wanted) for table in tables]
    best = [table for table, count in zip(tables, found, strict=True) if count == max(found)]
    longest = max(best, key=lambda table: table.rows)
    rivals = [quoted(table.sheet) for table in best if table.rows >= min(size_limits.MIN_ROWS, longest.rows)]
    if len(rivals) > 1 and max(found) == len(wanted):
        raise InputError(f"{source}: {listed(rivals)} each have the problem's columns. Name one as data.sheet.")
    return longest


def table_from_arrays(data: Any) -> Table:
    """A DataFrame, whose index counts as a last column, a mapping of vectors, or an array with one row a sample."""
    if isinstance(data, Sequence) and data and isinstance(data[0], Mapping):
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        names = [""] * data.shape[1] if isinstance(data.columns, pd.RangeIndex) else list(data.columns)
        columns = [data.iloc[:, place] for place in range(data.shape[1])]
        if not isinstance(data.index, pd.RangeIndex | pd.MultiIndex):
            names, columns = [*names, data.index.name or "index"], [*columns, data.index]
    elif isinstance(data, Mapping):
        names, columns = list(data), list(data.values())
    elif isinstance(data, np.ndarray) and data.dtype.names:
        names, columns = list(data.dtype.names), [data[name] for name in data.dtype.names]
    else:
        matrix = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
        if matrix.ndim != 2 or len(matrix) < min(size_limits.MIN_ROWS, matrix.shape[1]):
            cause = f"this is not a table with one row a sample, but has the shape {matrix.shape}"
            raise InputError(f"{_IN_MEMORY}: {cause}. Give a DataFrame, a dict of vectors or a 2-D array.")
        names, columns = [""] * matrix.shape[1], list(np.asanyarray(matrix).T)
    vectors = [_vector(str(name), column) for name, column in zip(names, columns, strict=True)]
    if len(lengths := sorted({len(vector) for vector in vectors})) > 1:
        raise InputError(f"{_IN_MEMORY}: the columns have {listed(map(str, lengths))} rows. Make them equally long.")
    return held_table(_IN_MEMORY, [str(name) for name in names], vectors)


def _vector(name: str, column: Any) -> Cells:
    if isinstance(getattr(column, "dtype", None), pd.DatetimeTZDtype):
        column = pd.DatetimeIndex(column).tz_convert(None)
    if np.ma.isMaskedArray(column):
        column = np.ma.filled(column.astype(float), np.nan)
    vector = np.asarray(column, dtype=None if hasattr(column, "dtype") else object)
    if vector.ndim == 0 or vector.size != len(vector):
        raise InputError(f"{_IN_MEMORY}: {quoted(name)} has the shape {vector.shape}. Give one vector for each signal.")
    return vector.ravel()
