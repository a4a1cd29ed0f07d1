"""Reading text with one row to a line, under any common separator."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from controller.arrays import Indices
from controller.data.formats import layout, settings
from controller.data.formats.body import COMMENT, SPACES, TableBody, split, too_wide, uncommented
from controller.data.formats.cells import decimal_mark, kind_of
from controller.data.formats.layout import Row, RowShape
from controller.data.formats.lines import NEWLINE, TextLines, one_of
from controller.data.formats.table import Table, check_size, cut_short_note
from controller.problem.findings import Finding
from protocol.errors import InputError

_SEPARATORS = (";", "\t", "|", ",", SPACES)  # the first wins a tie
_BLANK = ' \t,;|"\xa0'
_ONE_CELL = re.compile(r'"((?:[^"]|"")*)"')
_LONGEST_LINE = 100_000
_LONGEST_CELL = 20  # lines that a quoted cell may span


def read_delimited(lines: TextLines, source: str) -> Table:
    """Find the separator, the header and the data rows of a text, and return them as a table."""
    lines = _unquoted(lines, source)
    filled = _filled(lines)
    sample = [lines[filled[place]] for place in layout.sample_rows(len(filled))]
    separator = _separator(sample)
    cells = [split(line, separator) for line in sample]
    check_size(source, 0, max(map(len, cells), default=0))
    shape = RowShape.of(cells)
    start = layout.data_start([split(uncommented(lines[n]), separator) for n in filled[: layout.HEAD]], shape)
    if start is None or start == len(filled):
        raise InputError(f"{source}: there are no rows of numbers. Give a table with one sample on each line.")
    check_size(source, len(filled) - start, 0)

    usual = Counter(len(row) for row in cells if shape.is_data(row)).most_common(1) or [(len(cells[-1]), 0)]
    width = usual[0][0]
    above = _preamble(lines, filled[:start], filled[start], separator, shape, cells[-1])
    if separator == "," and (named := _too_few_names(above, shape, sample)):
        raise InputError(too_wide(source, filled[start], shape.valued[-1] + 1, named))
    headers = layout.build_headers(above, shape, max([width, *map(len, above[-2:])]))
    headers = headers[: max([width, *(column + 1 for column, header in enumerate(headers) if header.name)])]
    if not any(header.name for header in headers):
        headers = layout.inline_names(cells, shape, width)
    preamble = [lines[n] for n in range(max(0, filled[start] - layout.HEAD), filled[start])]
    numbers, cut_short = _without_footer(lines, filled[start:], separator, shape, width)
    footer = [lines[n] for n in range(numbers[-1] + 1, min(len(lines), numbers[-1] + layout.HEAD))]
    step = settings.stated_step([*preamble, *settings.stacked(above), *footer])
    heading = [lines[n] for n in filled[:start]]
    body = TableBody(lines, numbers, heading, separator, cells, len(headers), width, source)
    outside = [*filled[:start], *filled[start + len(numbers) + len(cut_short) :]]
    around = [split(lines[n], separator) for n in outside]
    decimal = decimal_mark(cell for row in cells for cell in row)
    if decimal is None and separator == ";" and any("," in line for line in sample):
        decimal = ","
    return Table(
        source,
        headers,
        len(body.numbers),
        partial(body.columns, decimal),
        lines=body.numbers + 1,
        decimal=decimal,
        restarts=body.restarts(step),
        blanks=body.blanks,
        skipped=tuple(int(outside[at]) + 1 for at in layout.skipped_data(around[:start], around[start:], shape)),
        findings=cut_short,
        step=step,
        time_unit=settings.stated_time_unit(preamble),
    )


def _unquoted(lines: TextLines, source: str) -> TextLines:
    """Put each row on the line where it starts, and remove quotes that enclose whole lines."""
    if lines.longest > _LONGEST_LINE:
        raise InputError(f"{source}: a line has over {_LONGEST_LINE:,} characters. Write one sample on each line.")
    if b'"' not in lines:
        return lines
    lines = _quoted_lines_joined(lines)
    # A spreadsheet that expected another separator holds each line in one cell, and saves it so.
    sample = [line for place in layout.sample_rows(len(lines)) if (line := lines[place].strip())]
    if all(map(_ONE_CELL.fullmatch, sample)):
        cells = ((_ONE_CELL.fullmatch(line.strip()), line) for line in lines)
        return TextLines.of(cell[1].replace('""', '"') if cell else line for cell, line in cells)
    return lines


def _filled(lines: TextLines) -> Indices:
    """Return the lines that are neither empty nor comments."""
    first = lines.first_byte(_BLANK.encode("ascii", "ignore"))
    filled = first != NEWLINE
    for number in np.flatnonzero(one_of(first, b"#%/!`\xc2")):
        filled[number] = bool(lines[number].strip(_BLANK)) and not COMMENT.match(lines[number])
    return np.flatnonzero(filled)


def _too_few_names(above: list[Row], shape: RowShape, sample: list[str]) -> int:
    """Return the number of names if the rows have more cells, as with an unquoted decimal comma; else 0."""
    chosen = layout.names_row(above, shape)
    if chosen is not None:
        names = len(above[chosen])
    else:
        names = len(above[-1]) if above and not any("." in line for line in sample) else 0
    return names if 1 < names <= shape.valued[-1] else 0


def _separator(sample: Sequence[str]) -> str:
    merits = {separator: _merit(sample, separator) for separator in _SEPARATORS}
    # Spaces would also cut up a column of notes, and win by the numbers in them.
    if any(_cuts_a_table(sample, separator) for separator in ";\t|"):
        del merits[SPACES]
    return next(separator for separator, merit in merits.items() if merit >= 0.97 * max(merits.values()))


def _cuts_a_table(sample: Sequence[str], separator: str) -> bool:
    rows = [split(line, separator) for line in sample]
    return len(set(map(len, rows))) == 1 and len(RowShape.of(rows).valued) > 1


def _merit(sample: Sequence[str], separator: str) -> float:
    """Score a separator by the digits that it leaves in value cells, with a penalty for rows of unequal length."""
    rows = [row for line in sample if len(row := split(uncommented(line), separator)) > 1]
    digits = sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if kind_of(cell) == "value")
    return digits and digits * (3 + max(Counter(map(len, rows)).values()) / len(rows))


def _quoted_lines_joined(lines: TextLines) -> TextLines:
    """Move the rest of a cell that spans lines up to its first line, so that all lines keep their numbers."""
    changes: dict[int, str] = {}
    for first, last in pairwise(np.flatnonzero(lines.count(lambda block: block == ord('"')) % 2).tolist()):
        opens = re.search(r'(^|[,;|\s])"([^"]|"")*$', lines[first]) and not COMMENT.match(lines[first])
        if opens and last - first < _LONGEST_CELL and first not in changes:
            changes |= dict.fromkeys(range(first, last + 1), "")
            changes[first] = " ".join(lines[n] for n in range(first, last + 1))
    return lines.replaced(changes)


def _preamble(lines: TextLines, filled: Indices, end: int, separator: str, shape: RowShape, data: Row) -> list[Row]:
    """Return the rows above the data. They include a header in a comment, as NumPy writes it."""
    rows: list[Row] = [_header_cells(lines[n], separator, data) for n in filled]
    if layout.names_row(rows, shape) is None:
        for line in (lines[n] for n in reversed(range(max(0, end - layout.HEAD), end))):
            if marker := COMMENT.match(line):
                options = (_header_cells(line[marker.end() :], other, data) for other in (separator, ",", SPACES))
                rows[:0] = [row for row in options if shape.valued[-1] < len(row) <= len(data)][:1]
    return rows


def _header_cells(line: str, separator: str, data: Row) -> Row:
    cells = split(line, separator)
    if separator != SPACES or len(cells) == len(data):
        return cells
    # Spaces also stand inside names, and between a date and its time of day.
    with_units = re.findall(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?", line)
    options = (cells, with_units, re.split(r"\s{2,}|\t", line.strip()))
    clock = next((column for column, cell in enumerate(data) if column and re.match(r"\d+:\d\d", cell)), None)
    for option in options:
        if len(option) == len(data):
            return option
    for option in options:
        if len(option) == len(data) - 1 and (clock or line.lstrip().startswith('"')):  # R does not name its row labels
            return [*option[: clock or 0], "", *option[clock or 0 :]]
    return []


def _without_footer(
    lines: TextLines, body: Indices, separator: str, shape: RowShape, width: int
) -> tuple[Indices, tuple[Finding, ...]]:
    """Drop totals, remarks or an incomplete line from the end of ``body``. An incomplete line gets a finding."""
    tail = [split(uncommented(lines[n]), separator) for n in body[-layout.TAIL :]]
    if footer := layout.footer_rows(tail, shape):
        return body[:-footer], ()
    if len(body) > 1 and body[-1] == len(lines) - 1 and len(tail[-1]) < min(width, shape.valued[-1] + 1):
        return body[:-1], (cut_short_note(len(lines)),)
    return body, ()
