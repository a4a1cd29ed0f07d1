"""Results as text: tables, durations and JSON."""

from math import isfinite

import msgspec
from rich.cells import cell_len

Rows = list[list[str]]  # the first is the header


def as_json(result: object) -> str:
    """Format a result as indented JSON, with null for NaN. It may hold NumPy's numbers."""
    return msgspec.json.format(msgspec.json.encode(result, enc_hook=lambda number: number.item())).decode()


def duration(seconds: float) -> str:
    """Format a time in s, ms or µs, to three digits."""
    if not isfinite(seconds):
        return "-"
    size, unit = (1.0, "s") if seconds >= 0.9995 else (1e-3, "ms") if seconds >= 0.9995e-3 else (1e-6, "µs")
    return f"{seconds:,.0f} s" if seconds >= 999.5 else f"{seconds / size:.3g} {unit}"


def aligned(rows: Rows) -> str:
    """Lay out a table with its first column flush left and the others flush right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + pads[0], *(pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True))]))
    return "\n".join(lines)
