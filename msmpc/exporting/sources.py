"""Joining the core's C sources into one text, and moving some declarations from it to the exported header."""

import re
from collections.abc import Iterable
from pathlib import Path

from controller.core.layout import structs
from controller.native.build import SOURCES

_INCLUDE = re.compile(r'^#include "(.+)"\n', re.M)
_STRUCT = re.compile(r"^(?:/\*[^\n]*\*/\n)?typedef struct \{[^{}]*\} (\w+);\n\n?", re.M)
_PUBLIC_ENUM = re.compile(r"^enum \{\s*MSMPC_(?:OPTIMAL|NO_CAUSE|TRUSTED)\b[^}]*\};.*\n", re.M)


def split_core(members: Iterable[str]) -> dict[str, str]:
    """Split the core into the interface's enums, the structs that a state with these members needs, and the rest."""
    text, wanted = _joined(SOURCES / "core.c", set()), {inner for name in members for inner in _nested(name)}
    enums = re.sub(r"; +/\*", "; /*", "".join(_PUBLIC_ENUM.findall(text)))
    state = "".join(found[0] for found in _STRUCT.finditer(text) if found[1] in wanted)
    rest = _STRUCT.sub(lambda found: "" if found[1] in wanted else found[0], _PUBLIC_ENUM.sub("", text))
    state = re.sub(r"^( +(?:const )?)real\b", r"\1msmpc_real", state, flags=re.M)
    return {"enums": enums, "state_types": state, "core": rest}


def _joined(path: Path, seen: set[Path]) -> str:
    if (path := path.resolve()) in seen:
        return ""
    seen.add(path)
    text = _INCLUDE.sub(lambda found: _joined(path.parent / found[1], seen), path.read_text(encoding="utf-8"))
    return f"\n/* ==== {path.relative_to(SOURCES.resolve()).as_posix()} ==== */\n{text}"


def _nested(name: str) -> set[str]:
    return {name}.union(*(_nested(field.type) for field in structs()[name] if field.type in structs()))
