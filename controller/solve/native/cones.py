"""Chance rows as the QP sees them: a tangent plane each, and curvature for those with a multiplier."""

import math

from controller.compiled.lanes import add, assign, combine, dot, kernel
from controller.solve.native.workspace import Workspace

SMALLEST_ROOT = 1e-9  # rounds off the tip of a cone, where it has no tangent
MOST_BEND = 1.0 - 1e-9  # keeps the curvature positive despite rounding


@kernel
def load_instance(w: Workspace) -> None:
    """Work out what the knowns contribute to each row. A row keeps its old normal until it comes near its limit."""
    pair = 0
    for i in range(w.knowns):
        for j in range(i + 1):
            w.pairs[pair] = w.known[i] * w.known[j]
            pair += 1
    combine(w.free_square, w.pairs, w.known_cones, 0, pair, w.chances)
    combine(w.free_room, w.known, w.known_slopes, 0, w.knowns, w.chances)
    for row in range(w.chances):
        w.free_square[row] = max(w.free_square[row] + w.floor[row], 0.0)
        w.free_room[row] = w.room[row] - w.free_room[row]
        w.bounds[row] = w.free_room[row] - math.sqrt(w.free_square[row])
        w.root[row] = 0.0
    for i in range(w.hard_rows):
        w.bounds[w.chances + i] = w.hard_bounds[i]


@kernel
def linearise(w: Workspace, moved: float) -> None:
    """Lay a tangent at the plan, which has ``moved`` since the last call, on each cone that may not be slack."""
    combine(w.values, w.plan, w.columns, 0, w.size, w.chances)
    distance = math.sqrt(dot(w.plan, w.plan, w.size))
    for row in range(w.chances):
        if w.steepness[row] == 0.0:
            continue
        # How far the true row can lie above its plane: to second order from a tangent, to first order otherwise.
        if w.root[row] > 0.0:
            w.drift[row] += moved
            gap = (w.steepness[row] * w.drift[row]) ** 2 / (2.0 * w.root[row])
        else:
            gap = 2.0 * w.steepness[row] * distance
        if w.multipliers[row] > 0.0 or w.side[row] == 0.0 or w.values[row] + gap > w.bounds[row]:
            _lay_tangent(w, row)


@kernel
def add_up_curvature(w: Workspace) -> None:
    """The Hessian of the Lagrangian. A root ``r`` with gradient ``lean`` curves by ``(cone - lean lean') / r``."""
    for i in range(w.size):
        assign(w.curvature[i], 1.0, w.hessian[i], w.size)
    for row in range(w.chances):
        if w.multipliers[row] > 0.0 and w.root[row] > 0.0:
            weight, reach, lean = w.multipliers[row] / w.root[row], w.reach[row], w.leans[row]
            for i in range(reach):
                add(w.curvature[i], weight, w.cones[row][i], reach)
                add(w.curvature[i], -weight * w.bend[row] * lean[i], lean, reach)
            w.state.work += 2 * reach**2


@kernel
def _lay_tangent(w: Workspace, row: int) -> None:
    reach, lean, normal = w.reach[row], w.leans[row], w.normals[row]
    free_lean = w.free_leans[row]
    if w.root[row] == 0.0:
        combine(free_lean, w.known, w.couplings[row], 0, w.knowns, reach)
    combine(lean, w.plan, w.cones[row], 0, reach, reach)
    add(lean, 1.0, free_lean, reach)
    from_knowns = w.free_square[row] + dot(free_lean, w.plan, reach)
    from_plan = dot(lean, w.plan, reach)
    along = dot(w.slopes[row], w.plan, reach)
    root = math.sqrt(max(from_knowns + from_plan, 0.0) + SMALLEST_ROOT**2)
    inverse = 1.0 / root
    assign(lean, inverse, lean, reach)
    assign(normal, 1.0, w.slopes[row], reach)
    add(normal, 1.0, lean, reach)
    columns = w.columns
    for i in range(reach):
        columns[i][row] = normal[i]
    bound = w.free_room[row] - root + from_plan * inverse
    # Newton's curvature vanishes along the cone's ray, which sends a step far past a sharp tip. So it is trusted
    # only as far as the last tangent foretold this value; with no trust it is that of a parabola above the root.
    surprise = (along + root - w.free_room[row]) - (w.values[row] - w.bounds[row])
    w.bend[row] = min(max(1.0 - surprise * inverse, 0.0), MOST_BEND) if w.root[row] > 0.0 else MOST_BEND
    w.bounds[row], w.root[row], w.drift[row] = bound, root, 0.0
    w.state.work += reach * (reach + w.knowns)
