"""A first estimate of each pair's dead time, from ARX models with a sliding window of the drive's lags."""

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord, Taps, bridged, lagged


def _moments(record: SignalRecord, lags: int, depth: int) -> tuple[Matrix, int]:
    """Return the Gram matrix of ``[outputs, 1, past outputs, each drive's last depth values]``, and its row count."""
    blocks = []
    for start, stop in record.spans:
        outputs = bridged(record.outputs[start:stop])
        rows = np.maximum(np.arange(start, stop)[:, None] + MAX_DELAY - 1 - np.arange(depth), 0)
        drives = record.filled[rows].transpose(0, 2, 1).reshape(len(rows), -1)
        block = np.column_stack([outputs, np.ones(len(rows)), lagged(outputs, lags).reshape(len(rows), -1), drives])
        skipped = 0 if record.lead(start) else min(lags, len(rows) // 4)
        blocks.append(block[np.isfinite(record.outputs[start:stop]).any(axis=1)][skipped:])
    data = np.vstack(blocks)
    return data.T @ data + 1e-9 * len(data) * np.eye(data.shape[1]), len(data)


def _left_over(gram: Matrix, windows: Indices) -> Vector:
    """Return the squared error of column 0 after regression on the columns in each row of ``windows``."""
    cross = gram[0, windows]
    fitted = np.linalg.solve(gram[windows[:, :, None], windows[:, None, :]], cross[..., None])[..., 0]
    return np.maximum(gram[0, 0] - np.sum(cross * fitted, axis=1), 1e-12 * gram[0, 0])


def _scan(gram: Matrix, rows: int, window: int) -> int | None:
    """Return the first lag at which the drive in columns 1 onwards explains column 0, or None if it never does."""
    starts = np.arange(len(gram) - window)
    penalty = np.log(rows)
    # Each start gets its best length, so that a window neither begins early for free nor pays for idle lags.
    scores = [
        rows * np.log(_left_over(gram, 1 + starts[:, None] + np.arange(length)) / gram[0, 0]) + penalty * length
        for length in range(1, window + 1)
    ]
    best = np.min(scores, axis=0) + 2 * np.log1p(starts)  # of many late starts, one fits well by chance
    return int(np.argmin(best)) if best.min() < -penalty else None


def pair_delays(record: SignalRecord) -> list[list[int | None]]:
    """Estimate the dead time in steps for each output and drive. It is None where the drive has no visible effect."""
    outputs, drives = record.outputs.shape[1], record.filled.shape[1]
    lags = int(np.clip(record.rows // (12 * (outputs + drives)), 1, 8))
    depth = min(MAX_DELAY, record.rows // 4, 1600 // drives) + lags
    gram, rows = _moments(record, lags, depth)
    first = outputs + 1 + lags * outputs
    found: list[list[int | None]] = [[None] * drives for _ in range(outputs)]
    for output, delays in enumerate(found):
        for drive in list(range(drives)) * min(drives, 2):
            others = [first + j * depth + (delays[j] or 0) + np.arange(lags) for j in range(drives) if j != drive]
            given = np.concatenate([np.arange(outputs, first), *others])
            kept = np.r_[output, first + drive * depth + np.arange(depth)]
            cross = gram[np.ix_(given, kept)]
            partial = gram[np.ix_(kept, kept)] - cross.T @ np.linalg.solve(gram[np.ix_(given, given)], cross)
            delays[drive] = _scan(partial, rows, lags)
    return found


def candidate_taps(record: SignalRecord) -> list[Taps]:
    """Return the sets of delayed drives to fit: each drive's shortest delay, all its distinct delays, and no delay."""
    shortest, distinct = [], []
    for drive, column in enumerate(zip(*pair_delays(record), strict=True)):
        delays = sorted(delay for delay in column if delay is not None) or [0]
        shortest.append((drive, delays[0]))
        distinct.append((drive, delays[0]))
        for delay in delays:
            if delay > distinct[-1][1] + 2:  # a state or two cover a smaller difference
                distinct.append((drive, delay))
    return list(dict.fromkeys([tuple(shortest), tuple(distinct), tuple((drive, 0) for drive, _ in shortest)]))
