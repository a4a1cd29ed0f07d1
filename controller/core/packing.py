"""Packing of a step's tables into the core's memory, and of each cone program into the native solver's layout."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.core.library import Flavour
from controller.core.memory import Block
from controller.synthesis.program import Program, is_multiple
from controller.synthesis.tables import Tables
from protocol.errors import InputError

PROGRAMS = ("plan", "target", "projection")
_STAGES = 3  # each raises the penalty a hundredfold
_BANDS = {1: 4, 4: 24}  # columns of a cone that cones.c stores together, by the SIMD width
_MOST_CONE_ENTRIES = 160_000_000
_TINY = 1e-300  # the size that a cone of zeros is divided by


def pack_tables(tables: Tables, flavour: Flavour) -> tuple[Block, dict[str, dict[str, Any]]]:
    """Return the tables as an ``msmpc_tables``, and each program's sizes."""
    programs = {name: program_tables(tables[f"{name}_program"], flavour) for name in PROGRAMS}
    values = tables | {f"{name}_program": program for name, program in programs.items()}
    sizes = {
        name: {key: size for key, size in program.items() if isinstance(size, int)}
        for name, program in programs.items()
    }
    return Block("msmpc_tables", flavour, tables["n"], values, sizes), sizes


def program_tables(program: Program, flavour: Flavour) -> dict[str, Any]:
    """Return the values of an ``msmpc_program``."""
    size, n_theta, chances, linear = program.size, program.n_theta, len(program.slopes), len(program.linear_rows)
    first_linear = flavour.padded(chances)
    rows = first_linear + flavour.padded(linear)

    def by_row(of_chances: Any, of_linear: Any, padding: float = 0) -> np.ndarray:
        table = np.full((rows, *np.shape(of_linear)[1:]), padding)
        table[:chances], table[first_linear : first_linear + linear] = of_chances, of_linear
        return table

    reaches = _reach(program)
    normals, reach = by_row(program.slopes, program.linear_rows, 0.0), by_row(reaches[:chances], reaches[chances:], 1)
    block_reach = reach.reshape(-1, flavour.simd_width).max(axis=1)
    stored, normal_start, signs = _normals(normals, chances, block_reach.repeat(flavour.simd_width), flavour)
    roots, cone, scales = _distinct_roots(program.roots)
    cones, cone_start, theta_start, lanes_start = _cones(roots, cone, n_theta, block_reach, flavour)
    norms = np.array([*((_norm(root[:, n_theta:]), _norm(root[:, :n_theta])) for root in roots), (0.0, 0.0)])
    lipschitz, theta_lipschitz = norms[cone].T * np.sqrt(scales)
    continued = 0 if program.continued_rows is None else program.continued_rows
    later_linear = 0 if program.later_linear is None else program.later_linear - np.arange(linear)
    later, earlier = np.arange(rows) + by_row(continued, later_linear), np.full(rows, -1)
    moved = np.flatnonzero(later > np.arange(rows))
    earlier[later[moved]] = moved
    return {
        "size": size,
        "span": flavour.padded(size),
        "n_theta": n_theta,
        "theta_products": n_theta * (n_theta + 1) // 2,
        "chances": chances,
        "linear_rows": linear,
        "first_linear": first_linear,
        "rows": rows,
        "blocks": len(block_reach),
        "chance_blocks": len(theta_start),
        "lane_blocks": len(lanes_start),
        "lane_rows": rows * (flavour.simd_width > 1),
        "tangent_rows": first_linear if flavour.simd_width > 1 else 1,
        "simd_width": flavour.simd_width,
        "normal_entries": len(stored),
        "cone_entries": len(cones),
        "cone_count": len(roots),
        "stride": program.stride,
        "boxes": program.boxes,
        "stages": _STAGES * program.hard_first,
        "inverse_rows": size * program.hard_first,
        "staged_rows": rows * program.hard_first,
        "normals": stored,
        "normal_start": normal_start,
        "sign": signs[:first_linear],
        "length": np.maximum(np.linalg.norm(normals, axis=1), 1e-6),
        "cones": cones,
        "cone_start": cone_start,
        "cone": by_row(cone, -1, -1)[:first_linear],
        "cone_scale": by_row(scales, 0, 0.0)[:first_linear],
        "theta_start": theta_start,
        "lanes_start": lanes_start,
        "reach": reach,
        "block_reach": block_reach,
        "lipschitz": by_row(lipschitz, 0, 0.0),
        "theta_lipschitz": by_row(theta_lipschitz, 0, 0.0)[:first_linear],
        "penalty": by_row(program.penalties, program.linear_penalties, np.inf),
        "later": later,
        "earlier": earlier,
        "inverse": np.linalg.inv(program.linear_rows[:size]) if program.hard_first else np.zeros((0, size)),
    }


def _reach(program: Program) -> list[int]:
    """Return how many entries of v each row involves. For a cone that is its root's, beyond which its slope is zero."""
    normals = np.vstack([program.slopes, program.linear_rows])
    reach = [int(np.flatnonzero(normal).max(initial=0)) + 1 for normal in normals]
    roots = [*program.roots, *[None] * len(program.linear_rows)]
    return [
        own if root is None else max(root.shape[1] - program.n_theta, 1) for own, root in zip(reach, roots, strict=True)
    ]


def _normals(normals: Matrix, chances: int, lengths: Indices, flavour: Flavour) -> tuple[Vector, Indices, Vector]:
    """Return the rows one after another, each of at least its length, with where each starts and its sign.

    A chance row whose slope is the negative of an earlier one's shares that.
    """
    source, signs = np.arange(len(normals)), np.ones(len(normals))
    marks = normals[:chances] @ _probe(normals.shape[1])
    for row, other in _close_pairs(np.abs(marks)):
        if marks[row] * marks[other] < 0 and source[other] == other and is_multiple(normals[row], normals[other], -1):
            source[row], signs[row] = other, -1
    room = np.zeros(len(normals), np.int64)
    np.maximum.at(room, source, [flavour.padded(length) for length in lengths.tolist()])
    padded = np.pad(normals, ((0, 0), (0, flavour.simd_width)))
    return padded[np.arange(padded.shape[1]) < room[:, None]], (np.cumsum(room) - room)[source], signs


def _distinct_roots(roots: Sequence[Matrix | None]) -> tuple[list[Matrix], Indices, Vector]:
    """Return the cones that are no multiples of each other, with a trace of 1, and each row's number and factor.

    A row without a cone has the number -1.
    """
    rows = [row for row, root in enumerate(roots) if root is not None]
    given = [root for root in roots if root is not None]
    squares = np.array([np.einsum("ij,ij", root, root) for root in given]).clip(_TINY)
    marks = np.array([np.sum((root @ _probe(root.shape[1])) ** 2) for root in given]) / squares
    source = np.arange(len(given))
    for later, earlier in _close_pairs(marks):
        one, other, factor = given[later], given[earlier], squares[later] / squares[earlier]
        if one is other or (one.shape == other.shape and is_multiple(one.T @ one, other.T @ other, factor)):
            source[later] = earlier
    cone, scales = np.full(len(roots), -1), np.zeros(len(roots))
    (firsts, cone[rows]), scales[rows] = np.unique(source, return_inverse=True), squares
    return [given[first] / np.sqrt(squares[first]) for first in firsts], cone, scales


def _probe(length: int) -> Vector:
    """Return a vector with no pattern, whose product with a table tells it from most others."""
    return np.cos(np.arange(1, length + 1) ** 2)


def _close_pairs(marks: Vector) -> Iterator[tuple[int, int]]:
    """Yield each place whose mark is that of an earlier place but for rounding, and the first such place."""
    order = np.argsort(marks)
    for group in np.split(order, 1 + np.flatnonzero(np.diff(marks[order]) > 1e-10 * marks[order][1:])):
        yield from ((place, int(group.min())) for place in sorted(group.tolist())[1:])


def _cones(
    roots: Sequence[Matrix], cone: Indices, n_theta: int, block_reach: Indices, flavour: Flavour
) -> tuple[Vector, list[int], list[int], list[int]]:
    """Return the table of cones.c, and where in it each cone's bands, and each block's triangle and lanes start."""
    width, reaches = flavour.simd_width, [root.shape[1] - n_theta for root in roots]
    entries = sum(reach * (n_theta + (reach + min(reach, _BANDS[width])) // 2) for reach in reaches)
    if entries > _MOST_CONE_ENTRIES:
        raise InputError(
            f"the design's cones would take {entries * 8e-9:.1f} GB. Design again with fewer limits or a shorter "
            'horizon, with promise = "loop", or with tightening = "nominal".'
        )
    parts: dict[Any, Vector] = {number: _bands(root, n_theta, flavour) for number, root in enumerate(roots)}
    is_short = width > 1 and max(reaches, default=0) <= _BANDS[width]
    keys = []
    for first in range(0, len(cone), width):
        numbers = cone[first : first + width].tolist()
        size = n_theta + flavour.padded(int(block_reach[first // width])) * is_short
        keys.append((("theta", *numbers), ("lanes", size, *numbers)))
        if max(numbers) < 0 or keys[-1][is_short] in parts:
            continue
        lanes = np.zeros((size, size, width))
        for lane, root in ((lane, roots[number][:, :size]) for lane, number in enumerate(numbers) if number >= 0):
            lanes[: root.shape[1], : root.shape[1], lane] = root.T @ root
        parts[keys[-1][0]] = lanes[np.tril_indices(n_theta)].ravel()
        if is_short:
            parts[keys[-1][1]] = lanes[_lane_order(n_theta, size)].ravel()
    starts = dict(zip(parts, accumulate(map(len, parts.values()), initial=0), strict=False))
    thetas, lanes_start = ([starts.get(key[kind], -1) for key in keys] for kind in range(2))
    table = np.concatenate([np.zeros(0), *parts.values()])
    return table, [starts[number] for number in range(len(roots))], thetas, lanes_start if width > 1 else []


def _lane_order(n_theta: int, size: int) -> tuple[Indices, Indices]:
    """Return the row and the column of each entry in a block's table of short cones."""
    row, column = np.nonzero(np.tri(size)[n_theta:])
    order = np.lexsort((row, column, row // 4, column >= n_theta))
    return n_theta + row[order], column[order]


def _bands(root: Matrix, n_theta: int, flavour: Flavour) -> Vector:
    """Return a cone's columns of v, band by band."""
    root = np.pad(root, ((0, 0), (0, int(root.shape[1] == n_theta))))  # every row reaches at least one entry of v
    cone, band, bands = root.T @ root, _BANDS[flavour.simd_width], []
    for first in range(n_theta, len(cone), band):
        part = cone[: first + band, first : first + band]
        bands.append(np.zeros((len(part), flavour.padded(part.shape[1]))))
        bands[-1][:, : part.shape[1]] = part
    return np.concatenate(bands, axis=None)


def _norm(matrix: Matrix) -> float:
    """Return a close upper bound on the largest singular value, for less work than that takes."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    size = np.trace(gram)
    if not size > 0:
        return 0.0
    return float(np.sqrt(size * np.linalg.norm(np.linalg.matrix_power(gram / size, 4)) ** 0.25))
