"""Reading an ``.npz`` file so that no array is unpacked before its size is known to be right.

A few megabytes of compressed zeros unpack to gigabytes, and ``numpy.load`` believes whatever size an array claims.
"""

import io
import os
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

Shape = tuple[int, ...]
Shapes = dict[str, Shape]

_LONGEST_INDEX = 2**21  # bytes of a zip's list of members; each member takes about 70
_LONGEST_HEADER = 4096  # bytes before an array's values


class OversizedError(ValueError):
    """A file claims more than any file of its kind may hold."""


def at_most(count: int, most: int, what: str) -> int:
    """Return ``count``, or raise OversizedError if it is above ``most``."""
    if count > most:
        raise OversizedError(f"it has {count:,} {what}, and the limit is {most:,}")
    return count


class _ZipSource(io.BufferedReader):
    """Bounds the list of members, which zipfile reads in one piece and turns into objects as it opens a file."""

    opening = True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.opening:
            at_most(size or 0, _LONGEST_INDEX, "bytes in its list of arrays")
        return super().read(size)


class Archive:
    """The arrays of an ``.npz`` file. A missing one raises KeyError, and one of the wrong kind ValueError."""

    def __init__(self, file: io.FileIO) -> None:
        self.file_bytes = os.fstat(file.fileno()).st_size
        self._zip = zipfile.ZipFile(source := _ZipSource(file))
        source.opening = False
        self._members = {member.filename.removesuffix(".npy"): member for member in self._zip.infolist()}

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def length(self, name: str, axis: int = 0) -> int:
        """Return the length that an array claims to have along one axis."""
        shape, _ = self._header(name)
        if axis >= len(shape) or shape[axis] < 0:
            raise ValueError(f"{name} has the wrong shape {shape}")
        return shape[axis]

    def text(self, name: str, longest: int) -> str:
        """Read a text of at most ``longest`` characters."""
        shape, dtype = self._header(name)
        if shape or dtype.kind != "U":
            raise ValueError(f"{name} is not a text")
        at_most(dtype.itemsize // np.dtype("U1").itemsize, longest, f"characters in its {name}")
        return str(self._read(name))

    def numbers(self, shapes: Shapes) -> Iterator[tuple[str, NDArray[Any]]]:
        """Check that all these arrays hold numbers and have these shapes. Only then unpack them, one at a time."""
        for name, expected in shapes.items():
            shape, dtype = self._header(name)
            if shape != expected or dtype.kind not in "fi":
                raise ValueError(f"{name} is not an array of numbers of shape {expected}")
        return ((name, self._read(name)) for name in shapes)

    def _header(self, name: str) -> tuple[Shape, np.dtype[Any]]:
        if name not in self._members:
            raise KeyError(f"it lacks the array {name}")
        member = self._members[name]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other's output
            raise ValueError(f"{name} is compressed in a way that NumPy does not use")
        with self._zip.open(member) as file:
            head = io.BytesIO(file.read(_LONGEST_HEADER))
        read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(head)
        return shape, dtype

    def _read(self, name: str) -> NDArray[Any]:
        with self._zip.open(self._members[name]) as file:
            return npy.read_array(file, allow_pickle=False)
