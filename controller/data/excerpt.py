"""A cache of a table's parsed columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from controller.arrays import Indices
from controller.data.formats.table import Cells, Table

_PREVIEW_ROWS = 300


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some rows of a table, in which each column is parsed at most once."""

    table: Table
    rows: Indices
    _columns: dict[int, Cells] = field(default_factory=dict)

    def fetch(self, columns: Iterable[int]) -> None:
        """Parse several columns in one pass."""
        new = sorted(set(columns) - set(self._columns))
        self._columns.update(zip(new, self.table.read(new, self.rows), strict=True))

    def cells(self, column: int) -> Cells:
        self.fetch([column])
        return self._columns[column]

    @cached_property
    def preview(self) -> "Excerpt":
        """The first rows, with all columns: enough to tell what each column is."""
        preview = Excerpt(self.table, self.rows[:_PREVIEW_ROWS])
        preview.fetch(range(len(self.table.headers)))
        return preview
