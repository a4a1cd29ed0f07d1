"""Finding the column that holds the fractions of a second of a time in whole seconds."""

import re

import numpy as np

from controller.arrays import Vector
from controller.data.excerpt import TableExcerpt
from controller.data.time import stamps

_TURNS = 5  # of the second, which are enough to judge by
_EXAMINED_ROWS = 30_000  # where the first rows have fewer; enough for one at 20 kHz
_NAME = re.compile(r"nano|micro|milli|frac|sub_?sec|(?<![a-z])[mnuμµ]s", re.I)
_SIZES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-7, 1e-9)
_STEADIER = 0.8  # the share of the steps' variance that may remain; a column that is no fraction adds to it


def fraction_column(part: TableExcerpt, column: int) -> tuple[int, float] | None:
    """Return the column of a time column's fractions of a second, and their size in seconds; or None.

    It stands beside the time or has a name such as "nanosec", and is known by making the steps more even.
    """
    head, headers = part.preview, part.table.headers
    near = [other for other, header in enumerate(headers) if other - column in (1, 2) or _NAME.search(header.name)]
    near = [other for other in near if other != column and _may_be_fractions(head.numbers(other))]
    if not near or (seconds := _whole_seconds(head, column)) is None:
        return None
    rows = head if len(np.unique(seconds)) > _TURNS else part.first(_EXAMINED_ROWS)
    rows.fetch([column, *near])
    if rows is not head and (seconds := _whole_seconds(rows, column)) is None:
        return None
    best, least = None, _STEADIER
    for other in near:
        if _may_be_fractions(counts := rows.numbers(other)) and (before := _unevenness(seconds + 0 * counts)):
            for size in _SIZES:
                if np.nanmax(counts) * size < 1 and (share := _unevenness(seconds + counts * size) / before) < least:
                    best, least = (other, size), share
    return best


def _may_be_fractions(values: Vector) -> bool:
    finite = values[np.isfinite(values)]
    return len(finite) > 2 and 0 <= finite.min() < finite.max() < (1 if np.any(finite % 1) else 1e9)


def _whole_seconds(part: TableExcerpt, column: int) -> Vector | None:
    """Return a column's times if they are whole seconds that seldom go back, and else None."""
    seconds = stamps.excerpt_seconds(part, column)
    finite = seconds[np.isfinite(seconds)]
    steps = np.diff(finite)
    is_ordered = len(steps) > 1 and min(np.mean(steps < 0), np.mean(steps > 0)) < 0.01
    return seconds if is_ordered and np.all(np.abs(finite - finite.round()) < 1e-6) else None


def _unevenness(seconds: Vector) -> float:
    """Return the mean square of the steps' distance from the usual step, in which a gap counts as one second."""
    steps = np.diff(seconds[np.isfinite(seconds)])
    return float(np.mean(np.minimum((steps - np.median(steps)) ** 2, 1))) if len(steps) else 0.0
