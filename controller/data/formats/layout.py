"""Finding the data among titles, headers, units and totals, in a text file or on a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from controller.arrays import Indices
from controller.data.formats.cells import is_status, kind_of
from controller.data.formats.table import Header
from protocol.process.csvlog import unescape_cell

Row = Sequence[str]

HEAD = 500  # rows in which the start of the data is looked for
TAIL = 20  # the same for its end

_STEADY_ROWS = 4  # rows of pure data that show that the preamble is over
_HEADER_ROWS = 6
_LOST_ROWS = 3  # this many empty rows in a row are lost samples; fewer are decoration
_SUMMARY = re.compile(
    r"\W*((grand |sub)?totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|std(ev)?|count)\W*", re.I
)
_NAMES_LABEL = re.compile(r"\W*((channel|signal|variable|tag)[ _]?)?(name|tag|label|title)s?\W*", re.I)
_STAMP = re.compile(r"\d+(:|[-/.]\d+[-/.])\d")
_TIME_LABEL = re.compile(r"(time|date)\b", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[°%/].*|-|[mkµu]?(s|m|g|V|A|W|N|Pa|Hz|bar)|sec(onds)?|min|h|K|C|deg ?[CF]?|rpm|rad")


@dataclass(frozen=True)
class RowShape:
    """The pattern of a table's data rows, by which other rows are told from them."""

    valued: tuple[int, ...]  # the columns that hold numbers or times
    has_margin: bool = False  # the first column is empty, so words in it are the label of a setting

    @staticmethod
    def of(sample: Sequence[Row]) -> "RowShape":
        kinds = Counter((column, kind_of(cell)) for row in sample for column, cell in enumerate(row))
        width = max(map(len, sample), default=0)
        valued = tuple(column for column in range(width) if kinds[column, "value"] > kinds[column, "text"])
        return RowShape(valued, kinds[0, "empty"] > 0.7 * len(sample))

    def count(self, row: Row, *kinds: str) -> int:
        """Count the cells of these kinds that a row has in the data's valued columns."""
        return sum(kind_of(row[column]) in kinds for column in self.valued if column < len(row))

    def is_labelled(self, row: Row) -> bool:
        """Tell whether a row starts with words where the data has none. Before a time stamp they are a remark."""
        if self.has_margin and self._has_stamp(row):
            return False
        return bool(row) and (self.has_margin or 0 in self.valued) and is_words(row[0]) and kind_of(row[0]) == "text"

    def is_data(self, row: Row) -> bool:
        if self.is_labelled(row):
            return False
        return self.count(row, "text") == 0 and (self.count(row, "value") > 0 or self._all_missing(row))

    def resembles_data(self, row: Row) -> bool:
        """Tell whether a row has a number where the data has one, and is not labelled as a total."""
        cells = [row[column].strip() for column in self.valued if column < len(row)]
        has_number = any(kind_of(cell) == "value" and not _STAMP.match(cell) for cell in cells[1:])
        return has_number and not _SUMMARY.fullmatch(cells[0])

    def _has_stamp(self, row: Row) -> bool:
        return self.count(row, "value") == len(self.valued) > 1 and bool(_STAMP.match(row[self.valued[0]].strip()))

    def _all_missing(self, row: Row) -> bool:
        return self.count(row, "missing") > 0 and not any(map(is_unit, row))


def sample_rows(count: int, most: int = 60) -> list[int]:
    """Pick row numbers from the last two thirds of a table, where a preamble is least likely."""
    places = np.linspace(max(count // 3, min(1, count - 1)), count - 1, min(count, most))
    if count > 3 * most:  # an even stride could meet the same tag of a long table every time
        places[1:-1] += np.random.default_rng(0).uniform(-0.5, 0.5, most - 2) * (places[1] - places[0])
    return np.unique(places.astype(int)).tolist()


def data_start(head: Sequence[Row], shape: RowShape) -> int | None:
    """Return the first data row among the first rows of a table, or None if there is none."""
    pure = [shape.is_data(row) for row in head]
    if not any(pure):  # in a long table, the first tag may have only words for values
        pure = [row > 0 and _is_damaged_data(head[row], shape) for row in range(len(head))]
    if (len(head) < HEAD and not any(map(shape.is_data, head))) or not any(pure):
        return None
    # A row that has only a remark, in a column of remarks, does not interrupt the data.
    steady = [
        is_pure
        or (any(pure[:place]) and len(row) > shape.valued[-1] and shape.count(row, "empty") == len(shape.valued))
        for place, (is_pure, row) in enumerate(zip(pure, head, strict=True))
    ]
    starts = (row for row in range(len(head)) if pure[row] and all(steady[row : row + _STEADY_ROWS]))
    start = next(starts, pure.index(True))
    # A damaged cell in the first rows must be reported, not taken for a part of the header.
    while start > 0 and (pure[start - 1] or (start > 1 and _is_damaged_data(head[start - 1], shape))):
        start -= 1
    numbered = len(head[0]) > 2 and list(head[0]) == [str(column) for column in range(len(head[0]))]
    return 1 if start == 0 and (numbered or list(head[0]) == ["", *map(str, range(len(head[0]) - 1))]) else start


def _is_damaged_data(row: Row, shape: RowShape) -> bool:
    """Tell whether a row is numbers but for one cell, which is neither a unit nor the label of a setting."""
    if shape.is_labelled(row):
        return False
    texts = [row[column].strip() for column in shape.valued if column < len(row) and kind_of(row[column]) == "text"]
    return shape.count(row, "value") >= max(1, len(shape.valued) - 1) and not any(map(_UNIT.fullmatch, texts))


def footer_rows(tail: Sequence[Row], shape: RowShape) -> int:
    """Count the last rows that are totals or remarks."""
    for count, row in enumerate(reversed(tail)):
        is_summary = any(_SUMMARY.fullmatch(cell) and all(cell not in other for other in tail[:3]) for cell in row)
        if row and kind_of(row[0]) == "value":  # it starts with its time, so a word such as "minimum" is a remark
            is_summary = False
        if not is_summary and (shape.is_data(row) or _is_damaged_data(row, shape)):
            return count
    return 0


def skipped_data(above: Sequence[Row], below: Sequence[Row], shape: RowShape) -> list[int]:
    """Return the rows that were taken for settings below the names or for totals, although they resemble data.

    They are counted through ``above``, the rows before the data, and on through ``below``.
    """
    names, rows = names_row(above, shape), [*above, *below]
    return [place for place in range(0 if names is None else names + 1, len(rows)) if shape.resembles_data(rows[place])]


def names_row(preamble: Sequence[Row], shape: RowShape) -> int | None:
    """Return the row above the data that names the columns best, or None."""

    def merit(place: int) -> tuple[int, bool, int]:
        cells = [preamble[place][column].strip() for column in shape.valued if column < len(preamble[place])]
        units = sum(map(is_unit, cells))
        only_units = place > 0 and units > len(cells) / 2 and all(preamble[place - 1][1:2] or [""])
        return len(set(cells) - {""}) - only_units * len(cells) // 2, not only_units, -place

    named = [
        place
        for place in range(max(0, len(preamble) - _HEADER_ROWS), len(preamble))
        if shape.count(preamble[place], "text")
        and shape.count(preamble[place], "text", "value", "missing") > len(shape.valued) / 2
    ]
    if not named:  # a name for each pair of columns, of times and of values
        names = [cell for cell in preamble[-1] if cell.strip()] if preamble else []
        is_paired = len(names) > 1 and 2 * shape.count(preamble[-1], "text") == 2 * len(names) == len(shape.valued)
        return len(preamble) - 1 if is_paired else None
    if (labelled := _labelled_names(preamble, shape)) is not None:
        return labelled
    # Rows above one that is not as wide as the table are titles, whatever their own width.
    while any(place + 1 not in named for place in named[:-1]):
        named.pop(0)
    return max(named, key=lambda place: (-min(1, shape.count(preamble[place], "value")), *merit(place)))


def _labelled_names(preamble: Sequence[Row], shape: RowShape) -> int | None:
    """Find the row that is labelled "Name" or the like in a block of settings for each channel."""
    for place, row in enumerate(preamble):
        if len(shape.valued) > 2 and shape.count(row, "text") == len(shape.valued) and _NAMES_LABEL.fullmatch(row[0]):
            names = [row[column] for column in shape.valued if row[column] != row[0]]
            if len(set(names)) == len(names):
                return place
    return None


def build_headers(preamble: Sequence[Row], shape: RowShape, width: int) -> tuple[Header, ...]:
    """Build each column's header from the rows above the data."""
    chosen = names_row(preamble, shape)
    if chosen is None:
        return (Header(),) * width

    def texts(row: Row) -> list[str]:
        return [" ".join(row[column].split()) if column < len(row) else "" for column in range(width)]

    names, rest = texts(preamble[chosen]), [row for place, row in enumerate(preamble) if place != chosen]
    titles = [row for row in rest[max(0, chosen - 2) : chosen] if not shape.count(row, "value")]
    others = [row for row in (*titles, *rest[chosen:]) if sum(map(bool, texts(row))) > 1 or row is preamble[-1]]
    # A row with numbers holds settings. Its label, such as "Min", is no unit of the column that it stands in.
    others = [row for row in others if shape.count(row, "value") < max(1, len(shape.valued) // 2)]
    further = [texts(row) for row in preamble if shape.count(row, "text") >= max(2, len(shape.valued) - 1)]
    if _NAMES_LABEL.fullmatch(names[0]) and 0 in shape.valued and _TIME_LABEL.match(texts(preamble[-1])[0]):
        names[0] = texts(preamble[-1])[0]
    rows = [names, *map(texts, others)]
    if grouped := _grouped(rows, shape):
        rows = [grouped]
    above = [[row[column] for row in rows if row[column]] or [""] for column in range(width)]
    return tuple(
        Header(unescape_cell(name), tuple(more), (name, *re.findall("<(.+)>", name), *(row[at] for row in further)))
        for at, (name, *more) in enumerate(above)
    )


def _grouped(rows: list[list[str]], shape: RowShape) -> list[str] | None:
    """Return a full name for each column, if one name spans each group of columns, such as time, value and quality."""
    if len(rows) == 1 and all(bool(a) != bool(b) for a, b in zip(rows[0][::2], rows[0][1::2], strict=False)):
        is_paired = len(rows[0]) == len(shape.valued) > 2 and len(rows[0]) % 2 == 0
        rows = [*rows, ["time", "value"] * (len(rows[0]) // 2)] if is_paired else rows
    for names, parts in permutations(rows, 2):
        filled = [column for column, name in enumerate(names) if name]
        for size in (2, 3, 4):
            first = len(parts) % size
            groups = [range(start, start + size) for start in range(first, len(parts), size)]
            repeats = len(groups) > 1 and all(parts[first:]) and parts[first + size :] == parts[first:-size]
            own = [[names[column] for column in group if column in filled] for group in groups]
            if repeats and "value" in map(str.lower, parts) and all(len(set(found)) == 1 for found in own):
                whole = [f"{found[0]} {parts[c]}" for group, found in zip(groups, own, strict=True) for c in group]
                return [names[column] or parts[column] for column in range(first)] + whole
    return None


def inline_names(sample: Sequence[Row], shape: RowShape, width: int) -> tuple[Header, ...]:
    """Name the columns of a table without a header by the word that stands before the value in every row."""
    rows = [row for row in sample if len(row) >= width]
    words = [{row[column].strip() for row in rows} for column in range(width)]
    labels = [min(found) if len(found) == 1 and is_words(min(found)) else "" for found in words]
    return tuple(Header(labels[column - 1] if column and column in shape.valued else "") for column in range(width))


def lost_samples(empty: Indices) -> Indices:
    """Select those of the empty rows, given by their rising numbers, that stand for samples without readings."""
    runs = np.cumsum(np.diff(empty, prepend=-2) > 1)
    return empty[np.bincount(runs)[runs] >= _LOST_ROWS]


def is_unit(cell: str) -> bool:
    """Tell whether a cell above the data holds a unit."""
    return _UNIT.fullmatch(cell.strip()) is not None


def is_words(cell: str) -> bool:
    """Tell whether a cell that stands alone among the data is a remark, and not a damaged sample."""
    return cell[:1].isalpha() and (kind_of(cell) == "text" or is_status(cell))


def rows_below(lines: Indices, skipped: Sequence[int] | Indices) -> tuple[int, ...]:
    """Return the data rows that follow a skipped line. ``lines`` has the line of each data row."""
    return tuple(np.unique(np.searchsorted(lines, skipped)).tolist())
