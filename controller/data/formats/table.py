"""The ``Table`` that every kind of log file is read into: columns of cells under their headers."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Indices
from controller.problem import size_limits
from controller.problem.findings import Finding
from controller.problem.tables import Column, Problem
from controller.wording import counted, listed, quoted, suggestion
from protocol.errors import InputError

Cells = NDArray[Any]  # numbers, dates or durations if the reader parsed them; else objects, mostly text

_BRACKETED_UNIT = re.compile(r"(\s*[(\[][^()\[\]]*[)\]])+\s*$")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\bt)(?=[A-Z])")
_GLUED = re.compile(r"(?:time|stamp|zeit|elapsed|^t)([mnuμ]s|[a-z]{3,})$", re.I)  # as in TIMEMS
# "Time of day" is not in days, and neither "x10 ms" nor "hh:mm:ss" names the unit.
_NO_UNIT = re.compile(r"(?<![a-z])(of|per|since)[ _]?(the )?day|[(\[] *[x×*]? *(?!1 *[^\d.e/])\d[^()\[\]]*", re.I)
_VALUE_NAME = re.compile(
    r"(var|tag|float|num(eric)?|real|double|measured)?(values?|val|wert)|state|payload|reading|v|data|(data)?points"
)
_VALUE_WORD = re.compile(r"(?<=.)[\s._:/-]+(value ?y?|val|wert)$", re.I)


@dataclass(frozen=True)
class Header:
    """The name of a column, and the other texts above it."""

    name: str = ""
    others: tuple[str, ...] = ()  # from further header rows: a unit, a group
    aliases: tuple[str, ...] = ()  # further names, which are never a unit

    @property
    def bare(self) -> str:
        """The name without a unit in brackets."""
        return _BRACKETED_UNIT.sub("", unicodedata.normalize("NFKC", self.name)) or self.name

    @property
    def stem(self) -> str:
        """The bare name without a last word such as "Value"."""
        return _VALUE_WORD.sub("", self.bare)

    @property
    def words(self) -> list[str]:
        """The words of the bare name, in lower case."""
        return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", self.bare)]

    @property
    def units(self) -> list[str]:
        """The texts that may be the column's unit, the likeliest first: the name's words from the last, and others."""
        name = _NO_UNIT.sub("", unicodedata.normalize("NFKC", self.name))
        words = [word for word in re.findall(r"\d*[^\W\d_]+", _CAMEL.sub(" ", name)) if len(name) > 1]
        # A single letter is a unit only at the end or in brackets: `time_h`, but not `h_tank`.
        words = [word for word in words[:-1] if len(word) > 1 or f"({word} " in name] + words[-1:]
        return [loose(text) for text in (*words[-1:], *self.others, *reversed(words[:-1]), *_GLUED.findall(name))]

    @cached_property
    def spellings(self) -> tuple[set[str], ...]:
        """The sets of names that refer to the column, from the most exact to the least."""
        joined = [text for other in self.others for text in (self.name + other, other + self.name)]
        return (
            {self.name},
            {loose(self.name)},
            set(map(loose, [self.bare, self.stem, *self.others, *self.aliases, *joined])),
        )


@dataclass(frozen=True)
class StatedStep:
    """The time between rows, as a file's settings give it."""

    seconds: float
    text: str  # the setting
    has_unit: bool


@dataclass(frozen=True)
class Table:
    """The data rows of a log, without its titles, comments and empty rows. Columns are parsed on demand."""

    source: str  # starts every message
    headers: tuple[Header, ...]
    rows: int
    reader: Callable[[Sequence[int], Indices | slice], list[Cells]]
    lines: Indices | None = None  # where each row stands in the file, from 1
    sheet: str = ""
    decimal: str | None = None  # the decimal mark, where the file as a whole shows it
    restarts: tuple[int, ...] = ()  # rows above which the header is repeated
    blanks: tuple[int, ...] = ()  # rows above which a row without values was skipped
    skipped: tuple[int, ...] = ()  # lines, from 1, that resemble data but were taken for settings or totals
    findings: tuple[Finding, ...] = ()
    step: StatedStep | None = None
    time_unit: str | None = None  # as the settings give it
    needs_choice: bool = True  # if others in its file have its columns; else they are further experiments
    sparse: bool = False  # a row holds only what its line printed, which may be none of the problem's signals
    run_of: Problem | None = None  # for msmpc's own run log, the problem that was controlled

    def read(self, columns: Sequence[int], rows: Indices | None = None) -> list[Cells]:
        """Parse some columns, counted from 0, in the given rows or in all."""
        return self.reader(columns, slice(None) if rows is None else rows) if len(columns) else []

    def place(self, row: int) -> str:
        """Say where the user finds a data row, as in "line 12"."""
        return f"data row {row}" if self.lines is None else f"line {self.lines[row]}"

    def label(self, column: int) -> str:
        """Name a column for a message, by its header or else by its number."""
        name = self.headers[column].name
        return f"column {quoted(name) if name else column + 1}"

    def matches(self, column: Column) -> list[int]:
        """Return the columns that best fit a name or number. Case, spaces and a unit count only to tell them apart."""
        if isinstance(column, int):
            return [column - 1] if 1 <= column <= len(self.headers) else []
        for tier, wanted in enumerate((column, loose(column), loose(column))):
            if wanted and (found := [at for at, own in enumerate(self.headers) if wanted in own.spellings[tier]]):
                return found
        return []

    def find(self, column: Column, key: str, noun: str = "column") -> int:
        """Return the one column that the problem's ``key`` names, or raise InputError."""
        found = self.matches(column)
        if len(found) == 1:
            return found[0]
        names = [header.name for header in self.headers if header.name]
        if isinstance(column, int):
            cause = f"there is no column {column}, only {counted(len(self.headers), 'column')}. Correct the number."
        elif found:
            numbers = listed(str(place + 1) for place in found)
            cause = f"columns {numbers} are all called {quoted(column)}. Give the number of the one that you mean."
        elif names:
            cause = f"there is no {noun} {quoted(column)}. {suggestion(column, names, noun + 's')}"
            if not (column + "".join(names)).isascii():
                cause += " If letters look wrong, set data.encoding, or save the log as UTF-8."
        else:
            cause = f"there is no header that names a column {quoted(column)}. Give its number, counted from 1."
        raise InputError(f"{self.source}: {key}: {cause}")


@dataclass(frozen=True)
class JointTable(Table):
    """Tables of one experiment, each with its own signals and times. Their columns and their rows are numbered on.

    ``rows`` are those of the longest part, which are the ones that ``data.rows`` counts.
    """

    parts: tuple[Table, ...] = ()

    def locate(self, column: int) -> tuple[int, int]:
        """Return the number of the part that has a column, and the column's number in it."""
        return _split(column, [len(part.headers) for part in self.parts])

    def first_row(self, part: int) -> int:
        return sum(earlier.rows for earlier in self.parts[:part])

    def place(self, row: int) -> str:
        number, own = _split(row, [part.rows for part in self.parts])
        part = self.parts[number]
        return part.place(own) + f" of {Path(part.source).name}" * (part.source != self.source)


def _split(number: int, sizes: Sequence[int]) -> tuple[int, int]:
    part = int(np.searchsorted(np.cumsum(sizes), number, side="right"))
    return part, number - sum(sizes[:part])


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table with more rows or columns than the limits allow."""
    for count, most, noun in ((rows, size_limits.MAX_ROWS, "row"), (columns, size_limits.MAX_COLUMNS, "column")):
        if count > most:
            raise InputError(f"{source}: it has too many {noun}s; the limit is {most:,}. Export fewer.")


def memory_table(source: str, headers: Sequence[Header], columns: Sequence[Cells], sheet: str = "") -> Table:
    """Return a table of equally long columns that are already in memory."""
    rows = len(columns[0]) if columns else 0
    check_size(source, rows, len(columns))
    return Table(source, tuple(headers), rows, lambda wanted, at: [columns[i][at] for i in wanted], sheet=sheet)


def cut_short_note(line: int) -> Finding:
    """Return the finding for a last line that is incomplete."""
    message = f"Line {line}, the last, is cut short and was left out."
    return Finding("cut_short", "note", message, "Check that the file was copied whole.")


def sparse_table(
    source: str, headers: Sequence[Header], columns: Sequence[Mapping[int, Any]], lines: Indices | None, rows: int = 0
) -> Table:
    """Return a table of columns that map rows to cells. It has a row for each of ``lines``, or else ``rows`` rows."""
    rows = rows if lines is None else len(lines)

    def filled(column: Mapping[int, Any]) -> Cells:
        cells: Cells = np.full(rows, np.nan, dtype=object)
        cells[list(column)] = list(column.values())
        with suppress(ValueError):
            return cells.astype(float)
        return cells

    def reader(wanted: Sequence[int], at: Indices | slice) -> list[Cells]:
        return [filled(columns[column])[at] for column in wanted]

    return Table(source, tuple(headers), rows, reader, lines, sparse=True)


def is_value_name(name: str) -> bool:
    """Tell whether a name only says that it stands above values, and not what they are of."""
    return _VALUE_NAME.fullmatch(loose(name)) is not None


def loose(text: str) -> str:
    """Normalise a name by removing what people vary in typing it: case, spaces, underscores and brackets."""
    return re.sub(r"[\s_()\[\]\u200b\ufeff]", "", unicodedata.normalize("NFKC", text).casefold().replace("’", "'"))
