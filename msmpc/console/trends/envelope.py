"""Signals over time as their least and greatest values, so that thinning them loses no spike."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Indices, Matrix, Vector

Key = tuple[str, str]  # a kind, such as "value" or "max", and a signal's name

THINNING = 4  # rows that become one as they age
MOST_TIERS = 12  # which hold over 100 days at 1 kHz


class Envelope(NamedTuple):
    """Rows that each cover the ticks ``first`` to ``last``, with a column for each key. A tick is one period."""

    first: Indices
    last: Indices
    low: Matrix
    high: Matrix

    def rows(self, chosen: slice | np.ndarray) -> "Envelope":
        return Envelope(self.first[chosen], self.last[chosen], self.low[chosen], self.high[chosen])

    def merged(self, starts: Indices) -> "Envelope":
        """Return one row for each run of rows that begins at one of ``starts``."""
        ends = np.append(starts[1:], len(self.last)) - 1
        low, high = np.fmin.reduceat(self.low, starts), np.fmax.reduceat(self.high, starts)
        return Envelope(self.first[starts], self.last[ends], low, high)

    def thinned(self, width: int) -> "Envelope":
        """Return at most one row for each ``width`` ticks. The grid is fixed, so a moving window does not shimmer."""
        if not len(self.last):
            return self
        cells = self.last // width
        return self.merged(np.flatnonzero(np.diff(cells, prepend=cells[0] - 1)))

    def shifted(self, ticks: int) -> "Envelope":
        return self._replace(first=self.first + ticks, last=self.last + ticks)


def joined(parts: Sequence[Envelope]) -> Envelope:
    return Envelope(*map(np.concatenate, zip(*parts, strict=True)))


def blank(rows: int, columns: int) -> Envelope:
    return Envelope(*np.empty((2, rows), np.int64), *np.empty((2, rows, columns)))


class History:
    """Keeps the newest rows whole, and older ones ever thinner, in tiers of at most ``capacity`` rows each."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._columns: dict[Key, int] = {}
        self._tiers: list[Envelope] = []  # the newest first
        self._counts: list[int] = []

    @property
    def extent(self) -> tuple[int, int] | None:
        """The first and the last tick, or None while there is none."""
        return (int(self._tiers[-1].first[0]), int(self._tiers[0].last[self._counts[0] - 1])) if self._tiers else None

    def add(self, first: Indices, last: Indices, columns: Mapping[Key, Vector | float]) -> None:
        """Append rows that are later than all so far. A key may be new, or left out."""
        if added := [key for key in columns if key not in self._columns]:
            self._widen(added)
        values = np.full((len(last), len(self._columns)), np.nan)
        for key, column in columns.items():
            values[:, self._columns[key]] = column
        rows, most = Envelope(first, last, values, values), self._capacity // 2
        for start in range(0, len(last), most):
            self._append(0, rows.rows(slice(start, start + most)))

    def window(self, start: int, end: int, keys: Sequence[Key]) -> Envelope:
        """Return a copy of the rows from ``start`` to ``end``, and of one more on each side. An unknown key is NaN."""
        places, parts = np.array([self._columns.get(key, -1) for key in keys], int), [blank(0, len(keys))]
        for tier, count in zip(reversed(self._tiers), reversed(self._counts), strict=True):
            rows = tier.rows(_covering(tier.last[:count], start, end))
            low, high = (np.where(places < 0, np.nan, values[:, places]) for values in (rows.low, rows.high))
            parts.append(rows._replace(low=low, high=high))
        found = joined(parts)
        return found.rows(_covering(found.last, start, end))

    def _append(self, level: int, rows: Envelope) -> None:
        if level == len(self._tiers):
            self._tiers.append(blank(self._capacity, len(self._columns)))
            self._counts.append(0)
        tier, count, half = self._tiers[level], self._counts[level], self._capacity // 2
        if count + len(rows.last) > self._capacity:
            if level + 1 < MOST_TIERS:
                self._append(level + 1, tier.rows(slice(half)).merged(np.arange(0, half, THINNING)))
            for part in tier:
                part[: count - half] = part[half:count]
            count -= half
        self._counts[level] = count + len(rows.last)
        for kept, new in zip(tier, rows, strict=True):
            np.copyto(kept[count : self._counts[level]], new)

    def _widen(self, keys: list[Key]) -> None:
        self._columns |= {key: place for place, key in enumerate(keys, len(self._columns))}
        more = np.full((self._capacity, len(keys)), np.nan)
        self._tiers = [t._replace(low=np.hstack([t.low, more]), high=np.hstack([t.high, more])) for t in self._tiers]


def _covering(ticks: Indices, start: int, end: int) -> slice:
    before, after = np.searchsorted(ticks, start, "right"), np.searchsorted(ticks, end, "left")
    return slice(max(before - 1, 0), min(after + 1, len(ticks)))
