"""Reading HDF5 files, which include MAT files of version 7.3."""

import io
from typing import Any

import numpy as np

from controller.data.formats.binary.refusals import missing_extra
from controller.problem import size_limits
from protocol.errors import InputError

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 12
_MOST_ITEMS = 20 * size_limits.MAX_COLUMNS  # links may form a cycle


def read_variables(content: bytes, source: str) -> dict[str, Any]:
    """Return the variables as ``loadmat`` would: groups and structs as dicts, cell and struct arrays as lists."""
    try:
        import h5py
    except ImportError:
        raise missing_extra(source, "HDF5 and MAT 7.3", "h5py") from None
    items = size = 0

    def value(node: Any, depth: int) -> Any:
        nonlocal items, size
        items += 1
        size += node.size * max(node.dtype.itemsize, 8) if isinstance(node, h5py.Dataset) and node.size else 0
        if items > _MOST_ITEMS or size > size_limits.MAX_FILE_BYTES:
            limit = f"{size_limits.MAX_FILE_BYTES / 1e6:,.0f} MB or {_MOST_ITEMS:,} variables"
            raise InputError(f"{source}: unpacked, it is larger than the limit of {limit}. Save fewer variables.")
        if depth > _DEEPEST or "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            # Links and storage that point outside the file are not followed.
            own = [name for name in node if name[0] != "#" and isinstance(node.get(name, getlink=True), h5py.HardLink)]
            fields = {name: value(node[name], depth + 1) for name in own}
            # A struct array is stored field by field, as references with no class of their own.
            if own and all(isinstance(fields[name], list) and "MATLAB_class" not in node[name].attrs for name in own):
                return [dict(zip(own, entry, strict=True)) for entry in zip(*fields.values(), strict=False)]
            return fields
        if not isinstance(node, h5py.Dataset) or not node.size or node.external or node.is_virtual:
            return None
        array = np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return [value(file[reference], depth + 1) for reference in array.ravel()]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        if array.dtype.names:
            return {name: array[name].squeeze() for name in array.dtype.names}
        array = (array.T if "MATLAB_class" in node.attrs else array).squeeze()
        return array.item() if array.ndim == 0 else array

    with h5py.File(io.BytesIO(content), "r") as file:
        variables = value(file, 0)
    return variables if isinstance(variables, dict) else {"data": variables}
