"""Loading the compiled core."""

import ctypes
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from controller.core.build import library_path
from protocol.errors import MsmpcError

Precision = Literal["double", "single"]


@dataclass(frozen=True)
class Flavour:
    """How a build of the core lays out its arrays."""

    real: Any  # the ctypes type
    simd_width: int

    def padded(self, length: int) -> int:
        return -(-length // self.simd_width) * self.simd_width


FLAVOURS = {"double": Flavour(ctypes.c_double, 4), "single": Flavour(ctypes.c_float, 1)}


@cache
def load_core(precision: Precision = "double") -> ctypes.PyDLL:
    """Load the fastest build for this processor. Its calls are short, so they keep the interpreter's lock."""
    if precision == "single":
        return _load("single")
    portable = _load("portable")
    return _load("avx2") if portable.msmpc_host_has_avx2() else portable


def _load(variant: str) -> ctypes.PyDLL:
    try:
        return ctypes.PyDLL(str(library_path(variant)))
    except OSError as error:
        raise MsmpcError(
            f"the controller's compiled core cannot be loaded ({error}). Install msmpc again with `pip install .`, "
            "where there is a C compiler or pip can fetch ziglang."
        ) from error
