"""Results as text: tables, durations and JSON."""

import msgspec
from rich.cells import cell_len

Rows = list[list[str]]  # the first is the header


def as_json(result: object) -> str:
    """Format a result as indented JSON, with null for NaN. It may hold NumPy's numbers."""
    return msgspec.json.format(msgspec.json.encode(result, enc_hook=lambda number: number.item())).decode()


def aligned(rows: Rows) -> str:
    """Lay out a table with its first column flush left and the others flush right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + pads[0], *(pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True))]))
    return "\n".join(lines)
