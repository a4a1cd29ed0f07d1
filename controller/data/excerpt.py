"""A cache of a table's parsed columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Vector
from controller.data.formats.cells import CellError, parse_numbers
from controller.data.formats.table import Cells, Table

_PREVIEW_ROWS = 300


@dataclass(frozen=True, eq=False)
class TableExcerpt:
    """Some rows of a table, in which each column is parsed at most once."""

    table: Table
    rows: Indices
    _columns: dict[int, Cells] = field(default_factory=dict)
    seconds: dict[int, Vector] = field(default_factory=dict)  # of columns read as times
    _heads: dict[int, "TableExcerpt"] = field(default_factory=dict)

    def fetch(self, columns: Iterable[int]) -> None:
        """Parse several columns in one pass."""
        new = sorted(set(columns) - set(self._columns))
        self._columns.update(zip(new, self.table.read(new, self.rows), strict=True))

    def cells(self, column: int) -> Cells:
        self.fetch([column])
        return self._columns[column]

    def numbers(self, column: int) -> Vector:
        """Return a column as numbers, which are all NaN if it holds anything else."""
        try:
            return parse_numbers(self.cells(column), self.table.decimal)
        except CellError:
            return np.full(len(self.rows), np.nan)

    def first(self, count: int) -> "TableExcerpt":
        """Return the first rows, or this excerpt if it has no more."""
        if count >= len(self.rows):
            return self
        return self._heads.setdefault(count, TableExcerpt(self.table, self.rows[:count]))

    @cached_property
    def preview(self) -> "TableExcerpt":
        """The first rows, with all columns: enough to tell what each column is."""
        preview = self.first(_PREVIEW_ROWS)
        preview.fetch(range(len(self.table.headers)))
        return preview
