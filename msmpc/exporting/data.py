"""The core's memory as C: constant tables with their values, and the arrays of the state with their places."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.core.engine import Tuning
from controller.core.layout import Field, structs
from controller.core.memory import Block

WORD = 4  # bytes of an int and of a pointer on a 32-bit target


def literal(value: Any) -> str:
    """A NumPy number in the fewest digits that read back to the same bits."""
    if isinstance(value, np.integer):
        return str(value)
    if not np.isfinite(value):
        return "UNKNOWN" if np.isnan(value) else "UNBOUNDED" if value > 0 else "-UNBOUNDED"
    return "0" if value == 0 else str(value) + "f" * (value.itemsize == 4)


def literals(values: Iterable[Any]) -> str:
    text = ", ".join(map(literal, values))
    return "\n    ".join(line.rstrip() for line in _lines(text))


def _lines(text: str, width: int = 116) -> Iterator[str]:
    start = 0
    while len(text) - start > width:
        end = text.rindex(" ", start, start + width) + 1
        yield text[start:end]
        start = end
    yield text[start:]


def blended_offset(tables: Block, array: np.ndarray) -> int | None:
    """Where a table lies in the blend of a scheduled design, which a step writes. None if it is constant."""
    blended = tables["schedule"].padded["blended"]
    if not (array.size and np.may_share_memory(array, blended)):
        return None
    return (array.ctypes.data - blended.ctypes.data) // blended.itemsize


class TableText:
    """``arrays`` defines each distinct array once, and ``initialiser`` is that of the struct which points to them."""

    def __init__(self, tables: Block) -> None:
        self._tables, self._real = tables, np.dtype(tables.flavour.real).type
        self._names: dict[tuple[str, bytes], str] = {}
        self.arrays: list[str] = []
        self.bytes = struct_bytes(tables)
        self.initialiser = self._struct(tables, "table")

    def _struct(self, block: Block, path: str) -> str:
        lines = []
        for field in structs()[block.name]:
            if field.type in structs():
                value = self._struct(block[field.name], f"{path}_{field.name}")
            elif not field.pointers:
                value = literal((self._real if field.type == "real" else np.intc)(getattr(block.c, field.name)))
            elif field.constant and blended_offset(self._tables, block.padded[field.name]) is None:
                value = self._array(field, block.padded[field.name].ravel(), f"{path}_{field.name}")
            else:
                value = "NULL"  # until it is pointed into a state
            lines.append(f"/* {field.name} */ {value},\n")
        return "{\n" + textwrap.indent("".join(lines), "    ") + "}"

    def _array(self, field: Field, values: np.ndarray, name: str) -> str:
        values = values if values.size else np.zeros(1, values.dtype)  # C has no empty arrays
        key = field.type, values.tobytes()
        if key not in self._names:
            self._names[key] = name
            self.bytes += values.nbytes
            shown = values if values.any() else values[:1]
            self.arrays.append(f"static const {field.type} {name}[{values.size}] = {{\n    {literals(shown)}}};")
        return self._names[key]


@dataclass(frozen=True)
class StateLayout:
    """Every array of the state lies in one of three pools: ``reals``, ``ints`` and ``pointers``.

    The state of a scheduled design also holds the blend of its tables, and a struct of tables that points into it.
    """

    members: dict[str, str]  # its structs, with their types
    places: list[tuple[str, str, int]]  # the member that points to an array, its pool, and its offset
    pools: dict[str, int]  # their lengths
    first_blend: int  # where in the stack of tables the blend's first values lie
    bytes: int


def state_layout(tuning: Tuning) -> StateLayout:
    """Of a tuning that has not run yet."""
    tables, places, used = tuning.tables, [], Counter[str]()
    members = {
        "core": Block("msmpc_core_state", tables.flavour, tuning.sizes, scopes=tuning.program_sizes),
        "command": Block("msmpc_command", tables.flavour, tuning.sizes),
    }
    if tuning.sizes["knots"]:
        members["tables"], used["reals"] = tables, tuning.sizes["blend_entries"]
    for path, field, array in (found for name, block in members.items() for found in _arrays(block, name)):
        if (offset := blended_offset(tables, array)) is not None:
            places.append((path, "reals", offset))
        elif not field.constant or field.pointers > 1:
            pool = "pointers" if field.pointers > 1 else f"{field.type}s"
            places.append((path, pool, used[pool]))
            used[pool] += array.size
    pools = {pool: used[pool] + 1 for pool in ("reals", "ints", "pointers")}  # an empty last array points at the extra
    held = pools["reals"] * np.dtype(tables.flavour.real).itemsize + (pools["ints"] + pools["pointers"]) * WORD
    types = {name: block.name for name, block in members.items()}
    return StateLayout(
        types, places, pools, _first_blend(tables["schedule"]), held + sum(map(struct_bytes, members.values()))
    )


def _first_blend(schedule: Block) -> int:
    stack, blended = schedule["stack"], schedule["blended"]
    return next((row * len(blended) for row in range(len(stack)) if np.array_equal(stack[row], blended)), 0)


def _arrays(block: Block, path: str) -> Iterator[tuple[str, Field, np.ndarray]]:
    for field in structs()[block.name]:
        if field.type in structs():
            yield from _arrays(block[field.name], f"{path}.{field.name}")
        elif field.pointers:
            yield f"{path}.{field.name}", field, block.padded[field.name]


def struct_bytes(block: Block) -> int:
    """On a 32-bit target that aligns a real to its size."""
    return _measured(block.name, np.dtype(block.flavour.real).itemsize)[0]


def _measured(name: str, real: int) -> tuple[int, int]:
    end, strictest = 0, WORD
    for field in structs()[name]:
        size = alignment = real if field.type == "real" and not field.pointers else WORD
        if field.type in structs():
            size, alignment = _measured(field.type, real)
        end, strictest = end + -end % alignment + size, max(strictest, alignment)
    return end + -end % strictest, strictest
