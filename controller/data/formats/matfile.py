"""The variables of a MATLAB file."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.io import loadmat

from controller.data.formats.table import Cells, Header, Table, held_table
from controller.problem import size_limits
from protocol.errors import InputError

_HEADER = 128  # bytes
_MATRIX, _PACKED = 14, 15
_KINDS = {*range(1, 8), 9, *range(12, 19)}  # of an element, in the format of version 5


def read_matfile(content: bytes, source: str) -> list[Table]:
    """A table for each length of variable, longest first.

    A vector is a column under its name, a matrix ``m`` gives ``m.1``, ``m.2``, ..., a struct ``s`` gives ``s.field``.
    """
    if content.startswith(b"MATLAB 7."):
        raise InputError(f"{source}: MAT files of version 7.3 cannot be read. Save it with save(..., '-v7').")
    try:
        if content.startswith(b"MATLAB "):
            _check_elements(memoryview(content)[_HEADER:], "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">")
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy lets a damaged file raise nearly anything
        raise InputError(f"{source}: this MAT file is damaged ({error}). Save it again, with '-v7'.") from error
    groups: dict[int, dict[str, Cells]] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            for label, column in _columns(name, value):
                groups.setdefault(len(column), {})[label] = column
    if not groups:
        cause = "it holds no vector or matrix of numbers"
        raise InputError(f"{source}: {cause}. Save a table or timeseries as plain arrays, or export it as CSV.")
    ordered = [groups[length] for length in sorted(groups, reverse=True)]
    return [_table(source, group) for group in ordered]


def _check_elements(data: memoryview, order: str, inside: bool = False) -> None:
    """SciPy trusts the tags of a file, and a damaged one crashes the interpreter."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # a small element, which fits in its tag
            kind, size = kind & 0xFFFF, 0
        if kind not in _KINDS or size > len(data) - 8:
            raise ValueError("an element has a wrong tag")
        body = data[8 : 8 + size]
        if kind == _PACKED:
            stream = zlib.decompressobj()
            unpacked = stream.decompress(body, size_limits.MAX_FILE_BYTES)
            if not stream.eof:
                raise ValueError("a variable is cut short, or is larger than the limit for a file")
            _check_elements(memoryview(unpacked), order)
        elif kind == _MATRIX:
            _check_elements(body, order, inside=True)
        data = data[8 + size + (-size % 8 if inside else 0) :]


def _table(source: str, columns: dict[str, Cells]) -> Table:
    table = held_table(source, list(columns), list(columns.values()), next(iter(columns)).split(".")[0])
    # A struct's field also goes by its own name.
    return replace(table, headers=tuple(Header(name, tuple(re.findall(r"\.([^\d.][^.]*)$", name))) for name in columns))


def _columns(name: str, value: Any) -> Iterator[tuple[str, Cells]]:
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _columns(f"{name}.{field}", item)
    elif isinstance(value, list):
        for place, item in enumerate(value, start=1):
            yield from _columns(f"{name}.{place}", item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 1:
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2:
            # Simulink saves one signal a row; a log is always longer than it is wide.
            for place, column in enumerate(value.T if len(value) >= value.shape[1] else value, start=1):
                yield f"{name}.{place}", column
