"""The QP of one Newton step, by a dual active-set method in the manner of Goldfarb and Idnani.

A slack that costs ``cap`` a unit is the same as a multiplier that may not exceed ``cap``. So slacks need no
variables: a chance row has no multiplier, or is in the working set, or has its multiplier at the cap.
"""

import math

from controller.compiled.lanes import add, combine, dot, furthest, kernel
from controller.solve.native.basis import hold_row, is_independent, release_slot, resolve_row, start_basis
from controller.solve.native.workspace import Workspace

VIOLATION = 1e-9  # as a distance in u
GUESS_CONDITION = 1e7  # a warm start is only a guess, and not worth a working set that is close to singular
CONDITION = 1e11


@kernel
def rebuild(w: Workspace) -> None:
    """Factorise afresh, with each row whose multiplier is between its bounds in the working set."""
    start_basis(w)
    for row in range(w.rows - 1, -1, -1):  # where rows depend on each other, the hard ones stay
        if 0.0 < w.multipliers[row] < _cap(w, row):
            give = resolve_row(w, row)
            if is_independent(w, row, give, GUESS_CONDITION):
                hold_row(w, row, give)
                continue
            w.multipliers[row] = 0.0
        w.side[row] = (1.0 if w.multipliers[row] <= 0.0 else -1.0) / w.norm[row]


@kernel
def settle(w: Workspace) -> None:
    """Go to the optimum on the working set, letting go of rows until every multiplier is within its bounds."""
    _step_on_working_set(w)
    while True:
        for i in range(w.state.held):
            w.coordinates[i] = w.multipliers[w.working[i]] - w.targets[i]
        _, slot, bound = _move_multipliers(w, 1.0, 1.0)
        if slot < 0:
            return
        _release(w, slot, bound, bound - w.targets[slot])


@kernel
def worst_row(w: Workspace) -> int:
    """The row that is furthest from where its multiplier says it should be, or -1 if the QP is solved."""
    combine(w.values, w.plan, w.columns, 0, w.size, w.rows)
    w.state.work += w.size * w.rows
    return furthest(w.values, w.bounds, w.side, VIOLATION, w.rows)


@kernel
def enforce(w: Workspace, row: int) -> None:
    """Move a row's multiplier off its bound until the row is tight or the multiplier reaches its other bound."""
    sign = math.copysign(1.0, w.side[row])
    while True:
        give = resolve_row(w, row)
        excess = sign * (dot(w.normals[row], w.plan, w.reach[row]) - w.bounds[row])
        to_tight = max(excess, 0.0) / give if is_independent(w, row, give, CONDITION) else math.inf
        to_bound = _cap(w, row) - w.multipliers[row] if sign > 0.0 else w.multipliers[row]
        force, slot, bound = _move_multipliers(w, sign, min(to_tight, to_bound))
        if force == math.inf:  # hard rows leave some plan, so this one is violated by rounding alone
            w.side[row] = w.multipliers[row] = 0.0
            w.state.stale = True
            return
        add(w.plan, -sign * force, w.direction, w.size)
        w.multipliers[row] += sign * force
        if slot >= 0:
            _release(w, slot, bound, 0.0)
        elif to_tight < to_bound:
            hold_row(w, row, give)
            return
        else:
            w.multipliers[row] = _cap(w, row) if sign > 0.0 else 0.0
            w.side[row] = -w.side[row]
            return


@kernel
def pull_of_rows(w: Workspace) -> None:
    """Add ``multipliers @ normals`` to ``w.direction``."""
    for row in range(w.rows):
        if w.multipliers[row] != 0.0:
            add(w.direction, w.multipliers[row], w.normals[row], w.reach[row])


@kernel
def _cap(w: Workspace, row: int) -> float:
    return w.state.cap if row < w.chances else math.inf


@kernel
def _step_on_working_set(w: Workspace) -> None:
    """Move the plan to where the working rows are tight and the rest is optimal; ``w.targets`` are the multipliers.

    It starts from the true residuals, so repeating it removes the error of a basis that is out of date.
    """
    held, residual = w.state.held, w.direction
    combine(residual, w.plan, w.hessian, 0, w.size, w.size)
    for i in range(w.size):
        residual[i] += w.gradient[i]
    pull_of_rows(w)
    for i in range(held):
        row = w.working[i]
        w.coordinates[i] = w.bounds[row] - dot(w.normals[row], w.plan, w.reach[row])
    for i in range(held, w.size):
        w.coordinates[i] = -dot(w.basis[i], residual, w.size)
    combine(w.spare, w.coordinates, w.basis, 0, w.size, w.size)
    add(w.plan, 1.0, w.spare, w.size)
    combine(w.coordinates, w.spare, w.curvature, 0, w.size, w.size)
    add(residual, 1.0, w.coordinates, w.size)
    for i in range(held):
        w.targets[i] = w.multipliers[w.working[i]] - dot(w.basis[i], residual, w.size)
    w.state.work += 5 * w.size**2


@kernel
def _move_multipliers(w: Workspace, sign: float, length: float) -> tuple[float, int, float]:
    """Take up to ``sign * length * w.coordinates`` off the working multipliers, until one meets a bound.

    Returns the length gone, and that multiplier's slot (-1 for none) and bound.
    """
    slot, bound = -1, 0.0
    for i in range(w.state.held):
        row, rate = w.working[i], sign * w.coordinates[i]
        limit = 0.0 if rate > 0.0 else _cap(w, row)
        distance = abs(w.multipliers[row] - limit)
        if distance < length * abs(rate):
            length, slot, bound = distance / abs(rate), i, limit
    if length < math.inf:
        for i in range(w.state.held):
            row = w.working[i]
            w.multipliers[row] = min(max(w.multipliers[row] - sign * length * w.coordinates[i], 0.0), _cap(w, row))
    return length, slot, bound


@kernel
def _release(w: Workspace, slot: int, bound: float, force: float) -> None:
    row = w.working[slot]
    w.multipliers[row] = bound
    w.side[row] = (1.0 if bound == 0.0 else -1.0) / w.norm[row]
    release_slot(w, slot, force)
