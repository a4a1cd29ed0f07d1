"""Reading MATLAB files, and the variables of HDF5 files."""

import io
import struct
import warnings
import zlib
from dataclasses import replace
from typing import Any

from scipy.io import loadmat

from controller.data.formats.binary import hdf5
from controller.data.formats.binary.modelica import read_result
from controller.data.formats.binary.refusals import refusing_damage
from controller.data.formats.settings import stated_step
from controller.data.formats.table import Table
from controller.data.formats.variables import scalar_settings, variable_tables
from controller.problem import size_limits
from protocol.errors import InputError

_HEADER = 128  # bytes
_MATRIX, _PACKED = 14, 15
_KINDS = {*range(1, 8), 9, *range(12, 19)}  # of an element, in the format of version 5
MODELICA = b"Aclass\0"  # the name of the first variable in a Modelica result, from byte 20 on


def read_matfile(content: bytes, source: str) -> list[Table]:
    """Return the tables of a file's variables."""
    with refusing_damage(source, "this file is damaged", "Save it again, in MATLAB with '-v7'."):
        variables = _variables(content, source)
        if "Aclass" in variables:
            return [read_result(loadmat(io.BytesIO(content), chars_as_strings=False), source)]
        tables = variable_tables(variables, source)
    if not tables:
        cause = "it holds no vector or matrix of numbers"
        raise InputError(f"{source}: {cause}. Save a table or timeseries as plain arrays, or export it as CSV.")
    step = stated_step(scalar_settings(variables))
    return [replace(table, step=step) for table in tables]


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
