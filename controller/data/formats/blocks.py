"""Reading text that has a block of rows for each variable, one below the other, as PLC traces and trends do."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from controller.arrays import Indices
from controller.data.formats import layout, settings
from controller.data.formats.cells import kind_of
from controller.data.formats.delimited import read_delimited
from controller.data.formats.lines import NEWLINE, TextLines, one_of
from controller.data.formats.table import Header, StatedStep, Table, is_value_name
from controller.problem import size_limits
from protocol.errors import InputError

_NAME_LABEL = re.compile(r"name|tag|variable|signal|channel|point", re.I)
_NUMBERED_KEY = re.compile(r"\d+\.[A-Z][A-Za-z.]+[\w.]*;")  # as in "0.Variable; PLC_PRG.x"


def read_blocks(lines: TextLines, source: str) -> list[Table]:
    """Return a table for each block, or none if the text is one table whose rows are only interrupted by words."""
    runs = _runs(lines)
    headings = [[lines[n] for n in heading[-layout.HEAD :]] for heading, _ in runs]
    if len(runs) < 2 or len({_form(heading[-1]) for heading in headings}) > 1 or not _start_again(lines, runs):
        return []
    columns = [_column_names(heading, lines[rows[0]]) for heading, (_, rows) in zip(headings, runs, strict=True)]
    named = [[name for name in _cells(row[0])[1:] if not is_value_name(name)] if row else [] for row in columns]
    step = settings.stated_step(headings[0])
    if all(named) and len(set(chain(*named))) == sum(map(len, named)):
        names = [own[0] for own in named]
    elif all(_is_series(lines, rows, row, step) for (_, rows), row in zip(runs, columns, strict=True)):
        names = _distinct_names([own[: len(own) - len(row)] for own, row in zip(headings, columns, strict=True)])
    else:
        return []
    unit, blocks = settings.stated_time_unit(headings[0]), zip(names, columns, runs, strict=False)
    return [
        replace(_table(lines, name, row, rows, source), time_unit=unit, step=step) for name, row, (_, rows) in blocks
    ]


def _runs(lines: TextLines) -> list[tuple[Indices, Indices]]:
    """Return the lines of each run of numbers with those of the words above it; or none, if there are too many."""
    first = lines.first_byte(b' \t,;|"')
    filled, is_data = np.flatnonzero(first != NEWLINE), one_of(first, b"+-.0123456789")
    if b"\n0.Variable;" in lines:
        for number in np.flatnonzero(one_of(lines.first_byte(), b"0123456789")):
            is_data[number] = not _NUMBERED_KEY.match(lines[number])
    edges = np.flatnonzero(np.diff(is_data[filled])) + 1
    if not len(edges) or is_data[filled[0]] or len(edges) > 2 * size_limits.MAX_COLUMNS:
        return []
    pieces = np.split(filled, edges)
    return list(zip(pieces[::2], pieces[1::2], strict=False))


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";\t|," if mark in line), None)
    return [text for cell in line.split(separator) if (text := cell.strip(' "'))]


def _form(line: str) -> str:
    """Return what the last lines of all headings have in common: the first of several cells, without digits."""
    return re.sub(r"\d", "", _cells(line)[0]) if len(_cells(line)) > 1 and re.search(r"[;\t|,]", line) else ""


def _time_key(line: str) -> list[float]:
    """Return the numbers in a row's first cell, and in its second if that is a time of day."""
    first, second, *_ = (*_cells(line), "", "")
    stamp = f"{first} {second}" if ":" in second else first.replace(",", ".")
    return [float(number) for number in re.findall(r"\d+" if ":" in stamp else r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", stamp)]


def _start_again(lines: TextLines, runs: Sequence[tuple[Indices, Indices]]) -> bool:
    """Tell whether the time starts again in some block, so that the blocks cannot be one run of rows."""
    ends = [_time_key(lines[n]) for _, rows in runs for n in (rows[0], rows[-1])]
    return any(later < earlier for earlier, later in pairwise(ends))


def _column_names(heading: list[str], row: str) -> list[str]:
    """Return the last lines of a heading that have a word for each cell of a row: the names, and any units."""
    fits = [
        len(_cells(line)) == len(_cells(row)) and "value" not in map(kind_of, _cells(line)) for line in heading[-2:]
    ]
    has_units = fits == [True, True] and all(map(layout.is_unit, _cells(heading[-1])))
    return heading[-1 - has_units :] if fits[-1] and not re.match(r"\s*#|[^,;\t]*[:=]", heading[-1]) else []


def _is_series(lines: TextLines, rows: Indices, names: list[str], step: StatedStep | None) -> bool:
    """Tell whether a block has times, or a step, and one value, which has no name that says what it is."""
    if len(_cells(lines[rows[0]])) == 1:
        return step is not None and all(map(is_value_name, names))
    keys = [_time_key(lines[n]) for n in rows[: layout.TAIL]]
    if not all(earlier < later for earlier, later in pairwise(keys)):
        return False
    if names:
        return any(map(is_value_name, _cells(names[0])))
    return sum(kind_of(cell) == "value" and ":" not in cell for cell in _cells(lines[rows[0]])[1:]) <= 1


def _distinct_names(headings: list[list[str]]) -> list[str]:
    """Return each block's name: the words that differ in every heading, at best under a label such as "Tag"."""
    found: list[dict[str, str]] = [{} for _ in headings]
    for own, heading in zip(found, headings, strict=True):
        for line in heading:
            setting = re.fullmatch(
                r'[\W_]*(?:([\w. ]+?)"? *[:=;,\t]+)?[ "]*(.*?)[\s"\];,*=-]*', line[:300].rstrip(",;\t ")
            )
            if setting and kind_of(setting[2]) == "text":
                own[re.sub(r"\d", "", setting[1] or "")] = setting[2]
    labels = [label for label in found[0] if len({own.get(label) for own in found} - {None}) == len(found)]
    best = max(labels, key=lambda label: bool(_NAME_LABEL.search(label)), default=None)
    return [] if best is None else [own[best] for own in found]


def _table(lines: TextLines, name: str, columns: list[str], rows: Indices, source: str) -> Table:
    text, above = "".join(f"{line}\n" for line in columns).encode() + lines.joined(rows), len(columns)
    try:
        table = read_delimited(TextLines(text), source)
    except InputError:  # once more, so that the message has the line's number in the whole file
        read_delimited(TextLines(b"\n" * (rows[0] - above) + text), source)
        raise
    assert table.lines is not None
    headers = table.headers if columns else tuple(Header() for _ in table.headers)
    own = rows[table.lines - 1 - above] + 1
    return replace(table, headers=headers, lines=own, sheet=name, needs_choice=False, findings=())
