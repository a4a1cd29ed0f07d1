"""The recursions of a scheduled model over rows. Drives and outputs are in the model's units, after their maps."""

from typing import NamedTuple

import numpy as np
from numba import njit

from controller.arrays import Matrix, Vector


class Blend(NamedTuple):
    """``s[t+1] = table(p[t]) @ [s[t], e[t], v[t], 1]``, with the table interpolated between knots and held beyond them.

    p is ``watch @ s``, taken back through a map. If ``watch`` is empty, p is given.
    """

    knots: Vector
    tables: Matrix  # (knots, order, order + outputs + drives + 1)
    C: Matrix
    watch: Matrix  # one row or none
    user: Vector  # the points of the map
    model: Vector


@njit(cache=True)
def _cell(knots: Vector, value: float) -> tuple[int, float]:
    """Return the interval that holds a value, or the nearest, and the fraction of the way along it."""
    cell = min(max(int(np.searchsorted(knots, value)) - 1, 0), len(knots) - 2)
    return cell, (value - knots[cell]) / (knots[cell + 1] - knots[cell])


@njit(cache=True)
def _output(C: Matrix, row: int, state: Vector) -> float:
    total = 0.0
    for j in range(C.shape[1]):
        total += C[row, j] * state[j]
    return total


@njit(cache=True)
def _position(blend: Blend, state: Vector, given: float) -> tuple[int, float]:
    if len(blend.watch):
        cell, share = _cell(blend.model, _output(blend.watch, 0, state))
        given = blend.user[cell] + share * (blend.user[cell + 1] - blend.user[cell])
    cell, share = _cell(blend.knots, given)
    return cell, min(max(share, 0.0), 1.0)


@njit(cache=True)
def _advance(tables: Matrix, cell: int, share: float, signals: Vector, following: Vector) -> None:
    for i in range(len(following)):
        below = above = 0.0
        for j in range(len(signals)):
            below += tables[cell, i, j] * signals[j]
            above += tables[cell + 1, i, j] * signals[j]
        following[i] = below + share * (above - below)


@njit(cache=True)
def steady_filter(blend: Blend, given: Vector, outputs: Matrix, signals: Matrix) -> None:
    """Fill in s and e in the rows ``[s, e, v, 1]`` of ``signals``, from the first s. A missing reading has e = 0."""
    count, order = blend.C.shape
    for t in range(len(signals)):
        row = signals[t]
        for i in range(count):
            row[order + i] = outputs[t, i] - _output(blend.C, i, row) if np.isfinite(outputs[t, i]) else 0.0
        if t + 1 < len(signals):
            cell, share = _position(blend, row, given[t])
            _advance(blend.tables, cell, share, row, signals[t + 1, :order])


@njit(cache=True)
def run_ahead(blend: Blend, given: Vector, signals: Matrix, first: int, shown: Matrix, predicted: Matrix) -> None:
    """Fill ``predicted[k, t]`` with ``shown @ s`` of row t as it was predicted ``first + k`` rows before."""
    count, order = blend.C.shape
    row, following = np.empty(signals.shape[1]), np.empty(order)
    for origin in range(len(signals)):
        row[:] = signals[origin]
        for k in range(min(first - 1 + len(predicted), len(signals) - 1 - origin)):
            cell, share = _position(blend, row, given[origin + k])
            _advance(blend.tables, cell, share, row, following)
            for j in range(len(row)):
                row[j] = following[j] if j < order else 0.0 if j < order + count else signals[origin + k + 1, j]
            for i in range(len(shown) if k + 1 >= first else 0):
                predicted[k + 1 - first, origin + k + 1, i] = _output(shown, i, row)


@njit(cache=True)
def propagate_derivatives(transitions: Matrix, values: Matrix) -> None:
    """Run ``values[t + 1] += transitions[t] @ values[t]`` in place, forwards in t."""
    for t in range(len(values) - 1):
        for i in range(values.shape[1]):
            for j in range(values.shape[1]):
                factor = transitions[t, i, j]
                for k in range(values.shape[2]):
                    values[t + 1, i, k] += factor * values[t, j, k]
