"""Calling the compiled recursions with NumPy arrays."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.native.build import recursions_path
from controller.native.loading import load_library

# An array's memory as a pointer. It refuses one that is not C-contiguous, and takes a fifth of the time of `.ctypes`.
_pointer: Any = (ctypes.c_char * 0).from_buffer
_SIZES = (int, np.integer)


@cache
def _library() -> ctypes.CDLL:
    """Load the library, and give it SciPy's ``dgemm``. Its calls are long, so they release the interpreter's lock."""
    from scipy.linalg import cython_blas

    library, capsule = load_library(ctypes.CDLL, recursions_path()), vars(cython_blas)["__pyx_capi__"]["dgemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule))
    library.msmpc_use_blas(ctypes.c_void_p(address))
    return library


def call(name: str, *arguments: Any) -> int:
    """Call ``msmpc_NAME`` with sizes, C numbers, and arrays as the functions below give them."""
    values = (ctypes.c_ssize_t(int(item)) if isinstance(item, _SIZES) else item for item in arguments)
    return int(getattr(_library(), f"msmpc_{name}")(*values))


def read(array: NDArray[Any], *shape: int, kind: type = np.float64) -> Any:
    """Return a pointer to an array's values in C's order. It has this shape, but may have more rows."""
    _check_shape(array, shape)
    values: NDArray[Any] = np.ascontiguousarray(array, kind)
    return _pointer(values if values.flags.writeable else values.copy())


def written(array: NDArray[Any], *shape: int, kind: type = np.float64) -> Any:
    """Return a pointer to an array that is filled in place, and so cannot be converted."""
    _check_shape(array, shape)
    if array.dtype != kind:
        raise TypeError(f"an array of {array.dtype} cannot be filled in place with {kind.__name__}")
    return _pointer(array)


def room(length: int) -> Any:
    """Return a pointer to so many numbers, for intermediate results."""
    return _pointer(np.empty(length))


def indices(array: NDArray[np.int64], length: int, stop: int) -> Any:
    """Return a pointer to so many indices, which all lie below ``stop``."""
    if len(array) and array.astype(np.uint64).max() >= stop:  # a negative one is vast as an unsigned number
        raise IndexError(f"an index lies outside 0 to {stop - 1}")
    return read(array, length, kind=np.int64)


def _check_shape(array: NDArray[Any], shape: tuple[int, ...]) -> None:
    if array.shape[1:] != shape[1:] or len(array) < shape[0]:
        raise ValueError(f"an array of shape {array.shape} was given for one of {shape}")
