"""The recursions of a scheduled model over rows. Drives and outputs are in the model's units, after their maps."""

from typing import Any, NamedTuple

from controller.arrays import Matrix, Vector
from controller.identify.recursions.binding import call, read, room, written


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


def _arguments(blend: Blend) -> tuple[Any, ...]:
    """Return a blend's sizes and arrays as the C functions take them."""
    (p, n), width = blend.C.shape, blend.tables.shape[2]
    knots, points = len(blend.knots), len(blend.model) if len(blend.watch) else 0
    if width < n + p:
        raise ValueError(f"tables with {width} columns cannot take {n} states and {p} innovations")
    return (
        n, p, width, knots, points, read(blend.knots, 2), read(blend.tables, knots, n, width), read(blend.C, p, n),
        read(blend.watch, 0, n), read(blend.user, points), read(blend.model, 2 if points else 0),
    )  # fmt: skip


def steady_filter(blend: Blend, given: Vector, outputs: Matrix, signals: Matrix) -> None:
    """Fill in s and e in the rows ``[s, e, v, 1]`` of ``signals``, from the first s. A missing reading has e = 0."""
    rows, width = len(signals), blend.tables.shape[2]
    readings = read(outputs, rows, len(blend.C))
    call("steady_filter", *_arguments(blend), rows, read(given, rows - 1), readings, written(signals, rows, width))


def run_ahead(blend: Blend, given: Vector, signals: Matrix, first: int, shown: Matrix, predicted: Matrix) -> None:
    """Fill ``predicted[k, t]`` with ``shown @ s`` of row t as it was predicted ``first + k`` rows before."""
    rows, steps, count, (n, width) = len(signals), len(predicted), len(shown), blend.tables.shape[1:]
    call(
        "run_ahead", *_arguments(blend), rows, first, steps, count, read(given, rows - 1), read(signals, rows, width),
        read(shown, count, n), written(predicted, steps, rows, count), room(width + n),
    )  # fmt: skip


def propagate_derivatives(transitions: Matrix, values: Matrix) -> None:
    """Run ``values[t + 1] += transitions[t] @ values[t]`` in place, forwards in t."""
    rows, n, count = values.shape
    call("propagate_derivatives", rows, n, count, read(transitions, rows - 1, n, n), written(values, rows, n, count))
