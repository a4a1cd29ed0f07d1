"""Loading the compiled core."""

import ctypes
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from controller.native.build import library_path
from controller.native.loading import load_library

Precision = Literal["double", "single"]


@dataclass(frozen=True)
class Flavour:
    """How a build of the core lays out its arrays."""

    real: Any  # the ctypes type
    simd_width: int

    @property
    def types(self) -> dict[str, Any]:
        """The ctypes type of each of the core's plain types."""
        index = ctypes.c_short if self.real is ctypes.c_float else ctypes.c_int
        return {"int": ctypes.c_int, "real": self.real, "ordinal": index}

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
    return load_library(ctypes.PyDLL, library_path(variant))
