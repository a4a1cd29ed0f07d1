"""Text with one row a line, under any common separator."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from controller.data.formats import layout
from controller.data.formats.cells import SPREADSHEET_ERROR, decimal_mark, kind_of
from controller.data.formats.layout import Row, Shape
from controller.data.formats.table import Cells, Table, check_size
from controller.data.log import Finding
from protocol.errors import InputError

_SPACES = " "  # as a separator: any run of spaces and tabs
_SEPARATORS = (";", "\t", "|", ",", _SPACES)  # the first wins a tie
_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})(#+|%+|//|!|```)', re.I)
_ONE_CELL = re.compile(r'"((?:[^"]|"")*)"')
_LONGEST_LINE = 100_000
_LONGEST_CELL = 20  # lines that a quoted cell may span


def read_delimited(text: str, source: str) -> Table:
    lines = _lines(text, source)
    filled = [n for n, line in enumerate(lines) if line.strip(' \t,;|"\xa0') and not _COMMENT.match(line)]
    sample = [lines[filled[place]] for place in layout.sampled(len(filled))]
    separator = _separator(sample)
    cells = [_split(line, separator) for line in sample]
    check_size(source, 0, max(map(len, cells), default=0))
    shape = Shape.of(cells)
    start = layout.data_start([_split(_uncommented(lines[n]), separator) for n in filled[: layout.HEAD]], shape)
    if start is None or start == len(filled):
        raise InputError(f"{source}: there are no rows of numbers. Give a table with one sample on each line.")

    usual = Counter(len(row) for row in cells if shape.is_data(row)).most_common(1) or [(len(cells[-1]), 0)]
    width = usual[0][0]
    above = _preamble(lines, filled[:start], filled[start], separator, shape, cells[-1])
    if separator == "," and (named := _too_few_names(above, shape, sample)):
        raise InputError(_too_wide(source, filled[start], shape.valued[-1] + 1, named))
    headers = layout.headers(above, shape, max([width, *map(len, above[-2:])]))
    headers = headers[: max([width, *(column + 1 for column, header in enumerate(headers) if header.name)])]
    body, cut_short = _without_footer(lines, filled[start:], separator, shape, width)
    body, restarts, blanks = _interruptions(lines, body, {lines[n] for n in filled[:start]}, separator)
    rows = [_checked(lines[n], n, separator, len(headers), width, source) for n in body]

    decimal = decimal_mark(cell for row in cells for cell in row)
    if decimal is None and separator == ";" and any("," in line for line in sample):
        decimal = ","
    read = partial(_columns, "\n".join(rows).encode(), separator, decimal, len(headers), source)
    return Table(source, headers, len(body), read, np.array(body) + 1, "", decimal, restarts, blanks, cut_short)


def _lines(text: str, source: str) -> list[str]:
    """A row on each line, where it starts in the file."""
    check_size(source, text.count("\n") - layout.HEAD, 0)
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"{source}: a line has over {_LONGEST_LINE:,} characters. Write one sample on each line.")
    if '"' not in text:
        return lines
    _join_quoted_lines(lines)
    # A spreadsheet that expected another separator holds each line in one cell, and saves it so.
    sample = [line for place in layout.sampled(len(lines)) if (line := lines[place].strip())]
    if all(map(_ONE_CELL.fullmatch, sample)):
        return [cell[1].replace('""', '"') if (cell := _ONE_CELL.fullmatch(line.strip())) else line for line in lines]
    return lines


def _too_few_names(above: list[Row], shape: Shape, sample: list[str]) -> int:
    """The number of names, if the rows have more cells, as they do where a number's own comma is not quoted."""
    chosen = layout.names_row(above, shape)
    if chosen is not None:
        names = len(above[chosen])
    else:
        names = len(above[-1]) if above and not any("." in line for line in sample) else 0
    return names if 1 < names <= shape.valued[-1] else 0


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        line = line.replace("\t", " ").strip()
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(None if separator == _SPACES else separator)


def _separator(sample: Sequence[str]) -> str:
    merits = {separator: _merit(sample, separator) for separator in _SEPARATORS}
    # Spaces would also cut up a column of notes, and win by the numbers in them.
    if any(_cuts_a_table(sample, separator) for separator in ";\t|"):
        del merits[_SPACES]
    return next(separator for separator, merit in merits.items() if merit >= 0.97 * max(merits.values()))


def _cuts_a_table(sample: Sequence[str], separator: str) -> bool:
    rows = [_split(line, separator) for line in sample]
    return len(set(map(len, rows))) == 1 and len(Shape.of(rows).valued) > 1


def _merit(sample: Sequence[str], separator: str) -> float:
    """How many digits a separator leaves in cells that are values; fewer if the rows come out unequally long."""
    rows = [row for line in sample if len(row := _split(_uncommented(line), separator)) > 1]
    digits = sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if kind_of(cell) == "value")
    return digits and digits * (3 + max(Counter(map(len, rows)).values()) / len(rows))


def _join_quoted_lines(lines: list[str]) -> None:
    """Move the rest of a cell that spans lines up to its first line, so that all lines keep their numbers."""
    odd = [n for n, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(odd):
        opens = re.search(r'(^|[,;|\s])"([^"]|"")*$', lines[first]) and not _COMMENT.match(lines[first])
        if opens and last - first < _LONGEST_CELL and lines[first].count('"') % 2:
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)


def _uncommented(line: str) -> str:
    return re.sub(r"(?<=[\d.])\s+(#|//)(?![A-Z/0]{3}).*", "", line)


def _preamble(lines: list[str], filled: list[int], end: int, separator: str, shape: Shape, data: Row) -> list[Row]:
    """The rows above the data. A header may also hide in a comment, as NumPy writes it."""
    rows: list[Row] = [_header_cells(lines[n], separator, data) for n in filled]
    if layout.names_row(rows, shape) is None:
        for line in reversed(lines[max(0, end - layout.HEAD) : end]):
            if marker := _COMMENT.match(line):
                options = (_header_cells(line[marker.end() :], other, data) for other in (separator, ",", _SPACES))
                rows[:0] = [row for row in options if shape.valued[-1] < len(row) <= len(data)][:1]
    return rows


def _header_cells(line: str, separator: str, data: Row) -> Row:
    cells = _split(line, separator)
    if separator != _SPACES or len(cells) == len(data):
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
    lines: list[str], body: list[int], separator: str, shape: Shape, width: int
) -> tuple[list[int], tuple[Finding, ...]]:
    tail = [_split(_uncommented(lines[n]), separator) for n in body[-layout.TAIL :]]
    if footer := layout.footer_rows(tail, shape):
        return body[:-footer], ()
    if len(body) > 1 and body[-1] == len(lines) - 1 and len(tail[-1]) < min(width, shape.valued[-1] + 1):
        message = f"Line {len(lines)}, the last, is cut short and was left out."
        return body[:-1], (Finding("cut_short", "note", message, "Check that the file was copied whole."),)
    return body, ()


def _interruptions(
    lines: list[str], body: list[int], preamble: set[str], separator: str
) -> tuple[list[int], tuple[int, ...], tuple[int, ...]]:
    """The lines that are data rows, the rows below a repeated header, and those below a skipped remark or empty row."""
    repeats = [n for n in body if lines[n] in preamble]
    remarks = [n for n in body if _is_remark(lines[n], separator) and lines[n] not in preamble]
    between = np.setdiff1d(np.arange(body[0], body[-1]), body, assume_unique=True)
    bare = [n for n in between if separator != _SPACES and separator in lines[n] and not _COMMENT.match(lines[n])]
    empty = np.array(bare, dtype=np.int64)
    lost = layout.lost_samples(empty)
    rows = np.sort(np.concatenate([np.setdiff1d(body, repeats + remarks, assume_unique=True), lost]))
    blanks = layout.rows_below(rows, [*remarks, *np.setdiff1d(empty, lost)])
    return rows.tolist(), layout.rows_below(rows, repeats), blanks


def _is_remark(line: str, separator: str) -> bool:
    """Words alone on a line, such as an operator's note."""
    if not line[0].isalpha():
        return False
    if separator == _SPACES:
        return all(map(layout.is_words, line.split()))
    words = line.rstrip(separator + " ")
    return separator not in words and layout.is_words(words)


def _checked(line: str, number: int, separator: str, most: int, usual: int, source: str) -> str:
    """A data line that has no more cells than the table has columns."""
    count = len(line.split()) if separator == _SPACES else line.count(separator) + 1
    if count == usual and "#" not in line and "//" not in line and line.count('"') % 2 == 0:
        return line
    bare = _split(_uncommented(line), separator)
    cells = bare if len(bare) >= usual else _split(line, separator)
    while len(cells) > most and not cells[-1].strip():
        cells.pop()
    if len(cells) > most:
        raise InputError(_too_wide(source, number, len(cells), most))
    if separator == _SPACES and len(cells) < usual:
        cause = f"it has {len(cells)} of {usual} cells, and spaces do not show which are missing"
        raise InputError(f"{source}, line {number + 1}: {cause}. Write NaN for each, or start the line with #.")
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)


def _too_wide(source: str, number: int, cells: int, columns: int) -> str:
    return (
        f"{source}, line {number + 1}: it has {cells} cells, but the table has {columns} columns. Name every column, "
        "and quote any cell that holds the separator, such as a number with a decimal comma."
    )


def _columns(
    body: bytes, separator: str, decimal: str | None, width: int, source: str, wanted: Sequence[int]
) -> list[Cells]:
    # A first row of full width tells pandas how many columns there are, however short the real ones are.
    content = separator.join(["0"] * width).encode() + b"\n" + body

    def parse(columns: Sequence[int], **options: object) -> pd.DataFrame:
        sep = r"\s+" if separator == _SPACES else separator
        return pd.read_csv(
            io.BytesIO(content),
            sep=sep,
            header=0,
            names=range(width),
            usecols=columns,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            **options,
        )

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = parse(sorted(set(wanted)), decimal="," if decimal == "," != separator else ".")
        # Pandas converts a column piece by piece, so one that is not all numbers is read again as it is spelled.
        if spelled := [column for column in frame if frame[column].dtype.kind not in "fiub"]:
            frame[spelled] = parse(spelled, dtype=object, na_filter=False)
    except pd.errors.ParserError as error:
        raise InputError(f"{source}: the table is malformed ({str(error).strip()}). Export it again.") from error
    return [frame[column].to_numpy() for column in wanted]
