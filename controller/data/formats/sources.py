"""Turning log files of any kind, or arrays from Python, into tables."""

import glob
import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from controller.data.formats import layout, records
from controller.data.formats.binary import hdf5, parquet, workbook
from controller.data.formats.binary.matfile import MODELICA, read_matfile
from controller.data.formats.binary.packed import unpacked
from controller.data.formats.blocks import read_blocks
from controller.data.formats.firmware import read_text
from controller.data.formats.lines import TextLines
from controller.data.formats.runs import run_tables
from controller.data.formats.table import Cells, Header, Table, check_size, memory_table
from controller.data.formats.text import CODE_PAGES, as_utf8, read_bytes
from controller.problem import size_limits
from controller.runlog.reading import is_run_log
from controller.wording import listed, quoted
from protocol.errors import InputError
from protocol.process import logfiles

_IN_MEMORY = "the data"
_PACKED_SIGNATURES = (b"\x1f\x8b", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_UNREADABLE = {b"\x93NUMPY": "NumPy", b"TDSm": "TDMS", b"ARROW1": "Arrow", b"SQLite format": "SQLite"}


def log_paths(patterns: Iterable[str]) -> list[Path]:
    """Expand paths and glob patterns to files, each once. A pattern's matches are sorted by their numbers."""
    paths: dict[str, Path] = {}
    for pattern in patterns:
        found = [pattern]
        if not os.path.lexists(pattern) and re.search(r"[*?]|\[.*\]", pattern):
            # Brackets may also be part of a folder's name.
            found = glob.glob(pattern, recursive=True) or glob.glob(pattern.replace("[", "[[]"), recursive=True)
            found = sorted(filter(os.path.isfile, found), key=lambda s: re.sub(r"\d+", lambda n: n[0].zfill(20), s))
            if not found:
                raise InputError(f"{pattern}: no such file: nothing matches this pattern. Check the path.")
        for name in found:
            paths.setdefault(os.path.realpath(name), Path(name))
    return list(paths.values())


def read_tables(path: Path) -> list[Table]:
    """Return the tables of a file that a person wrote, in which words between the rows are only remarks."""
    return read_logs([path], blocks=False)[0][0]


def read_logs(
    paths: Sequence[Path], code_pages: Sequence[str] = CODE_PAGES, blocks: bool = True
) -> tuple[list[list[Table]], str]:
    """Return the tables of each log, and a SHA-256 of the files. The kind of a file is told from its content.

    The parts of a rotated run log become one log, and a copy of a file counts once. With ``blocks``, a text may have
    a table for each variable.
    """
    logs: dict[Path, list[Table]] = {}
    run_logs: dict[Path, bytes] = {}
    digests: dict[str, Path] = {}
    queue = list(paths)
    for path in queue:
        content, source = read_bytes(path, size_limits.MAX_FILE_BYTES, "Export fewer rows or columns."), str(path)
        if (digest := hashlib.sha256(content).hexdigest()) in digests:
            continue
        digests[digest] = path
        content = unpacked(content, source)
        if tables := _binary_tables(content, path):
            logs[path] = tables
            continue
        content = as_utf8(content, source, code_pages)
        check_size(source, content.count(b"\n") - layout.HEAD, 0)
        if is_run_log(content):
            run_logs[path] = content
            queue += [part for part in logfiles.parts(path) if part not in queue]
        else:
            lines = TextLines(content)
            tables = records.read_json(lines, source) or (read_blocks(lines, source) if blocks else [])
            logs[path] = tables or [read_text(lines, source)]
    logs |= {path: [table] for path, table in run_tables(run_logs).items()}
    sha256 = digest if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
    return [logs[path] for path in digests.values() if path in logs], sha256


def _binary_tables(content: bytes, path: Path) -> list[Table]:
    """Return the tables of a binary file, or none for a text file."""
    if content.startswith(workbook.SIGNATURES):
        return workbook.read_workbook(content, str(path))
    is_version_4 = content.startswith(MODELICA, 20) or (path.suffix.lower() == ".mat" and b"\0" in content[:20])
    if is_version_4 or content.startswith((b"MATLAB ", hdf5.HDF5_SIGNATURE)):
        return read_matfile(content, str(path))
    if content.startswith(parquet.PARQUET_SIGNATURE) and b"\0" in content[:200]:
        return [parquet.read_parquet(content, str(path))]
    if content.startswith(_PACKED_SIGNATURES):
        raise InputError(f"{path}: this is a compressed file of a kind that cannot be read. Unpack it first.")
    if kind := next((kind for signature, kind in _UNREADABLE.items() if content.startswith(signature)), None):
        remedy = "Export the log as CSV, or load it in Python and design from the arrays."
        raise InputError(f"{path}: {kind} files cannot be read. {remedy}")
    return []


def tables_from_arrays(data: Any) -> list[Table]:
    """Convert a DataFrame, a mapping of vectors or a 2-D array to a table, or a list of those to one each."""
    if isinstance(data, list | tuple) and data and all(map(_is_table, data)):
        return [_table_from_arrays(item, f"table {n} of {_IN_MEMORY}") for n, item in enumerate(data, start=1)]
    return [_table_from_arrays(data, _IN_MEMORY)]


def _is_table(data: Any) -> bool:
    if isinstance(data, Mapping):
        return all(hasattr(column, "__len__") and not isinstance(column, str) for column in data.values())
    is_array = isinstance(data, np.ndarray) and (data.ndim == 2 or bool(data.dtype.names))
    return is_array or isinstance(data, pd.DataFrame)


def _table_from_arrays(data: Any, source: str) -> Table:
    """Convert a DataFrame, a mapping of vectors or a 2-D array. A DataFrame's index becomes a last column."""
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
            raise InputError(f"{source}: {cause}. Give a DataFrame, a dict of vectors or a 2-D array.")
        names, columns = [""] * matrix.shape[1], list(np.asanyarray(matrix).T)
    vectors = [_vector(str(name), column, source) for name, column in zip(names, columns, strict=True)]
    if len(lengths := sorted({len(vector) for vector in vectors})) > 1:
        raise InputError(f"{source}: the columns have {listed(map(str, lengths))} rows. Make them equally long.")
    return memory_table(source, [Header(str(name)) for name in names], vectors)


def _vector(name: str, column: Any, source: str) -> Cells:
    if isinstance(getattr(column, "dtype", None), pd.DatetimeTZDtype):
        column = pd.DatetimeIndex(column).tz_convert(None)
    if np.ma.isMaskedArray(column):
        column = np.ma.filled(column.astype(float), np.nan)
    vector = np.asarray(column, dtype=None if hasattr(column, "dtype") else object)
    if vector.ndim == 0 or vector.size != len(vector):
        raise InputError(f"{source}: {quoted(name)} has the shape {vector.shape}. Give one vector for each signal.")
    return vector.ravel()
