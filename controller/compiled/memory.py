"""A workspace's memory.

Kernels see each array as a bare pointer, and a matrix as a table of pointers to its rows, so ``matrix[i][j]`` reads
the same in Python and in a kernel.
"""

from typing import Any

import numpy as np

from controller.arrays import Matrix

LANES = 8


def padded(*shape: int) -> Matrix:
    """Zeros whose rows start on a cache line and end with a whole block, which the shape leaves out."""
    width = max(-(-shape[-1] // LANES), 1) * LANES
    count = int(np.prod(shape[:-1], dtype=np.int64)) * width
    memory = np.zeros(count + LANES)
    skip = -memory.ctypes.data // 8 % LANES
    return memory[skip : skip + count].reshape(*shape[:-1], width)[..., : shape[-1]]


def padded_copy(array: Matrix) -> Matrix:
    copy = padded(*array.shape)
    copy[...] = array
    return copy


class Addresses:
    """A workspace as the kernels see it: one machine word a field. It keeps alive all that it points to."""

    def __init__(self, workspace: tuple[Any, ...]) -> None:
        self._kept: list[object] = [workspace]
        self.start = self._table([self._word(field) for field in workspace])

    def _word(self, field: Any) -> int:
        if isinstance(field, int):
            return field
        if isinstance(field, np.record):
            return int(np.asarray(field.base).ctypes.data)
        if isinstance(field, list):
            return self._table([self._word(matrix) for matrix in field])
        if field.ndim == 2:
            return self._table(field.ctypes.data + field.strides[0] * np.arange(len(field)))
        return int(field.ctypes.data)

    def _table(self, words: Any) -> int:
        table = np.array(words, dtype=np.int64)
        self._kept.append(table)
        return int(table.ctypes.data)
