"""Scaled signals cut into the stretches that models are fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.surrogate.kalman import Stretch, hold_missing, spans

MAX_DELAY = 200  # steps of dead time that are looked for
_LONGEST_STRETCH = 10_000  # rows; bounds the filter's memory at the price of a few more unknown starts

Taps = tuple[tuple[int, int], ...]  # (drive, delay) for each column of a core's B, sorted


@dataclass(frozen=True)
class SignalRecord:
    """A log's scaled signals, and the spans of rows that a fit uses.

    ``filled`` holds the drives with their gaps filled. It and ``hold_variance`` begin MAX_DELAY rows before
    ``outputs``, so that any delay can be looked up.
    """

    filled: Matrix
    hold_variance: Matrix
    outputs: Matrix
    spans: tuple[tuple[int, int], ...]
    rest: int = 0  # rows before each experiment for which the drives are taken to have stood still
    beginnings: tuple[int, ...] = (0,)  # the first row of each experiment

    @staticmethod
    def of(drives: Matrix, outputs: Matrix) -> "SignalRecord":
        filled, hold_variance = hold_missing(np.vstack([np.full((MAX_DELAY, drives.shape[1]), np.nan), drives]))
        whole, beginnings = spans(drives, outputs), [0]
        for (_, stop), (start, _) in pairwise(whole):
            if np.isnan(drives[start - 1]).all():  # its own first drives say more of its past than the last one's
                filled[MAX_DELAY + stop : MAX_DELAY + start] = filled[MAX_DELAY + start]
                beginnings.append(start)
        pieces = [piece for span in whole for piece in _cut(span, _LONGEST_STRETCH)]
        return SignalRecord(filled, hold_variance, outputs, tuple(pieces), beginnings=tuple(beginnings))

    @property
    def rows(self) -> int:
        """The number of rows with a reading."""
        return sum(int(np.isfinite(self.outputs[start:stop]).any(axis=1).sum()) for start, stop in self.spans)

    @property
    def moves(self) -> Vector:
        """The number of each drive's moves, in which small ones count for little."""
        squares = np.diff(self.filled, axis=0) ** 2
        return squares.sum(axis=0) ** 2 / (np.sum(squares**2, axis=0) + 1e-300)

    def lead(self, start: int) -> int:
        """Return the number of rows at rest before the span that begins at ``start``."""
        return self.rest if start in self.beginnings else 0

    def delayed(self, signal: Matrix, span: tuple[int, int], taps: Taps) -> Matrix:
        """Return a column of ``filled`` or ``hold_variance`` for each tap, over a span and its lead."""
        drive, delay = np.array(taps, dtype=int).reshape(-1, 2).T
        rows = np.arange(span[0] - self.lead(span[0]), span[1])[:, None] - delay
        first = max(row for row in self.beginnings if row <= span[0])
        return signal[MAX_DELAY + (np.maximum(rows, first) if self.rest else rows), drive]

    def stretches(self, taps: Taps) -> list[Stretch]:
        result = []
        for start, stop in self.spans:
            outputs = np.pad(self.outputs[start:stop], ((self.lead(start), 0), (0, 0)), constant_values=np.nan)
            drives, variance = (self.delayed(part, (start, stop), taps) for part in (self.filled, self.hold_variance))
            result.append(Stretch(drives, variance, outputs))
        return result

    def only(self, outputs: Sequence[int]) -> "SignalRecord":
        return replace(self, outputs=self.outputs[:, list(outputs)])

    def without(self, rows: range) -> "SignalRecord":
        parts = [(start, min(stop, rows.start)) for start, stop in self.spans]
        parts += [(max(start, rows.stop), stop) for start, stop in self.spans]
        return replace(self, spans=tuple((start, stop) for start, stop in parts if start < stop))

    def excerpt(self, rows: int) -> "SignalRecord":
        """Keep about ``rows`` rows, in the pieces that add most to the movement of the drives."""
        if sum(stop - start for start, stop in self.spans) <= 1.25 * rows:
            return self
        pieces = [piece for span in self.spans for piece in _cut(span, rows // 3)]
        moves = np.array([np.ptp(self.filled[a + MAX_DELAY - 1 : b + MAX_DELAY], axis=0) * (b - a) for a, b in pieces])
        moves = np.round(moves / rows, 3) + 1e-3  # rounded, so that equals stay equal in any units
        chosen: list[int] = []
        while sum(pieces[i][1] - pieces[i][0] for i in chosen) < 0.9 * rows:
            worth = np.log(moves + moves[chosen].sum(axis=0)).sum(axis=1)
            worth[chosen] = -np.inf
            chosen.append(int(np.argmax(worth)))
        return replace(self, spans=tuple(pieces[i] for i in sorted(chosen)))


def shortest_delays(taps: Taps) -> list[int]:
    """Return the delay of each drive's first tap."""
    return [delay for _, delay in sorted(dict(reversed(taps)).items())]


def _cut(span: tuple[int, int], longest: int) -> list[tuple[int, int]]:
    edges = np.linspace(*span, num=-(-(span[1] - span[0]) // longest) + 1).astype(int).tolist()
    return list(pairwise(edges))


def bridged(outputs: Matrix) -> Matrix:
    """Interpolate linearly across missing readings. That is good enough for a first guess, but never for a fit."""
    result, rows = np.zeros(outputs.shape), np.arange(len(outputs))
    for j, present in enumerate(np.isfinite(outputs).T):
        if present.any():
            result[:, j] = np.interp(rows, rows[present], outputs[present, j])
    return result


def lagged(values: Matrix, lags: int) -> Matrix:
    """Return past values as (rows, lags, columns): ``[t, i]`` is ``values[t - 1 - i]``, or else the first row."""
    return values[np.maximum(np.arange(len(values))[:, None] - 1 - np.arange(lags), 0)]
