"""The Kalman filter's recursions over rows, which run in C.

The filter's matrices vary only after a start or a missing value. Row ``t`` finds its own at ``slot[t]``, and all rows
at which the filter has settled share slot 0.
"""

from ctypes import c_double

import numpy as np

from controller.arrays import Indices, Mask, Matrix
from controller.identify.recursions.binding import call, indices, read, room, written


def riccati(
    A: Matrix, B: Matrix, C: Matrix, K: Matrix, S: Matrix, seen: Mask, hold_variance: Matrix, regular: Mask,
    settled: float, slot: Indices, excess: Matrix, gain: Matrix, root: Matrix,
) -> int:  # fmt: skip
    """Run the Riccati recursion from ``excess[1]``, fill the last four arrays, and return the number of slots used.

    ``excess[slots]`` is left holding the covariance for the row after the last.
    """
    rows, (n, p), m = len(slot), K.shape, B.shape[1]
    return call(
        "riccati", rows, n, p, m, read(A, n, n), read(B, n, m), read(C, p, n), read(K, n, p), read(S, p, p),
        read(seen, rows, p, kind=np.bool_), read(hold_variance, rows, m), read(regular, rows, kind=np.bool_),
        c_double(settled), written(slot, rows, kind=np.int64), written(excess, rows + 2, n, n),
        written(gain, rows + 1, n, p), written(root, rows + 1, p, p), room(2 * n * n + 3 * n * p + p * p),
    )  # fmt: skip


def per_row(matrices: Matrix, slot: Indices, vectors: Matrix) -> Matrix:
    """Return ``matrices[slot[t]] @ vectors[t]`` for every row t."""
    rows, (slots, n, p) = len(slot), matrices.shape
    results, chosen = np.empty((rows, n)), indices(slot, rows, slots)
    call(
        "multiply_rows", rows, n, p, read(matrices, 1, n, p), chosen, read(vectors, rows, p), written(results, rows, n)
    )
    return results


def propagate_states(transition: Matrix, slot: Indices, values: Matrix) -> None:
    """Run ``values[t + 1] += transition[slot[t]] @ values[t]`` in place, forwards in t."""
    rows, n = len(slot), values.shape[1]
    if rows:
        slots = indices(slot, rows, len(transition))
        call("propagate_states", rows, n, read(transition, 1, n, n), slots, written(values, rows + 1, n))


def accumulate_information(transition: Matrix, linked: Mask, values: Matrix) -> None:
    """Run ``values[t] += transition[t].T @ values[t + 1] @ transition[t]`` in place, backwards in t."""
    rows, n = values.shape[:2]
    call(
        "accumulate_information", rows, n, read(transition, rows - 1, n, n), read(linked, rows - 1, kind=np.bool_),
        written(values, rows, n, n), room(n * n),
    )  # fmt: skip


def propagate_sensitivities(
    A: Matrix, C: Matrix, gain: Matrix, root: Matrix, slot: Indices, signals: Matrix, row: Indices, column: Indices,
    whitened: Matrix, states: Matrix,
) -> None:  # fmt: skip
    """Fill in the derivatives of the whitened one-step predictions, and of the states after ``states[0]``.

    Parameter j adds ``signals[t, column[j]]`` to entry ``row[j]`` of the next state stacked on the output.
    """
    rows, (p, n), width, count, slots = len(slot), C.shape, signals.shape[1], len(row), len(gain)
    call(
        "propagate_sensitivities", rows, n, p, width, count, read(A, n, n), read(C, p, n), read(gain, slots, n, p),
        read(root, slots, p, p), indices(slot, rows, slots), read(signals, rows, width), indices(row, count, n + p),
        indices(column, count, width), written(whitened, rows, p, count), written(states, rows + 1, n, count),
        room((n + p) * n),
    )  # fmt: skip
