"""JSON logs with one object for each sample, either one to a line or all in an array."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from controller.data.formats import layout
from controller.data.formats.lines import TextLines
from controller.data.formats.table import Header, Table, check_size, sparse_table
from protocol.errors import InputError

_DEEPEST = 8  # levels of nested objects


def read_records(lines: TextLines, source: str) -> Table | None:
    """Return a table with a column for each key (``a.b`` for a nested one), or None if the text is no such JSON."""
    first = lines.first_byte(b" \t")
    opening = bytes(first[first != ord("\n")][:1])
    if opening == b"[" and isinstance(whole := _decoded(lines.joined(np.arange(len(lines)))), list):
        # Home Assistant's history is an array of arrays, one for each entity.
        items = [item for part in whole for item in (part if isinstance(part, list) else [part])]
        numbers = None
    elif 2 * sum(isinstance(_decoded(lines[n]), dict) for n in layout.sample_rows(len(lines))) > min(60, len(lines)):
        numbers = np.flatnonzero(first == ord("{")) + 1
        items = [_decoded(lines[number - 1]) for number in numbers]
    else:
        return None
    columns: dict[str, dict[int, Any]] = defaultdict(dict)
    for row, item in enumerate(items):
        if isinstance(item, dict):
            for name, value in _leaves(item, "", _DEEPEST):
                columns[name][row] = value
    if not columns:
        remedy = "Write one for each sample, with a key for each signal."
        raise InputError(f"{source}: this JSON holds no objects. {remedy}")
    check_size(source, len(items), len(columns))
    headers = [Header(name, aliases=(name.rpartition(".")[2],)) for name in columns]
    return sparse_table(source, headers, list(columns.values()), numbers, len(items))


def _decoded(text: str | bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return None


def _leaves(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each scalar in a JSON value with its dotted path."""
    if not isinstance(value, dict | list):
        yield name, "null" if value is None else value if isinstance(value, float) else str(value)
    elif depth:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            yield from _leaves(item, f"{name}.{key}" if name else str(key), depth - 1)
