"""Columns of cells under their headers: what every kind of log file is read into."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from controller.arrays import Indices
from controller.data.log import Finding
from controller.problem import size_limits
from controller.problem.tables import Column
from controller.wording import counted, listed, quoted, suggestion
from protocol.errors import InputError

Cells = NDArray[Any]  # numbers, dates or durations where the reader knew them; else objects, mostly text

_BRACKETED_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


@dataclass(frozen=True)
class Header:
    """What stands above a column."""

    name: str = ""
    others: tuple[str, ...] = ()  # from further header rows: a unit, a group

    @property
    def bare(self) -> str:
        """The name without a unit in brackets."""
        return _BRACKETED_UNIT.sub("", unicodedata.normalize("NFKC", self.name)) or self.name

    @property
    def units(self) -> list[str]:
        """The texts that may be the column's unit."""
        last_word = re.findall(r"(?<=[\s_/(\[])[^\W_]+(?=\W*$)", self.name)
        return [_loose(text) for text in (*last_word, *self.others)]

    def spellings(self) -> tuple[set[str], ...]:
        """The ways to refer to the column, from the most exact to the least."""
        joined = [text for other in self.others for text in (self.name + other, other + self.name)]
        return {self.name}, {_loose(self.name)}, set(map(_loose, [self.bare, *self.others, *joined]))


@dataclass(frozen=True)
class Table:
    """Data rows only: titles, comments and empty rows are gone."""

    source: str  # starts every message
    headers: tuple[Header, ...]
    rows: int
    read: Callable[[Sequence[int]], list[Cells]]  # some columns, counted from 0; the others are never parsed
    lines: Indices | None = None  # where each row stands in the file, from 1
    sheet: str = ""
    decimal: str | None = None  # the decimal mark, where the file as a whole shows it
    restarts: tuple[int, ...] = ()  # rows above which the header is repeated
    blanks: tuple[int, ...] = ()  # rows above which a row without values was skipped
    findings: tuple[Finding, ...] = ()

    def place(self, row: int) -> str:
        """Where the user finds a data row."""
        return f"data row {row}" if self.lines is None else f"line {self.lines[row]}"

    def label(self, column: int) -> str:
        name = self.headers[column].name
        return f"column {quoted(name) if name else column + 1}"

    def matches(self, column: Column) -> list[int]:
        """The columns that fit best. Case, spaces and a unit count only where they tell columns apart."""
        if isinstance(column, int):
            return [column - 1] if 1 <= column <= len(self.headers) else []
        spellings = [header.spellings() for header in self.headers]
        for tier, wanted in enumerate((column, _loose(column), _loose(column))):
            if wanted and (found := [place for place, own in enumerate(spellings) if wanted in own[tier]]):
                return found
        return []

    def find(self, column: Column, key: str) -> int:
        """The one column that the problem's ``key`` means."""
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
            cause = f"there is no column {quoted(column)}. {suggestion(column, names, 'columns')}"
        else:
            cause = f"there is no header that names a column {quoted(column)}. Give its number, counted from 1."
        raise InputError(f"{self.source}: {key}: {cause}")


def check_size(source: str, rows: int, columns: int) -> None:
    for count, most, noun in ((rows, size_limits.MAX_ROWS, "row"), (columns, size_limits.MAX_COLUMNS, "column")):
        if count > most:
            raise InputError(f"{source}: it has too many {noun}s; the limit is {most:,}. Export fewer.")


def held_table(source: str, names: Sequence[str], columns: Sequence[Cells], sheet: str = "") -> Table:
    """A table of equally long columns that are in memory already."""
    rows = len(columns[0]) if columns else 0
    check_size(source, rows, len(columns))
    return Table(source, tuple(map(Header, names)), rows, lambda wanted: [columns[i] for i in wanted], sheet=sheet)


def _loose(text: str) -> str:
    return re.sub(r"[\s_()\[\]\u200b\ufeff]", "", unicodedata.normalize("NFKC", text).casefold().replace("’", "'"))
