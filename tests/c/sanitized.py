"""A pytest plugin that swaps in a core built with the sanitizers. ``scripts/sanitize`` starts it.

Each of the core's arrays gets an allocation of exactly its size, so that one entry too far is a fault.
"""

import ctypes
import os
import weakref
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from controller.core import library, memory
from controller.native import build

_libc = ctypes.CDLL(None)


def exact_array(shape, kind):
    address, size = ctypes.c_void_p(), prod(shape) * kind.itemsize
    assert _libc.posix_memalign(ctypes.byref(address), ctypes.c_size_t(64), ctypes.c_size_t(size)) == 0
    owner = (ctypes.c_char * size).from_address(address.value)
    weakref.finalize(owner, _libc.free, address).atexit = False
    ctypes.memset(address, 0, size)
    return np.frombuffer(owner, kind).reshape(shape)


def replace(module, name, value):
    assert hasattr(module, name), f"{module.__name__} no longer has {name}"
    setattr(module, name, value)


replace(memory, "aligned_zeros", exact_array)
replace(library, "library_path", partial(build.library_path, folder=Path(os.environ["MSMPC_SANITIZED"])))
