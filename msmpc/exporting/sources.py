"""Joining the core's C sources into one text, and moving some declarations from it to the exported header."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from controller.core.layout import structs
from controller.native.build import SOURCES

_INCLUDE = re.compile(r'^#include "(.+)"\n', re.M)
_STRUCT = re.compile(r"^(?:/\*[^\n]*\*/\n)?typedef struct \{[^{}]*\} (\w+);\n\n?", re.M)
_PUBLIC_ENUM = re.compile(r"^enum \{\s*MSMPC_(?:OPTIMAL|NO_CAUSE|TRUSTED)\b[^}]*\};.*\n", re.M)
_TABLE = re.compile(r"\bt->(\w+(?:\.\w+)?)")
# These files are compiled for speed, with the headers that the first one includes. The others run once for each signal
# or row, and gcc's -Os takes a sixth off their size, for a twentieth more of a step's time.
_LONG_LOOPS = {
    "core.c",
    *("solver/basis.c", "solver/cones.c", "solver/rows.c"),
    *("estimate/covariance.c", "schedule/blend.c", "plan/signals.c"),
}


def split_core(members: Iterable[str], blended: Collection[str]) -> dict[str, str]:
    """Split the core into the interface's enums, the structs that a state with these members needs, and the rest.

    The rest is ``basics``, which the design's tables need, and ``core``. ``blended`` names the tables that lie in the
    state, as in ``law.rows``.
    """
    seen, wanted = set[Path](), {inner for name in members for inner in _nested(name)}
    text, core = _joined(SOURCES / "vector.h", seen), _joined(SOURCES / "core.c", seen)
    enums = re.sub(r"; +/\*", "; /*", "".join(_PUBLIC_ENUM.findall(text)))
    state = "".join(found[0] for found in _STRUCT.finditer(text) if found[1] in wanted)
    basics = _STRUCT.sub(lambda found: "" if found[1] in wanted else found[0], _PUBLIC_ENUM.sub("", text))
    state = re.sub(r"^( +(?:const )?)(real|ordinal)\b", r"\1msmpc_\2", state, flags=re.M)
    return {"enums": enums, "state_types": state, "basics": basics, "core": _with_constants(core, blended)}


def _joined(path: Path, seen: set[Path]) -> str:
    if (path := path.resolve()) in seen:
        return ""
    seen.add(path)
    name = path.relative_to(SOURCES.resolve()).as_posix()
    text = _INCLUDE.sub(lambda found: _joined(path.parent / found[1], seen), path.read_text(encoding="utf-8"))
    if name.endswith(".c") and name not in _LONG_LOOPS:
        text = f"BEGIN_SMALL\n{text}END_SMALL\n"
    return f"\n/* ==== {name} ==== */\n{text}"


def _with_constants(core: str, blended: Collection[str]) -> str:
    """Let a scheduled design's core read all that is not blended from the constant tables, not from the state's copy.

    The compiler then knows the sizes, and drops what the design has no use for, as it does for a linear design.
    """
    varying = {*blended, *(name.partition(".")[0] for name in blended)}
    return _TABLE.sub(lambda found: found[0] if not varying or found[1] in varying else f"FIXED(t)->{found[1]}", core)


def _nested(name: str) -> set[str]:
    return {name}.union(*(_nested(field.type) for field in structs()[name] if field.type in structs()))
