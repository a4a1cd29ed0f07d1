"""A cone program as the tables of the native solver, and a step's tables as the core's memory."""

from typing import Any

import numpy as np

from controller.arrays import Matrix, Vector
from controller.core.library import Flavour
from controller.core.memory import Block
from controller.synthesis.program import Program
from controller.synthesis.tables import Tables
from protocol.errors import InputError

PROGRAMS = ("plan", "target", "projection")
_STAGES = 3  # each raises the penalty a hundredfold
_MOST_CONE_ENTRIES = 160_000_000


def pack_tables(tables: Tables, flavour: Flavour) -> tuple[Block, dict[str, dict[str, Any]]]:
    """The tables, and each program's sizes."""
    programs = {name: program_tables(tables[f"{name}_program"], flavour) for name in PROGRAMS}
    values = tables | {f"{name}_program": program for name, program in programs.items()}
    sizes = {
        name: {key: size for key, size in program.items() if isinstance(size, int)}
        for name, program in programs.items()
    }
    return Block("msmpc_tables", flavour, tables["n"], values, sizes), sizes


def program_tables(program: Program, flavour: Flavour) -> dict[str, Any]:
    size, knowns, chances, lines = program.size, program.knowns, len(program.slopes), len(program.lines)
    cones, starts = _cones(program, flavour)
    norms = {id(root): (_norm(root[:, knowns:]), _norm(root[:, :knowns])) for root in program.roots if root is not None}
    lipschitz, known_lipschitz = np.reshape([norms.get(id(root), (0.0, 0.0)) for root in program.roots], (-1, 2)).T
    later_lines = np.arange(lines) if program.later_lines is None else program.later_lines
    later_rows = np.arange(chances) + (0 if program.continued_rows is None else program.continued_rows)
    lengths = np.r_[np.linalg.norm(program.slopes, axis=1) + lipschitz, np.linalg.norm(program.lines, axis=1).repeat(2)]
    return {
        "size": size,
        "knowns": knowns,
        "chances": chances,
        "lines": lines,
        "cone_entries": len(cones),
        "stride": program.stride,
        "boxes": program.boxes,
        "stages": _STAGES * program.hard_first,
        "inverse_rows": size * program.hard_first,
        "slopes": program.slopes,
        "line_normals": program.lines,
        "cones": cones,
        "cone_start": starts,
        "reach": _reach(program),
        "lipschitz": lipschitz,
        "known_lipschitz": known_lipschitz,
        "penalty": np.r_[program.penalties, program.line_penalties.repeat(2)],
        "norm": np.maximum(lengths, 1e-6),
        "later": np.r_[later_rows, (chances + 2 * later_lines[:, None] + [0, 1]).ravel()],
        "inverse": np.linalg.inv(program.lines[:size]) if program.hard_first else np.zeros((0, size)),
    }


def _reach(program: Program) -> list[int]:
    """For a cone it is the root's own, beyond which the slope is zero too."""
    normals = np.vstack([program.slopes, program.lines])
    reach = [int(np.flatnonzero(normal).max(initial=0)) + 1 for normal in normals]
    roots = [*program.roots, *[None] * len(program.lines)]
    return [own if root is None else root.shape[1] - program.knowns for own, root in zip(reach, roots, strict=True)]


def _cones(program: Program, flavour: Flavour) -> tuple[Vector, list[int]]:
    """Each cone's three blocks, one after the other. The two sides of a limit share theirs."""
    knowns, roots = program.knowns, {id(root): root for root in program.roots if root is not None}
    head = knowns * flavour.padded(knowns)
    ends = np.cumsum([0, *(head + root.shape[1] * flavour.padded(root.shape[1] - knowns) for root in roots.values())])
    if ends[-1] > _MOST_CONE_ENTRIES:
        raise InputError(
            f"the design's cones would take {ends[-1] * 8e-9:.1f} GB. Design again with fewer limits or a shorter "
            'horizon, with promise = "loop", or with tightening = "nominal".'
        )
    packed = np.zeros(ends[-1])
    for start, end, root in zip(ends[:-1], ends[1:], roots.values(), strict=True):
        cone = root.T @ root
        packed[start : start + head].reshape(knowns, flavour.padded(knowns))[:, :knowns] = cone[:knowns, :knowns]
        packed[start + head : end].reshape(len(cone), -1)[:, : len(cone) - knowns] = cone[:, knowns:]
    starts = dict(zip(roots, ends.tolist(), strict=False))
    return packed, [starts.get(id(root), -1) for root in program.roots]


def _norm(matrix: Matrix) -> float:
    """A close upper bound on the largest singular value, for less work than that takes."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    size = np.trace(gram)
    if not size > 0:
        return 0.0
    return float(np.sqrt(size * np.linalg.norm(np.linalg.matrix_power(gram / size, 4)) ** 0.25))
