"""Reading spreadsheet workbooks: .xlsx, .xls and .ods."""

import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook

from controller.arrays import Indices
from controller.data.formats import layout, settings
from controller.data.formats.binary.refusals import check_unpacked_size, refusing_damage
from controller.data.formats.cells import decimal_mark
from controller.data.formats.firmware import read_text
from controller.data.formats.lines import TextLines
from controller.data.formats.table import Cells, Table, check_size
from protocol.errors import InputError

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive (.xlsx, .ods), and the old .xls
_MOST_CELLS = 100_000_000


def read_workbook(content: bytes, source: str) -> list[Table]:
    """Return a table for each sheet that has one."""
    remedy = "Save it again without a password, as .xlsx or CSV; if it is an archive, unpack it."
    with refusing_damage(source, "this is not a workbook that can be read", remedy):
        if content.startswith(SIGNATURES[0]):
            _check_archive(zipfile.ZipFile(io.BytesIO(content)), source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    tables = [table for name, rows in sheets.items() if (table := _sheet(rows, source, name))]
    if not tables:
        raise InputError(f"{source}: no sheet has rows of numbers. Give a table with one sample in each row.")
    return tables


def _check_archive(archive: zipfile.ZipFile, source: str) -> None:
    check_unpacked_size(source, sum(entry.file_size for entry in archive.infolist()), "Export it as CSV.")
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            _check_area(archive.read(name), source)


def _check_area(sheet: bytes, source: str) -> None:
    """Refuse a sheet that spans too many cells. It is loaded as a rectangle, so a stray cell could take all memory."""
    wide = set(re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>', sheet))
    if not wide:
        return
    letters = max(wide, key=lambda name: (len(name), name)).decode()
    columns = sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
    rows = max(map(int, re.findall(rb'<c r="[A-Z]+(\d{1,9})"[^>/]*>', sheet)), default=0)
    if rows * columns > _MOST_CELLS:
        cause = f"a sheet reaches to column {letters} and row {rows:,}, which is over {_MOST_CELLS:,} cells"
        raise InputError(f"{source}: {cause}. Delete any stray cell far from the table, or export it as CSV.")


def _sheet(rows: list[list[Any]], source: str, name: str) -> Table | None:
    """Return the table on a sheet, or None if it has no rows of numbers."""

    def texts(numbers: Sequence[int]) -> list[list[str]]:
        return [[str(cell) for cell in rows[n]] for n in numbers]

    check_size(source, len(rows), len(rows[0]) if rows else 0)
    filled = [n for n, row in enumerate(rows) if row.count("") < len(row) and not str(row[0]).startswith("# ")]
    sample = [filled[place] for place in layout.sample_rows(len(filled))]
    shape = layout.RowShape.of(texts(sample))
    if sample and all(isinstance(rows[n][0], str) and rows[n].count("") == len(rows[n]) - 1 for n in sample):
        return _unsplit(rows, source, name)
    start = layout.data_start(texts(filled[: layout.HEAD]), shape)
    if start is None or start == len(filled):
        return None
    body = filled[start:]
    body = body[: len(body) - layout.footer_rows(texts(body[-layout.TAIL :]), shape)]
    empty = np.array([n for n in range(body[0], body[-1]) if rows[n].count("") == len(rows[n])], dtype=np.int64)
    lost = layout.lost_samples(empty)
    above = [rows[n] for n in filled[:start]]
    repeats = [n for n in body if rows[n] in above]
    remarks = [n for n in body if _is_remark(rows[n]) and rows[n] not in above]
    kept = np.union1d(np.setdiff1d(body, repeats + remarks), lost).astype(np.int64)

    def read(wanted: Sequence[int], at: Indices | slice) -> list[Cells]:
        return [_cells([rows[n][column] for n in kept[at]]) for column in wanted]

    preamble = texts(filled[:start])
    joined = list(map("\t".join, preamble))
    footer = filled[start + len(body) :]
    return Table(
        source,
        layout.build_headers(preamble, shape, len(rows[0])),
        len(kept),
        read,
        lines=kept + 1,
        sheet=name,
        decimal=decimal_mark(cell for n in sample for cell in rows[n] if isinstance(cell, str)),
        restarts=layout.rows_below(kept, repeats),
        blanks=layout.rows_below(kept, [*remarks, *np.setdiff1d(empty, lost)]),
        skipped=tuple([*filled[:start], *footer][at] + 1 for at in layout.skipped_data(preamble, texts(footer), shape)),
        step=settings.stated_step([*joined, *settings.stacked(preamble)]),
        time_unit=settings.stated_time_unit(joined),
    )


def _unsplit(rows: list[list[Any]], source: str, name: str) -> Table | None:
    """Read a text log that the spreadsheet put into one column because it expected another separator."""
    try:
        return replace(read_text(TextLines.of([*(str(row[0]) for row in rows), ""]), source), sheet=name)
    except InputError:
        return None


def _is_remark(row: list[Any]) -> bool:
    return isinstance(row[0], str) and 0 < row.count("") == len(row) - 1 and layout.is_words(row[0])


def _cells(column: list[Any]) -> Cells:
    if all(isinstance(cell, float | int) or cell == "" for cell in column):
        return np.array([np.nan if cell == "" else cell for cell in column], dtype=float)
    return np.array(column, dtype=object)
