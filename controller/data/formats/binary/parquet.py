"""Reading Parquet files."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from controller.arrays import Indices
from controller.data.formats.binary.refusals import check_unpacked_size, missing_extra, refusing_damage
from controller.data.formats.table import Cells, Header, Table, check_size

PARQUET_SIGNATURE = b"PAR1"
_DAMAGED = "this Parquet file is damaged", "Export it again."


def read_parquet(content: bytes, source: str) -> Table:
    """Return the flat columns as a table. A column is unpacked only when it is read."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise missing_extra(source, "Parquet", "pyarrow") from None
    with refusing_damage(source, *_DAMAGED):
        file = pq.ParquetFile(pa.BufferReader(content))
        metadata, fields = file.metadata, [field for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        check_size(source, metadata.num_rows, len(fields))
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_unpacked_size(source, size, "Export fewer rows.")
        # As a dictionary, a tag that stands in a million rows is one string.
        names = [field.name for field in fields]
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)

    @lru_cache(maxsize=8)
    def whole(column: int) -> Cells:
        return _cells(file.read([names[column]], use_threads=False).column(0))

    def reader(columns: Sequence[int], rows: Indices | slice) -> list[Cells]:
        with refusing_damage(source, *_DAMAGED):
            found = list(map(whole, columns))
            if any(len(cells) != metadata.num_rows for cells in found):
                raise ValueError("its columns are not equally long")
            return [cells[rows] for cells in found]

    headers = tuple(Header("index" if name == "__index_level_0__" else name) for name in names)
    return Table(source, headers, max(metadata.num_rows, 0), reader)


def _cells(column: Any) -> Cells:
    import pyarrow as pa

    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp(column.type.unit))  # in UTC
    elif pa.types.is_decimal(column.type):
        column = column.cast(pa.float64())
    return np.asarray(column.to_pandas(use_threads=False))
