"""The factorisation: a basis of conjugate directions, one a row of ``w.basis``.

With ``B`` the curvature and ``held`` rows in the working set, direction ``i < held`` changes working row ``i`` by
one and no other working row. The remaining directions change no working row. They are orthonormal in ``B``, and
orthogonal in ``B`` to the first kind. A row joins or leaves by one rank-one update with no triangular solve, and the
condition number of the working rows is not squared.
"""

import math

from controller.compiled.lanes import add, assign, combine, dot, kernel
from controller.solve.native.workspace import Workspace


@kernel
def start_basis(w: Workspace) -> None:
    """The basis of an empty working set, by Gram-Schmidt on the unit vectors."""
    for p in range(w.size):
        row = w.curvature[p]
        square = row[p]
        for i in range(p):
            overlap = dot(w.basis[i], row, p)
            w.coordinates[i] = overlap
            square -= overlap * overlap
        scale = 1.0 / math.sqrt(max(square, 1e-15 * row[p]))
        combine(w.basis[p], w.coordinates, w.basis, 0, p, w.size)
        assign(w.basis[p], -scale, w.basis[p], p)
        w.basis[p][p] = scale
    w.state.held = 0
    w.state.work += w.size**3 // 2


@kernel
def resolve_row(w: Workspace, row: int) -> float:
    """Express a row in the basis, and return how much it yields to a unit force along its normal.

    That force takes ``w.direction`` off the plan and ``w.coordinates[i]`` off the multiplier of working row ``i``.
    """
    normal, reach, held = w.normals[row], w.reach[row], w.state.held
    for i in range(held):
        w.coordinates[i] = dot(w.basis[i], normal, reach)
    give = 0.0
    for i in range(held, w.size):
        coordinate = dot(w.basis[i], normal, reach)
        w.coordinates[i] = coordinate
        give += coordinate * coordinate
    combine(w.direction, w.coordinates, w.basis, held, w.size, w.size)
    w.state.work += 3 * w.size**2
    return give


@kernel
def is_independent(w: Workspace, row: int, give: float, condition: float) -> bool:
    """Whether the row just resolved can join the working set without its condition number passing ``condition``."""
    return dot(w.direction, w.direction, w.size) * w.norm[row] ** 2 < (condition * give) ** 2


@kernel
def hold_row(w: Workspace, row: int, give: float) -> None:
    """Add the row just resolved to the working set."""
    held = w.state.held
    inverse = 1.0 / give
    for i in range(held):
        add(w.basis[i], -w.coordinates[i] * inverse, w.direction, w.size)
    # A Householder reflection leaves the row with a part in only the first free direction, which it takes over.
    length = math.copysign(math.sqrt(give), w.coordinates[held])
    mirror = w.basis[held]
    assign(mirror, length, mirror, w.size)
    add(mirror, 1.0, w.direction, w.size)
    scale = -1.0 / (give + length * w.coordinates[held])
    for i in range(held + 1, w.size):
        add(w.basis[i], scale * w.coordinates[i], mirror, w.size)
    assign(mirror, inverse, w.direction, w.size)
    w.working[held] = row
    w.side[row] = 0.0
    w.state.held = held + 1


@kernel
def release_slot(w: Workspace, slot: int, force: float) -> None:
    """Take a row out of the working set, adding ``force`` to its multiplier: the plan and ``w.targets`` follow."""
    last = w.state.held - 1
    freed = w.basis[slot]
    w.basis[slot], w.basis[last] = w.basis[last], freed
    w.working[slot], w.targets[slot] = w.working[last], w.targets[last]
    combine(w.spare, freed, w.curvature, 0, w.size, w.size)
    inverse = 1.0 / dot(freed, w.spare, w.size)
    for i in range(last):
        overlap = dot(w.basis[i], w.spare, w.size) * inverse
        add(w.basis[i], -overlap, freed, w.size)
        w.targets[i] += force * overlap
    add(w.plan, -force * inverse, freed, w.size)
    assign(freed, math.sqrt(inverse), freed, w.size)
    w.state.held = last
    w.state.work += 3 * w.size**2
