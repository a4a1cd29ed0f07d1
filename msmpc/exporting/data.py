"""Writing the core's memory as C: the constant tables with their values, and the layout of the state's arrays."""

import re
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
_POOLS = {"real": "reals", "int": "ints", "ordinal": "indices"}
_TAKING_TURNS = "core.work", "core.plan_solver"  # their scratch arrays share memory: see core.h


def literal(value: Any) -> str:
    """Return a NumPy number as C, in the fewest digits that read back to the same bits."""
    if isinstance(value, np.integer):
        return str(value)
    if not np.isfinite(value):
        return "UNKNOWN" if np.isnan(value) else "UNBOUNDED" if value > 0 else "-UNBOUNDED"
    return "0" if value == 0 else str(value) + "f" * (value.itemsize == 4)


def literals(values: Iterable[Any]) -> str:
    """Return numbers as the body of a C initialiser, in lines of up to 120 characters."""
    return re.sub(r"(?=.{117})(.{1,115}) ", r"\1\n    ", ", ".join(map(literal, values)))


def blended_offset(tables: Block, array: np.ndarray) -> int | None:
    """Return a table's offset in a scheduled design's blend, which each step writes, or None if it is constant."""
    blended = tables["schedule"].padded["blended"]
    if not (array.size and np.may_share_memory(array, blended)):
        return None
    return (array.ctypes.data - blended.ctypes.data) // blended.itemsize


class TableText:
    """The tables as C. ``arrays`` defines each distinct array once, and ``initialiser`` points a struct to them."""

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
    """Where each array of the exported state lies, in the pool of ``reals``, ``ints``, ``indices`` or ``pointers``.

    The state of a scheduled design also holds the blend of its tables, and a struct of tables that points into it.
    """

    members: dict[str, str]  # its structs, with their types
    places: list[tuple[str, str, int]]  # the member that points to an array, its pool, and its offset
    pools: dict[str, int]  # their lengths
    bytes: int


def state_layout(tuning: Tuning) -> StateLayout:
    """Lay out the state for a tuning, which must not have run yet."""
    tables, places, used = tuning.tables, [], Counter[str]()
    scratch = []
    members = {
        "core": Block("msmpc_core_state", tables.flavour, tuning.sizes, scopes=tuning.program_sizes),
        "command": Block("msmpc_command", tables.flavour, tuning.sizes),
    }
    if tuning.sizes["knots"]:
        members["tables"], used["reals"] = tables, tuning.sizes["blend_entries"]
    for path, field, array in (found for name, block in members.items() for found in _arrays(block, name)):
        if (offset := blended_offset(tables, array)) is not None:
            places.append((path, "reals", offset))
        elif field.scratch and (owner := path.rpartition(".")[0]) in _TAKING_TURNS:
            scratch.append((path, used[owner]))
            used[owner] += array.size
        elif not field.constant or field.pointers > 1:
            pool = "pointers" if field.pointers > 1 else _POOLS[field.type]
            places.append((path, pool, used[pool]))
            used[pool] += array.size
    places += [(path, "reals", used["reals"] + offset) for path, offset in scratch]
    used["reals"] += max(used[owner] for owner in _TAKING_TURNS)
    pools = {pool: used[pool] + 1 for pool in (*_POOLS.values(), "pointers")}  # one more, for an empty last array
    pools["indices"] += pools["indices"] % 2  # whole words
    pool_bytes = sum(pools[pool] * np.dtype(tables.flavour.types[kind]).itemsize for kind, pool in _POOLS.items())
    pool_bytes += pools["pointers"] * WORD
    types = {name: block.name for name, block in members.items()}
    size = pool_bytes + sum(map(struct_bytes, members.values()))
    return StateLayout(types, places, pools, size)


def _arrays(block: Block, path: str) -> Iterator[tuple[str, Field, np.ndarray]]:
    for field in structs()[block.name]:
        if field.type in structs():
            yield from _arrays(block[field.name], f"{path}.{field.name}")
        elif field.pointers:
            yield f"{path}.{field.name}", field, block.padded[field.name]


def struct_bytes(block: Block) -> int:
    """Return a struct's size on a 32-bit target that aligns a real to its size."""

    def layout(name: str) -> np.dtype:
        types = {"real": block.flavour.real, "int": f"i{WORD}"}
        members = [f"i{WORD}" if f.pointers else types.get(f.type) or layout(f.type) for f in structs()[name]]
        return np.dtype([("", member) for member in members], align=True)

    return layout(block.name).itemsize
