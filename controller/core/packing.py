"""Packing of a step's tables into the core's memory, and of each cone program into the native solver's layout."""

from typing import Any

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.core.library import Flavour
from controller.core.memory import Block
from controller.synthesis.program import Program
from controller.synthesis.tables import Tables
from protocol.errors import InputError

PROGRAMS = ("plan", "target", "projection")
_STAGES = 3  # each raises the penalty a hundredfold
_BAND = 4  # rows of a cone that cones.c multiplies together
_MOST_CONE_ENTRIES = 160_000_000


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
    cones, starts = _cones(program, flavour.simd_width, block_reach.tolist())
    cones_by_id = {id(root): root for root in program.roots if root is not None}
    norms = {key: (_norm(root[:, n_theta:]), _norm(root[:, :n_theta])) for key, root in cones_by_id.items()}
    lipschitz, theta_lipschitz = np.reshape([norms.get(id(root), (0.0, 0.0)) for root in program.roots], (-1, 2)).T
    continued = 0 if program.continued_rows is None else program.continued_rows
    later_linear = 0 if program.later_linear is None else program.later_linear - np.arange(linear)
    return {
        "size": size,
        "span": flavour.padded(size),
        "n_theta": n_theta,
        "chances": chances,
        "linear_rows": linear,
        "first_linear": first_linear,
        "rows": rows,
        "blocks": len(block_reach),
        "cone_entries": len(cones),
        "triangle": _cone_entries(0, size),
        "stride": program.stride,
        "boxes": program.boxes,
        "stages": _STAGES * program.hard_first,
        "inverse_rows": size * program.hard_first,
        "normals": normals,
        "length": np.maximum(np.linalg.norm(normals, axis=1), 1e-6),
        "cones": cones,
        "cone_start": starts,
        "reach": reach,
        "block_reach": block_reach,
        "by_reach": np.lexsort((-np.arange(rows), reach)),  # of rows that depend on each other, a linear row stays
        "lipschitz": by_row(lipschitz, 0, 0.0),
        "theta_lipschitz": by_row(theta_lipschitz, 0, 0.0)[:first_linear],
        "penalty": by_row(program.penalties, program.linear_penalties, np.inf),
        "later": np.arange(rows) + by_row(continued, later_linear),
        "inverse": np.linalg.inv(program.linear_rows[:size]) if program.hard_first else np.zeros((0, size)),
    }


def _reach(program: Program) -> list[int]:
    """Return how many entries of v each row involves. For a cone that is its root's, beyond which its slope is zero."""
    normals = np.vstack([program.slopes, program.linear_rows])
    reach = [int(np.flatnonzero(normal).max(initial=0)) + 1 for normal in normals]
    roots = [*program.roots, *[None] * len(program.linear_rows)]
    return [own if root is None else root.shape[1] - program.n_theta for own, root in zip(reach, roots, strict=True)]


def _cones(program: Program, simd_width: int, block_reach: list[int]) -> tuple[Vector, list[int]]:
    """Return the table of cones.c, and where each block starts in it. The two sides of a limit share theirs."""
    blocks = [program.roots[block * simd_width :][:simd_width] for block in range(len(block_reach))]
    keys = [(reach, *map(id, roots)) for reach, roots in zip(block_reach, blocks, strict=True)]
    curved = {key: roots for key, roots in zip(keys, blocks, strict=True) if any(root is not None for root in roots)}
    ends = np.cumsum([0, *(simd_width * _cone_entries(program.n_theta, key[0]) for key in curved)])
    if ends[-1] > _MOST_CONE_ENTRIES:
        raise InputError(
            f"the design's cones would take {ends[-1] * 8e-9:.1f} GB. Design again with fewer limits or a shorter "
            'horizon, with promise = "loop", or with tightening = "nominal".'
        )
    packed, order = np.zeros(ends[-1]), _cone_order(program.n_theta, max((key[0] for key in curved), default=0))
    for start, end, (key, roots) in zip(ends[:-1], ends[1:], curved.items(), strict=True):
        for lane, root in enumerate(roots):
            if root is not None:
                cone = np.zeros((program.n_theta + key[0] + _BAND,) * 2)
                cone[: root.shape[1], : root.shape[1]] = root.T @ root
                packed[start + lane : end : simd_width] = cone[tuple(order[:, : (end - start) // simd_width])]
    starts = dict(zip(curved, ends.tolist(), strict=False))
    return packed, [starts.get(key, -1) for key in keys]


def _cone_entries(n_theta: int, reach: int) -> int:
    rows = n_theta + reach + -reach % _BAND
    return rows * (rows + 1) // 2


def _cone_order(n_theta: int, reach: int) -> Indices:
    """Return the row and the column of each stored entry of a cone. One of less reach has the first of them."""
    row, column = np.tril_indices(n_theta + reach + -reach % _BAND)
    band = np.where(row < n_theta, row, row - (row - n_theta) % _BAND)
    order = np.lexsort((row, column, band))
    return np.array([row, column])[:, order]


def _norm(matrix: Matrix) -> float:
    """Return a close upper bound on the largest singular value, for less work than that takes."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    size = np.trace(gram)
    if not size > 0:
        return 0.0
    return float(np.sqrt(size * np.linalg.norm(np.linalg.matrix_power(gram / size, 4)) ** 0.25))
