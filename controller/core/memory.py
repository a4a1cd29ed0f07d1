"""The memory that the core works on. Every table's shape and values are checked here, before C can see it."""

import ctypes
from collections.abc import Iterator, Mapping
from functools import cache
from math import prod
from typing import Any

import numpy as np

from controller.core.layout import Field, structs
from controller.core.library import Flavour
from protocol.errors import InputError

_ALIGNMENT = 64
# Only these tables may hold a value that is not finite.
_UNBOUNDED = {"penalty", "valid", "max_rate", "shutdown", "tolerance", "parameters", "stack", "blended"}


@cache
def struct_type(name: str, flavour: Flavour) -> Any:
    """Return the ctypes type of one of the core's structs."""

    def member(field: Field) -> Any:
        return ctypes.c_void_p if field.pointers else flavour.types.get(field.type) or struct_type(field.type, flavour)

    return type(name, (ctypes.Structure,), {"_fields_": [(field.name, member(field)) for field in structs()[name]]})


class Block:
    """One struct, with the arrays that it points to. ``c`` has its numbers; ``block[name]`` is an array or a struct.

    With ``values`` it is filled from them, and otherwise with zeros. ``scopes`` gives the sizes of the member structs
    whose names start with a key.
    """

    def __init__(
        self,
        name: str,
        flavour: Flavour,
        sizes: Mapping[str, int],
        values: Mapping[str, Any] | None = None,
        scopes: Mapping[str, Mapping[str, int]] | None = None,
        place: Any = None,
    ) -> None:
        self.name, self.flavour = name, flavour
        self.c = struct_type(name, flavour)() if place is None else place
        self.pointer = ctypes.byref(self.c)
        self.padded: dict[str, np.ndarray] = {}
        self._parts: dict[str, Any] = {}
        for field in structs()[name]:
            value = None if values is None else values[field.name]
            if field.pointers:
                setattr(self.c, field.name, self._array(field, field.shape(sizes), value).ctypes.data)
            elif field.type in structs():
                scope = (scopes or {}).get(field.name.partition("_")[0], sizes) if "_" in field.name else sizes
                self._parts[field.name] = Block(field.type, flavour, scope, value, None, getattr(self.c, field.name))
            elif value is not None:
                number = int(value) if field.type == "int" else _checked(field, np.array(value)).item()
                setattr(self.c, field.name, number)

    def __getitem__(self, name: str) -> Any:
        return self._parts[name]

    def leaves(self) -> Iterator[tuple["Block", Field]]:
        """Yield each number and array, those of the member structs too, with the struct that holds it."""
        for field in structs()[self.name]:
            yield from self[field.name].leaves() if field.type in structs() else [(self, field)]

    def relocate(self, name: str, memory: np.ndarray) -> None:
        """Point an array to other memory, which has its padded size."""
        self.padded[name] = memory.reshape(self.padded[name].shape)
        self._parts[name] = self.padded[name][..., : self._parts[name].shape[-1]]
        setattr(self.c, name, memory.ctypes.data)

    def _array(self, field: Field, shape: tuple[int, ...], value: Any) -> np.ndarray:
        is_real = field.type == "real" and field.pointers == 1
        kind = np.dtype(self.flavour.types[field.type] if field.pointers == 1 else np.uintp)
        padded = (*shape[:-1], self.flavour.padded(shape[-1])) if is_real else shape
        self.padded[field.name] = array = aligned_zeros(padded, kind)
        self._parts[field.name] = view = array[..., : shape[-1]]
        if value is not None:
            given = np.asarray(value)
            if given.shape != shape and (given.size or view.size):
                cause = f"its table {field.name} has the shape {given.shape}, not {shape}"
                raise InputError(f"the design is damaged: {cause}.")
            with np.errstate(over="ignore"):
                view[...] = given.reshape(shape)
            _checked(field, view)
            if field.type == "ordinal" and not np.array_equal(view.ravel(), given.ravel()):
                raise InputError("the design has too many constraints for single precision.")
        return array


def aligned_zeros(shape: tuple[int, ...], kind: np.dtype) -> np.ndarray:
    size = prod(shape) * kind.itemsize
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(kind).reshape(shape)


def _checked(field: Field, values: np.ndarray) -> np.ndarray:
    sound = ~np.isnan(values) if field.name in _UNBOUNDED else np.isfinite(values)
    if field.name != "parameters" and not sound.all():
        raise InputError(
            f"the design gives a table ({field.name}) whose numbers are not finite. Its model or its weights are too "
            "extreme to control with: design again, with a shorter horizon or weights that differ less."
        )
    return values
