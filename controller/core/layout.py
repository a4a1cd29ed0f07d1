"""The core's structs and enums, read from its headers, so that their layout is written down once."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from math import prod

from controller.native.build import core_header

_STRUCT = re.compile(r"typedef struct \{(.*?)\} (\w+);", re.S)
# clang-format may break a field's line after its type.
_FIELD = re.compile(r"^ +(const )?(\w+)\s+(\**)\s*(\w+);(?: */\* ((?:\[[\w+*]+\])*)( scratch)?)?", re.M)


@dataclass(frozen=True)
class Field:
    """One member of a struct of the core."""

    name: str
    type: str  # "int", "real", "ordinal", or another struct
    pointers: int
    constant: bool
    dimensions: tuple[str, ...]  # sums of products of sizes
    scratch: bool = False

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(
            sum(prod(int(name) if name.isdigit() else sizes[name] for name in term.split("*")) for term in terms)
            for terms in (dimension.split("+") for dimension in self.dimensions)
        )


_header = cache(core_header)


@cache
def structs() -> dict[str, tuple[Field, ...]]:
    return {
        name: tuple(
            Field(field, kind, len(stars), bool(constant), tuple(re.findall(r"\[(.*?)\]", shape)), bool(scratch))
            for constant, kind, stars, field, shape, scratch in _FIELD.findall(body)
        )
        for body, name in _STRUCT.findall(_header())
    }


@cache
def enumerated(name: str) -> int:
    """Return the value of ``MSMPC_<name>``."""
    enums = (re.findall(r"MSMPC_(\w+)", body) for body in re.findall(r"enum \{(.*?)\}", _header(), re.S))
    return next(names.index(name) for names in enums if name in names)
