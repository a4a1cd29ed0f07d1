"""All the memory that a solve touches, allocated once.

Rows are the chance rows, then the hard rows, then the box; each is one-sided: ``normal @ u <= bound``.
"""

from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.compiled.memory import padded, padded_copy
from controller.solve.program import Instance, Program

RUNNING, OPTIMAL, SOFTENED, FAILED = range(4)

STATE = np.dtype(
    [
        ("stage", np.int64),  # how often the penalty has been raised to look for a plan without slack
        ("iteration", np.int64),  # Newton steps in this stage
        ("pivots", np.int64),  # changes of the working set in this Newton step
        ("enforcing", np.int64),  # whether a Newton step's QP is under way
        ("work", np.int64),  # multiplications in this slice, roughly
        ("held", np.int64),  # rows in the working set
        ("stale", np.int64),  # whether the basis must be built afresh
        ("cap", np.float64),  # the largest multiplier of a chance row: the penalty on its slack
        ("step", np.float64),  # length of the last Newton step
    ]
)


class Workspace(NamedTuple):
    size: int  # len(u)
    knowns: int
    chances: int
    rows: int
    stride: int
    state: np.record

    # The program
    hessian: Matrix
    lower: Vector
    upper: Vector
    reach: Indices  # by row: how many entries of u it involves
    later: Indices  # by row: the same limit one step later, or else the row itself
    norm: Vector  # by row: a length of its normal, by which violations are compared
    slopes: Matrix  # by chance row: the slope along u
    known_slopes: Matrix  # (knowns, chances)
    cones: list[Matrix]  # by chance row, the cone's blocks: u with u,
    couplings: list[Matrix]  # known with u,
    known_cones: Matrix  # and (pairs of knowns, chances)
    steepness: Vector  # by chance row: the most that its root changes when u moves by 1

    # The instance
    instance: Vector  # all of it, and
    entries: int  # its length
    gradient: Vector
    known: Vector
    room: Vector
    hard_bounds: Vector
    floor: Vector
    penalty: Vector
    hard_rows: int
    free_room: Vector  # the room that the knowns leave
    free_square: Vector  # the root's square at u = 0
    free_leans: Matrix  # and half that square's gradient there, for the rows that have been linearised

    # The linearisation
    point: Vector  # where the Newton step began
    normals: Matrix
    columns: Matrix  # the transpose of the normals, to evaluate all rows at once
    bounds: Vector
    root: Vector  # by chance row: its root where it was last linearised; 0 if not yet in this solve
    drift: Vector  # and how far u has moved since, at most
    bend: Vector  # and how much of its exact curvature to trust, from 0 to 1
    leans: Matrix  # and the root's gradient
    curvature: Matrix  # the Hessian of the Lagrangian, B

    # The iterate, which is the next solve's warm start
    plan: Vector
    multipliers: Vector
    side: Vector  # by row: 1 / norm with no multiplier, -1 / norm at the cap, 0 in the working set
    working: Indices
    basis: Matrix  # see the module of that name
    softened_plan: Vector
    softened_multipliers: Vector

    # Scratch
    values: Vector  # by row
    pairs: Vector
    coordinates: Vector
    direction: Vector
    targets: Vector
    spare: Vector


def make_workspace(program: Program, instance: Instance) -> Workspace:
    """A workspace for ``program`` whose kernels read each step's data from ``instance``."""
    size, knowns, chances = program.size, program.knowns, len(program.chances)
    slopes = np.zeros((chances, knowns + size))
    for j, row in enumerate(program.chances):
        slopes[j, : len(row.slope)] = row.slope
    box, box_bounds = np.vstack([np.eye(size), -np.eye(size)]), np.concatenate([program.upper, -program.lower])
    finite = np.isfinite(box_bounds)
    normals = np.vstack([slopes[:, knowns:], program.hard, box[finite]])
    rows = len(normals)
    reach = size - np.argmax(normals[:, ::-1] != 0, axis=1)
    reach[:chances] = [len(row.slope) - knowns for row in program.chances]
    cones = [padded_copy(row.cone[knowns:, knowns:]) for row in program.chances]
    steepness = np.sqrt([np.abs(cone).sum(axis=1).max(initial=0.0) for cone in cones])
    first, second = np.tril_indices(knowns)
    known_cones = np.reshape([row.cone[first, second] for row in program.chances], (chances, len(first)))

    by_input = ("point", "plan", "softened_plan", "coordinates", "direction", "targets", "spare")
    by_row = (
        "root",
        "drift",
        "bend",
        "free_room",
        "free_square",
        "multipliers",
        "softened_multipliers",
        "side",
        "values",
    )
    blank: dict[str, Any] = {name: padded(size) for name in by_input} | {name: padded(rows) for name in by_row}
    blank["side"][:] = 1.0
    return Workspace(
        size=size,
        knowns=knowns,
        chances=chances,
        rows=rows,
        stride=program.stride,
        state=np.zeros(1, STATE).view(np.recarray)[0],
        hessian=padded_copy(program.hessian),
        lower=padded_copy(program.lower),
        upper=padded_copy(program.upper),
        reach=reach.astype(np.int64),
        later=_later_rows(program, normals),
        norm=_norms(program.hessian, normals, steepness),
        slopes=padded_copy(slopes[:, knowns:]),
        known_slopes=padded_copy(slopes[:, :knowns].T),
        cones=cones,
        couplings=[padded_copy(row.cone[:knowns, knowns:]) for row in program.chances],
        known_cones=padded_copy((known_cones * np.where(first == second, 1.0, 2.0)).T),
        steepness=steepness,
        instance=instance.values,
        entries=len(instance.values),
        gradient=instance.gradient,
        known=instance.known,
        room=instance.room,
        hard_bounds=instance.bounds,
        floor=instance.floor,
        penalty=instance.penalty,
        hard_rows=len(program.hard),
        normals=padded_copy(normals),
        columns=padded_copy(normals.T),
        bounds=padded_copy(np.concatenate([np.zeros(chances + len(program.hard)), box_bounds[finite]])),
        free_leans=padded(chances, size),
        leans=padded(chances, size),
        curvature=padded(size, size),
        working=np.zeros(size, dtype=np.int64),
        basis=padded(size, size),
        pairs=padded(len(first)),
        **blank,
    )


def changing_memory(workspace: Workspace) -> list[Any]:
    """The memory of every array that a solve writes to, with its padding."""
    fields: Any = workspace[Workspace._fields.index("free_room") :]
    return [field if field.base is None else field.base for field in fields]


def _later_rows(program: Program, normals: Matrix) -> Indices:
    later, stride, chances = np.arange(len(normals), dtype=np.int64), program.stride, len(program.chances)
    later[: max(chances - 1, 0)] += np.diff([len(row.slope) for row in program.chances]) == stride
    places = {(normals[row] + 0.0).tobytes(): row for row in range(chances, len(normals))}  # adding 0 turns -0 into 0
    for row in range(chances, len(normals)):
        if not normals[row, program.size - stride :].any():
            later[row] = max(places.get((np.roll(normals[row], stride) + 0.0).tobytes(), row), row)
    return later


def _norms(hessian: Matrix, normals: Matrix, steepness: Vector) -> Vector:
    """Lengths in the metric of the inverse Hessian, scaled to be about the Euclidean ones, and never zero."""
    inverse = np.linalg.inv(hessian)
    norms = np.sqrt(np.abs(((normals @ inverse) * normals).sum(axis=1)) * len(inverse) / np.trace(inverse))
    norms[: len(steepness)] += steepness
    return np.maximum(norms, 1e-6)
