"""Parquet files, of which only the columns that are asked for are unpacked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from controller.arrays import Indices
from controller.data.formats.table import Cells, Header, Table, check_size, missing_extra
from controller.problem import size_limits
from protocol.errors import InputError

SIGNATURE = b"PAR1"


def read_parquet(content: bytes, source: str) -> Table:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise missing_extra(source, "Parquet", "pyarrow") from None
    with _reading(source):
        plain = pq.ParquetFile(pa.BufferReader(content))
        metadata, fields = plain.metadata, [field for field in plain.schema_arrow if not pa.types.is_nested(field.type)]
        check_size(source, metadata.num_rows, len(fields))
        if (
            sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
            > size_limits.MAX_FILE_BYTES
        ):
            limit = f"{size_limits.MAX_FILE_BYTES / 1e6:,.0f} MB"
            raise InputError(f"{source}: unpacked, it is larger than the limit of {limit}. Export fewer rows.")
        # As a dictionary, a tag that stands in a million rows is one string.
        names = [field.name for field in fields]
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)

    @lru_cache(maxsize=8)
    def whole(column: int) -> Cells:
        return _cells(file.read([names[column]], use_threads=False).column(0))

    def reader(columns: Sequence[int], rows: Indices | slice) -> list[Cells]:
        with _reading(source):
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


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Arrow and pandas each have several ways to say that bytes are wrong
        cause = " ".join(str(error).split())
        raise InputError(f"{source}: this Parquet file is damaged ({cause!r}). Export it again.") from error
