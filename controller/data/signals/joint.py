"""Choosing the tables that hold a problem's signals, and joining those that each hold only some of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.arrays import Indices
from controller.data.excerpt import TableExcerpt
from controller.data.formats import layout
from controller.data.formats.cells import kind_of
from controller.data.formats.table import Cells, Header, JointTable, Table, is_value_name
from controller.data.signals.long_form import is_tag_name, tag_header
from controller.data.time import clocks
from controller.problem import size_limits
from controller.problem.tables import Column
from controller.wording import counted, listed, quoted, suggestion
from protocol.errors import InputError


def choose_tables(
    logs: Sequence[Sequence[Table]], sheet: str | None, wanted: Sequence[Column], time: Column | None = None
) -> list[Table]:
    """Return a table for each experiment in some logs. ``wanted`` are the columns of the signals."""
    tables = [table for own in logs for table in own if table.rows]
    is_apart = len(tables) > 1 and not any(table.run_of or all(map(table.matches, wanted)) for table in tables)
    if sheet is None and is_apart and (joints := _joints(tables, wanted)):
        return joints
    return [table for own in logs for table in _chosen(own, sheet, [*wanted, *filter(None, [time])])]


def _chosen(tables: Sequence[Table], sheet: str | None, wanted: Sequence[Column]) -> list[Table]:
    """Return the sheet that is named, or else those of a log's tables that have the most of the wanted columns."""
    if len(tables) == 1 and (sheet is None or not tables[0].sheet):
        return [tables[0]]
    source, sheets = tables[0].source, [table.sheet for table in tables]
    if sheet is not None:
        if sheet not in sheets:
            remedy = suggestion(sheet, sheets, "sheets")
            raise InputError(f"{source}: data.sheet: {quoted(sheet)} holds no table. {remedy}")
        return [tables[sheets.index(sheet)]]
    found = [sum(bool(table.matches(column)) for column in wanted) for table in tables]
    best = [table for table, count in zip(tables, found, strict=True) if count == max(found)]
    longest = max(best, key=lambda table: table.rows)
    rivals = [table for table in best if table.rows >= min(size_limits.MIN_ROWS, longest.rows)]
    if max(found) < len(wanted):  # a long table, or a misspelt name, whose message should offer those of all parts
        parts = [table for table in tables if table.rows >= size_limits.MIN_ROWS and not table.needs_choice]
        return [joined(parts) if len(parts) > 1 and not any(map(is_tag_name, longest.headers)) else longest]
    if len(rivals) > 1 and longest.needs_choice:
        names = listed(quoted(table.sheet) for table in rivals)
        raise InputError(f"{source}: {names} each have the problem's columns. Name one as data.sheet.")
    return rivals


def _joints(tables: Sequence[Table], wanted: Sequence[Column]) -> list[Table]:
    """Join the first table of each signal, then the second ones, and so on; or none, if a signal has no table."""
    whole = joined(tables)
    columns = [whole.matches(column) for column in wanted]
    if not all(columns) or any(isinstance(column, int) for column in wanted):
        return []
    homes = [sorted({whole.locate(column)[0] for column in found}) for found in columns]
    if len(set(map(len, homes))) > 1:
        most = int(np.argmax(list(map(len, homes))))
        names = listed(quoted(whole.headers[column].name) for column in columns[most])
        raise InputError(
            f"{whole.source}: {quoted(str(wanted[most]))} may be {names}. Give one of those as its column."
        )
    return [joined([tables[n] for n in sorted(set(group))]) for group in zip(*homes, strict=True)]


def joined(tables: Sequence[Table]) -> JointTable:
    """Join tables. A column also goes by ``file.column``, which becomes its name if another part has the same."""
    parts = [with_named_value(table) for table in tables]
    counts = Counter(header.name for part in parts for header in part.headers)
    headers = []
    for part in parts:
        for place, header in enumerate(part.headers, start=1):
            full = f"{_title(part)}.{header.name or place}"
            name = header.name if header.name and counts[header.name] == 1 else full
            headers.append(replace(header, name=name, aliases=(*header.aliases, header.name, header.bare, full)))

    def reader(wanted: Sequence[int], rows: Indices | slice) -> list[Cells]:
        return [parts[part].reader([column], rows)[0] for part, column in map(whole.locate, wanted)]

    first, *others = dict.fromkeys(part.source for part in parts)
    source = first + f" and {counted(len(others), 'other file')}" * bool(others)
    findings = tuple(finding for part in parts for finding in part.findings)
    whole = JointTable(
        source,
        tuple(headers),
        max(p.rows for p in parts),
        reader,
        findings=findings,
        step=parts[0].step,
        parts=tuple(parts),
    )
    return whole


def _title(table: Table) -> str:
    return table.sheet or Path(table.source).stem


def with_named_value(table: Table) -> Table:
    """Name the one signal of a table by its tag, sheet or file, if its column is just called "value" or nothing."""
    sample = TableExcerpt(table, np.array([0, *layout.sample_rows(table.rows)]))
    sample.fetch(range(len(table.headers)))
    values = [n for n, header in enumerate(table.headers) if is_value_name(header.bare)]
    if [header.name for header in table.headers] == ["x", "y"]:  # a chart's series
        values = [1]
    elif not values and not any(header.name for header in table.headers):
        whole = TableExcerpt(table, np.arange(table.rows))
        numeric = [n for n in range(len(table.headers)) if "value" in map(kind_of, map(str, sample.cells(n)))]
        values = [n for n in numeric if n not in clocks.own_time_columns(whole, ())[:1]]
    if len(values) != 1:
        return table
    texts = [set(map(str, sample.cells(n))) for n, header in enumerate(table.headers) if is_tag_name(header)]
    if any(len(own) > 1 for own in texts):
        return table
    tag = tag_header(next((text for own in texts for text in own if kind_of(text) == "text"), _title(table)))
    old, headers = table.headers[values[0]], list(table.headers)
    headers[values[0]] = Header(tag.name, old.others, (*tag.aliases, _title(table), old.name, f"{tag.name}.{old.name}"))
    return replace(table, headers=tuple(headers))
