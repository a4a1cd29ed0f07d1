"""Scaled signals cut into the stretches that models are fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix
from controller.identify.kalman import Stretch, hold_missing, spans

MAX_DELAY = 200  # steps of dead time that are looked for
_LONGEST_STRETCH = 5000  # rows; bounds the memory of the derivatives at the price of a few more unknown starts

Taps = tuple[tuple[int, int], ...]  # (drive, delay) for each column of a core's B, sorted


@dataclass(frozen=True)
class Record:
    """``held`` and ``doubt`` begin MAX_DELAY rows before ``outputs``, so that any delay can be looked up."""

    held: Matrix
    doubt: Matrix
    outputs: Matrix
    spans: tuple[tuple[int, int], ...]

    @staticmethod
    def of(drives: Matrix, outputs: Matrix) -> "Record":
        held, doubt = hold_missing(np.vstack([np.full((MAX_DELAY, drives.shape[1]), np.nan), drives]))
        pieces = [piece for span in spans(drives, outputs) for piece in _cut(span, _LONGEST_STRETCH)]
        return Record(held, doubt, outputs, tuple(pieces))

    @property
    def rows(self) -> int:
        """Rows with a reading."""
        return sum(int(np.isfinite(self.outputs[start:stop]).any(axis=1).sum()) for start, stop in self.spans)

    def stretches(self, taps: Taps) -> list[Stretch]:
        drive, delay = np.array(taps).T
        result = []
        for start, stop in self.spans:
            rows = np.arange(start, stop)[:, None] + MAX_DELAY - delay
            result.append(Stretch(self.held[rows, drive], self.doubt[rows, drive], self.outputs[start:stop]))
        return result

    def before(self, row: int) -> "Record":
        return replace(self, spans=tuple((start, min(stop, row)) for start, stop in self.spans if start < row))

    def excerpt(self, rows: int) -> "Record":
        """About ``rows`` rows, in pieces chosen one by one for what they add to the movement of the drives."""
        if sum(stop - start for start, stop in self.spans) <= 1.25 * rows:
            return self
        pieces = [piece for span in self.spans for piece in _cut(span, rows // 3)]
        moves = np.array([np.ptp(self.held[a + MAX_DELAY - 1 : b + MAX_DELAY], axis=0) * (b - a) for a, b in pieces])
        moves = np.round(moves / rows, 3) + 1e-3  # rounded, so that equals stay equal in any units
        chosen: list[int] = []
        while sum(pieces[i][1] - pieces[i][0] for i in chosen) < 0.9 * rows:
            worth = np.log(moves + moves[chosen].sum(axis=0)).sum(axis=1)
            worth[chosen] = -np.inf
            chosen.append(int(np.argmax(worth)))
        return replace(self, spans=tuple(pieces[i] for i in sorted(chosen)))


def _cut(span: tuple[int, int], longest: int) -> list[tuple[int, int]]:
    edges = np.linspace(*span, num=-(-(span[1] - span[0]) // longest) + 1).astype(int).tolist()
    return list(zip(edges[:-1], edges[1:], strict=True))


def bridged(outputs: Matrix) -> Matrix:
    """Outputs with straight lines across missing readings. Good enough for a first guess, never for a fit."""
    result, rows = np.zeros(outputs.shape), np.arange(len(outputs))
    for j, known in enumerate(np.isfinite(outputs).T):
        if known.any():
            result[:, j] = np.interp(rows, rows[known], outputs[known, j])
    return result


def lagged(values: Matrix, lags: int) -> Matrix:
    """(rows, lags, columns): entry ``[t, i]`` is ``values[t - 1 - i]``, or the first row where that lies before it."""
    return values[np.maximum(np.arange(len(values))[:, None] - 1 - np.arange(lags), 0)]
