"""Recognising long tables, as historians export them: one value in each row, beside its time and its tag."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from controller.arrays import Indices
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import kind_of
from controller.data.formats.table import Cells, Header, Table, is_value_name, loose
from controller.data.signals.quality import is_flag_name
from controller.data.time import clocks, stamps
from controller.problem.tables import Column, Data
from protocol.errors import InputError

_TAG = re.compile(
    r"(tag|var(iable)?|signal|point|item|channel|sensor|metric|entity|series|node|param(eter)?|attribute)"
    r"(name|id|index|path|key)?|name|field|topic|key|measurement|id"
)
_SAMPLED_ROWS = 2000
_MOST_TAGS = 100_000


@dataclass(frozen=True)
class LongForm:
    """The columns of tags and of values in a long table, and the tag of each row."""

    tag: int
    value: int
    tags: Table  # a header for each tag, so that a tag is found as a column is
    codes: Indices  # of each row's tag

    def rows(self, tag: int) -> Indices:
        return np.flatnonzero(self.codes == tag)


def long_form(table: Table, data: Data, wanted: Sequence[Column] = ()) -> LongForm | None:
    """Return a table's long form, or None if it has a column for each signal. ``wanted`` are the signals' columns."""
    declared = data.tag is not None or data.value is not None
    # A problem may name a long log beside wide ones.
    is_wide = wanted and all(map(table.matches, wanted)) and not table.matches(data.tag or data.value or 0)
    if is_wide or table.run_of or not table.rows:
        return None
    sample = TableExcerpt(table, np.unique(np.random.default_rng(0).integers(table.rows, size=_SAMPLED_ROWS)))
    sample.fetch(range(len(table.headers)))
    tags = _tag_columns(sample) if data.tag is None else [table.find(data.tag, "data.tag")]
    forms = []
    for tag in tags[: 3 if wanted else 1]:
        value = _value_column(sample, tag) if data.value is None else table.find(data.value, "data.value")
        if value is not None and value != tag:
            forms.append(_form(table, tag, value))
            if all(forms[-1].tags.matches(str(column)) for column in wanted):
                return forms[-1]
    if declared and not forms:
        key, holds = ("value", "values") if tags else ("tag", "signals' names")
        raise InputError(f"{table.source}: data.{key}: this is missing. Name the column that holds the {holds}.")
    best = max(forms, key=lambda form: sum(bool(form.tags.matches(str(column))) for column in wanted), default=None)
    # A misspelt column of a wide table is not to be looked for among tags.
    is_wide = any(isinstance(column, str) and table.matches(column) for column in wanted)
    return None if is_wide and not declared else best


def _form(table: Table, tag: int, value: int) -> LongForm:
    codes, names = pd.factorize(table.read([tag])[0])
    if len(names) > _MOST_TAGS:
        cause = f"{table.label(tag)} has over {_MOST_TAGS:,} different tags"
        raise InputError(f"{table.source}: data.tag: {cause}. Name the column that holds the signals' names.")
    texts = [f"{name:.0f}" if isinstance(name, float) and name % 1 == 0 else str(name).strip() for name in names]
    merged, distinct = pd.factorize(np.array(texts, dtype=object))
    return LongForm(tag, value, replace(table, headers=tuple(map(tag_header, distinct))), np.append(merged, -1)[codes])


def tag_header(name: str) -> Header:
    """Return the header of a tag, which also goes by the end of its path, as in ``plant/oven/tag``."""
    return Header(name, aliases=tuple(re.split(r"[\\/:=]|\.(?=[^.]*$)", name)[-1:]))


def _share(cells: Cells, kind: str) -> float:
    if cells.dtype.kind != "O":
        return float(np.mean(~pd.isna(cells))) * (kind == "value")
    return float(np.mean([kind_of(str(cell)) == kind for cell in cells]))


def is_tag_name(header: Header) -> bool:
    """Tell whether a column is called "tag", "variable" or the like."""
    return _TAG.fullmatch(loose(header.bare)) is not None


def _tag_columns(sample: TableExcerpt) -> list[int]:
    """Return the columns of recurring names, the likeliest first. Numbers count under a header such as "Tag"."""
    headers, found = sample.table.headers, []
    has_values = any(is_value_name(header.bare) for header in headers)
    for column, header in enumerate(headers):
        cells, called = sample.cells(column), is_tag_name(header)
        count = len(pd.unique(cells))
        if not 1 < count < 0.7 * len(cells) or is_flag_name(header):
            continue
        if (called and has_values) or (_share(cells, "text") > 0.5 and not stamps.is_spelled_time(cells[:1])):
            found.append((not called, -count, column))
    return [column for *_, column in sorted(found)]


def _value_column(sample: TableExcerpt, tag: int) -> int | None:
    """Return the column that is called the value, or else the only one of varying numbers, times and flags aside."""
    table = sample.table
    own = TableExcerpt(table, sample.rows[sample.cells(tag) == pd.Series(sample.cells(tag)).mode()[0]])
    times = clocks.time_columns(own)
    times += clocks.fraction_columns(TableExcerpt(table, np.arange(table.rows)), times).values()
    numeric = [
        column
        for column, header in enumerate(table.headers)
        if column not in (tag, *times)
        and _share(cells := sample.cells(column), "value") > 0.1
        and len(pd.unique(cells)) > 1
        and not stamps.is_spelled_time(cells)
        and not (cells.dtype.kind == "i" and np.all(np.diff(cells) > 0))  # the rows' index
    ]
    called = [column for column in numeric if is_value_name(table.headers[column].bare)]
    if called and is_tag_name(table.headers[tag]):
        return max(called, key=lambda column: _share(sample.cells(column), "value"))
    others = [column for column in numeric if column in called or not is_flag_name(table.headers[column])]
    return others[0] if len(others) == 1 else None
