"""The data rows of a delimited text: skipping what interrupts them, checking their width, and parsing columns."""

import csv
import io
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from controller.arrays import Indices, Mask
from controller.data.formats import layout, settings
from controller.data.formats.cells import SPREADSHEET_ERROR, kind_of
from controller.data.formats.layout import Row
from controller.data.formats.lines import Bytes, TextLines, one_of
from controller.data.formats.table import Cells, StatedStep
from protocol.errors import InputError

SPACES = " "  # as a separator: any run of spaces and tabs
COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})(#+|%+|//|!|```)', re.I)

_BLOCK = 250_000  # rows that are parsed at a time
_WORDS = {"text", "empty"}  # the kinds of cell in a message


def split(line: str, separator: str) -> list[str]:
    """Split a line into cells, heeding quotes."""
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(None if separator == SPACES else separator)


def uncommented(line: str) -> str:
    """Remove a comment that follows the last number of a line."""
    return re.sub(r"(?<=[\d.])\s+(#|//)(?![A-Z/0]{3}).*", "", line)


def too_wide(source: str, number: int, cells: int, columns: int) -> str:
    """Return the message for a line, counted from 0, that has more cells than the table has columns."""
    return (
        f"{source}, line {number + 1}: it has {cells} cells, but the table has {columns} columns. Name every column, "
        "and quote any cell that holds the separator, such as a number with a decimal comma."
    )


class TableBody:
    """The lines of a delimited text that are data rows, checked and ready for pandas."""

    def __init__(
        self,
        lines: TextLines,
        numbers: Indices,
        preamble: list[str],
        separator: str,
        sample: Sequence[Row],
        width: int,
        usual: int,
        source: str,
    ) -> None:
        """Pick the data rows from the filled lines ``numbers``. Most have ``usual`` cells, and at most ``width``."""
        cells = lines.count(lambda block: _cell_starts(block, separator)) + (separator != SPACES)
        is_row = np.zeros(len(lines), dtype=bool)
        is_row[numbers] = True
        between = np.flatnonzero(~is_row[numbers[0] : numbers[-1]]) + numbers[0]
        header_lines = lines.starting_with(_openings(preamble, separator, sample))
        is_row[header_lines] = False
        remarks = _remarks(lines, is_row, cells != usual, separator)
        is_row[remarks] = False
        bare = [n for n in between[cells[between] > 1] if separator != SPACES and not COMMENT.match(lines[n])]
        # Empty rows within a repeated header are part of it.
        empty = np.array(bare, dtype=np.int64)
        rows = np.flatnonzero(is_row)
        empty = empty[~np.isin(np.searchsorted(rows, empty), np.searchsorted(rows, header_lines))]
        lost = layout.lost_samples(empty)
        is_row[lost] = True
        rows = np.flatnonzero(is_row)
        unusual = (cells != usual) | (lines.count(_comment_marks) > 0)
        if b'"' in lines:
            unusual |= lines.count(lambda block: block == ord('"')) % 2 == 1
        changes = {n: _checked(lines[n], n, separator, width, usual, source) for n in rows[unusual[rows]].tolist()}
        self._source, self._lines, self._separator, self._width = source, lines.replaced(changes), separator, width
        self._header_lines = header_lines  # the preamble's, and their repeats among the rows
        self.numbers = rows  # of the lines that are data rows
        self.blanks = layout.rows_below(rows, [*remarks, *np.setdiff1d(empty, lost)])

    def restarts(self, step: StatedStep | None) -> tuple[int, ...]:
        """Return the rows below a repeated header, unless a time in it shows that they follow on."""
        rows, firsts = np.unique(np.searchsorted(self.numbers, self._header_lines), return_index=True)
        headers = [[self._lines[n] for n in block] for block in np.split(self._header_lines, firsts[1:])]
        return tuple(
            int(rows[i])
            for i in range(1, len(rows))
            if not step
            or not settings.follows_on(headers[i - 1], headers[i], (rows[i] - rows[i - 1]) * step.seconds, step.seconds)
        )

    def columns(self, decimal: str | None, wanted: Sequence[int], rows: Indices | slice) -> list[Cells]:
        """Parse some columns: as numbers where pandas can, and else as text."""
        numbers, columns = self.numbers[rows], sorted(set(wanted))
        mark = "," if decimal == "," != self._separator else "."
        found: dict[int, Cells] = {}
        # Pandas converts a column piece by piece, so one that is not all numbers is read again as it is spelled.
        for part in (numbers[:1000], numbers)[len(numbers) <= 1000 :]:
            found = self._parsed(part, columns, decimal=mark)
            columns = [column for column in columns if found[column].dtype.kind in "fiub"]
        spelled = self._parsed(numbers, sorted(set(wanted) - set(columns)), dtype=object, na_filter=False)
        return [(found | spelled)[column] for column in wanted]

    def _parsed(self, numbers: Indices, columns: list[int], **options: object) -> dict[int, Cells]:
        # A first row of full width tells pandas how many columns there are, however short the real ones are.
        first = self._separator.join(["0"] * self._width).encode() + b"\n"
        blocks: dict[int, list[Cells]] = {column: [] for column in columns}
        for start in range(0, max(len(numbers), 1) if columns else 0, _BLOCK):
            part = numbers[start : start + _BLOCK]
            try:
                with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                    frame = pd.read_csv(
                        io.BytesIO(first + self._lines.joined(part)),
                        sep=r"\s+" if self._separator == SPACES else self._separator,
                        header=0,
                        names=range(self._width),
                        usecols=columns,
                        index_col=False,
                        skipinitialspace=True,
                        skip_blank_lines=False,
                        **options,
                    )
                if len(frame) != len(part):
                    raise pd.errors.ParserError("a quote is not closed")
            except (pd.errors.ParserError, OverflowError) as error:
                cause = f"the table is malformed ({str(error).strip()})"
                raise InputError(f"{self._source}: {cause}. Export it again.") from error
            for column in columns:
                blocks[column].append(frame[column].to_numpy())
        return {column: np.concatenate(parts) for column, parts in blocks.items()}


def _cell_starts(block: Bytes, separator: str) -> Mask:
    """Mark the separators outside quotes or, where spaces separate, the first byte of each cell."""
    quotes = block == ord('"')
    if separator == SPACES:
        blank = one_of(block, b" \t\n")
        found = ~blank & np.append(True, blank[:-1])
    else:
        found = block == ord(separator)
    return found & ~(np.logical_xor.accumulate(quotes) ^ quotes) if quotes.any() else found


def _comment_marks(block: Bytes) -> Mask:
    return one_of(block[1:], b"#/") & one_of(block[:-1], b" \t")


def _openings(preamble: list[str], separator: str, sample: Sequence[Row]) -> set[str]:
    """Return how each preamble line would start if it came again. A setting keeps its label, but not its value."""
    firsts = [row[0] for row in sample if row and kind_of(row[0]) == "text"]
    if separator == SPACES or 2 * len(firsts) > len(sample):  # the rows themselves start with words
        return {line + "\n" for line in preamble}
    labels = (re.match(rf'"?[^\W\d][^{separator}:=]*[{separator}:=]', line) for line in preamble)
    return {
        label[0] if label and kind_of(label[0][:-1].strip('"')) == "text" else line + "\n"
        for label, line in zip(labels, preamble, strict=True)
    }


def _remarks(lines: TextLines, is_row: Mask, unusual: Mask, separator: str) -> list[int]:
    """Return the lines among the rows that hold only words, such as an operator's note."""
    worded = is_row & (lines.first_byte() >= ord("A"))
    if separator == SPACES:
        return [n for n in np.flatnonzero(worded).tolist() if all(map(layout.is_words, lines[n].split()))]
    if 10 * worded.sum() <= is_row.sum():  # the rows start with numbers, so a message may hold anything but one
        rows = {n: split(lines[n], separator) for n in np.flatnonzero(worded).tolist()}
        return [n for n, row in rows.items() if layout.is_words(row[0]) and {*map(kind_of, row[1:])} <= _WORDS]
    filled = lines.count(lambda b: (b[:-1] == ord(separator)) & ~one_of(b[1:], f"{separator}\n".encode()))
    worded &= unusual | (filled == 0)
    texts = {n: lines[n].rstrip(separator + " ") for n in np.flatnonzero(worded).tolist()}
    return [n for n, words in texts.items() if separator not in words and layout.is_words(words)]


def _checked(line: str, number: int, separator: str, most: int, usual: int, source: str) -> str:
    """Rewrite a data line with every cell quoted, or refuse it if its cells do not fit the columns."""
    bare = split(uncommented(line), separator)
    cells = bare if len(bare) >= usual else split(line, separator)
    while len(cells) > most and not cells[-1].strip():
        cells.pop()
    if len(cells) > most:
        raise InputError(too_wide(source, number, len(cells), most))
    if separator == SPACES and len(cells) < usual:
        cause = f"it has {len(cells)} of {usual} cells, and spaces do not show which are missing"
        raise InputError(f"{source}, line {number + 1}: {cause}. Write NaN for each, or start the line with #.")
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)
