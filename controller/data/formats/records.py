"""JSON logs: an object or an array for each sample, or an array for each signal, at any depth of a document."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from controller.arrays import Indices
from controller.data.formats import layout
from controller.data.formats.cells import kind_of
from controller.data.formats.lines import TextLines
from controller.data.formats.settings import stated_step
from controller.data.formats.table import Header, Table, check_size, is_value_name, memory_table, sparse_table
from controller.data.formats.variables import TIME_FIELD, scalar_settings, variable_tables
from controller.problem.size_limits import MIN_ROWS
from protocol.errors import InputError

_DEEPEST = 8  # levels of nested objects
_NAME_KEYS = ("name", "__name__", "label", "target", "tag", "text", "metric", "id")


def read_json(lines: TextLines, source: str) -> list[Table]:
    """Return the tables in a JSON document or in JSON lines, or none if the text is neither."""
    first = lines.first_byte(b" \t")
    opening = bytes(first[first != ord("\n")][:1])
    if opening in (b"[", b"{") and (whole := _decoded(lines.joined(np.arange(len(lines))))) is not None:
        tables = _Document(source).tables(whole)
        if not tables:
            remedy = "Write an object or an array for each sample, or an array for each signal."
            raise InputError(f"{source}: this JSON holds no samples. {remedy}")
        return tables
    sample = [_decoded(lines[n]) for n in layout.sample_rows(len(lines))]
    for kind, bracket, table_of in ((dict, "{", _record_table), (list, "[", _row_table)):
        if 2 * sum(isinstance(item, kind) and bool(item) for item in sample) > min(60, len(lines)):
            items = {n + 1: _decoded(lines[n]) for n in np.flatnonzero(first == ord(bracket)).tolist()}
            items = {number: item if isinstance(item, kind) else kind() for number, item in items.items()}
            table = table_of(list(items.values()), source)
            numbers: Indices = np.array(list(items))
            return [replace(table, lines=numbers[len(numbers) - table.rows :])]
    return []


class _Document:
    """The search for tables in a JSON document."""

    def __init__(self, source: str) -> None:
        self._source, self._found = source, list[Table]()

    def tables(self, document: Any) -> list[Table]:
        """Return the tables, each with the name that the document gives it as its sheet."""
        self._keep(variable_tables(self._rest(document, "", {}, _DEEPEST), self._source), "")
        # Every number has been read as a float, but only a fraction shows that a step is in seconds.
        settings = (line.removesuffix(".0") for line in scalar_settings(document))
        step = stated_step(settings) if isinstance(document, dict) else None
        return [replace(table, step=step) for table in self._found]

    def _keep(self, tables: list[Table], name: str) -> None:
        self._found += [replace(table, sheet=name, needs_choice=False) for table in tables if table.headers]

    def _rest(self, value: Any, name: str, beside: dict[str, Any], depth: int) -> Any:
        """Take the tables out of a value, and return the rest with its vectors as arrays, as in a MAT file."""
        if not isinstance(value, dict | list) or not value or not depth:
            return value if isinstance(value, str) else None
        if isinstance(value, dict):
            return self._rest_of_object(value, _name(value) or name, depth)
        if all(isinstance(item, list) and all(isinstance(entry, dict) for entry in item) for item in value):
            value = [entry for item in value for entry in item]  # Home Assistant has an array for each entity
        if all(isinstance(item, dict | None) for item in value) and not _holds_series(
            value[:MIN_ROWS], len(value), _DEEPEST
        ):
            self._keep([_record_table(value, self._source)], name)
        elif all(isinstance(item, list) and _are_scalars(item) for item in value):
            self._keep([_row_table(value, self._source, beside)], name)
        elif _are_scalars(value):
            is_text = any(isinstance(item, str) for item in value)
            return (
                np.array(["" if item is None else item for item in value], str) if is_text else np.array(value, float)
            )
        else:
            return [self._rest(item, f"{name}.{n}".lstrip("."), {}, depth - 1) for n, item in enumerate(value, 1)]
        return None

    def _rest_of_object(self, members: dict[str, Any], name: str, depth: int) -> Any:
        if _is_indexed(members):  # by the time or by the row's number, as pandas writes a table
            rows = [{"index": key} | (row if isinstance(row, dict) else {"value": row}) for key, row in members.items()]
            return self._keep([_record_table(rows, self._source)], name)
        if all(map(_is_indexed, members.values())):
            keys = dict.fromkeys(key for column in members.values() for key in column)
            rows = [{"index": key} | {n: own[key] for n, own in members.items() if key in own} for key in keys]
            return self._keep([_record_table(rows, self._source)], name)
        rest = {k: self._rest(v, name if is_value_name(k) else k, members, depth - 1) for k, v in members.items()}
        vectors = {key: item for key, item in rest.items() if isinstance(item, np.ndarray)}
        if set(vectors) == {"x", "y"} and _name(members):  # a chart's series
            rest = vectors = {"time": vectors["x"], "value": vectors["y"]}
        if any(map(TIME_FIELD.fullmatch, vectors)):
            return self._keep(variable_tables(rest, self._source), name)
        return rest


def _decoded(text: str | bytes) -> Any:
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return None


def _are_scalars(items: list[Any]) -> bool:
    return {dict, list}.isdisjoint(map(type, items))


def _holds_series(items: Iterable[Any], rivals: int, depth: int) -> bool:
    """Tell whether some objects hold an array that is longer than their own, which has ``rivals`` items."""
    nested = [item for item in items if isinstance(item, dict | list)] if depth else []
    return any(isinstance(item, list) and len(item) >= max(MIN_ROWS, rivals) for item in nested) or any(
        _holds_series(item.values() if isinstance(item, dict) else item, rivals, depth - 1) for item in nested
    )


def _is_indexed(value: Any) -> bool:
    return isinstance(value, dict) and len(value) >= MIN_ROWS and all(re.match(r"-?\d", key) for key in value)


def _name(value: Any) -> str:
    """Return a text, or the name that an object gives itself."""
    if isinstance(value, dict):
        return next(filter(None, (_name(value[key]) for key in _NAME_KEYS if key in value)), "")
    return value if isinstance(value, str) else ""


def _row_table(rows: list[list[Any]], source: str, beside: dict[str, Any] | None = None) -> Table:
    """Return a table of arrays. The names are in its first row, or in an array ``beside`` it."""
    width = max(map(len, rows))
    check_size(source, max(len(rows), width), min(len(rows), width))
    cells = [
        [None if isinstance(cell, dict | list) else cell for cell in row] + [None] * (width - len(row)) for row in rows
    ]
    frame = pd.DataFrame(cells, dtype=object)
    frame = frame.T if len(frame) < MIN_ROWS <= width else frame  # an array for each signal
    arrays = {
        key: list(map(_name, item))
        for key, item in (beside or {}).items()
        if isinstance(item, list) and len(item) == frame.shape[1]
    }
    units = next((own for key, own in arrays.items() if "unit" in key.lower()), [""] * frame.shape[1])
    names = next((own for own in arrays.values() if own is not units and all(own)), [""] * frame.shape[1])
    if len(frame) > 1 and all(isinstance(cell, str) and kind_of(cell) == "text" for cell in frame.iloc[0]):
        names, frame = list(frame.iloc[0]), frame.iloc[1:]
    headers = [Header(name, (unit,) * bool(unit)) for name, unit in zip(names, units, strict=True)]
    columns = [column.infer_objects().to_numpy() for _, column in frame.items()]
    if isinstance(index := (beside or {}).get("index"), list) and len(index) == len(frame) and _are_scalars(index):
        headers, columns = [*headers, Header("index")], [*columns, pd.Series(index).to_numpy()]
    return memory_table(source, headers, columns)


def _record_table(items: list[Any], source: str) -> Table:
    """Return a table of objects, with a column for each key, and ``a.b`` for a nested one."""
    columns: dict[str, dict[int, Any]] = defaultdict(dict)
    for row, item in enumerate(items):
        for name, value in _leaves(item or {}, "", _DEEPEST):
            columns[name][row] = value
    check_size(source, len(items), len(columns))
    headers = [Header(name, aliases=(name.rpartition(".")[2],)) for name in columns]
    return sparse_table(source, headers, list(columns.values()), None, len(items))


def _leaves(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each scalar in a JSON value with its dotted path."""
    if not isinstance(value, dict | list):
        yield name, "null" if value is None else value if isinstance(value, float) else str(value)
    elif depth:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            yield from _leaves(item, f"{name}.{key}" if name else str(key), depth - 1)
