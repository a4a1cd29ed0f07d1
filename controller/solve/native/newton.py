"""The outer loop: Newton steps until the plan stands still, in slices of work between which the caller may give up.

The softened problem is solved first, as it always has an answer. If that answer needs slack, the penalty is raised
until a plan without slack appears or the multipliers prove that there is none.
"""

import math

from controller.compiled.lanes import add, assign, dot, kernel
from controller.solve.native.active_set import enforce, pull_of_rows, rebuild, settle, worst_row
from controller.solve.native.cones import add_up_curvature, linearise, load_instance
from controller.solve.native.workspace import FAILED, OPTIMAL, RUNNING, SOFTENED, Workspace

SLICE = 300_000  # multiplications; some tens of microseconds
ITERATIONS = 100
STILL = 1e-4  # a Newton step shorter than this is the last
# The factorisation is kept from step to step, unless one is longer than FAR or than SLOW times the last.
FAR, SLOW = 0.3, 0.2
RAISE = 100.0
STAGES = 3
SLACK = 1e-8  # less than this is none


@kernel
def advance(w: Workspace, begin: bool) -> int:
    """Work for one slice, on a new instance if ``begin``."""
    state = w.state
    state.work = 0
    if begin:
        if not math.isfinite(dot(w.instance, w.instance, w.entries)):
            return FAILED
        load_instance(w)
        _shift(w)
        state.stage = 0
        _begin_stage(w, w.penalty[0])
    while state.work < SLICE:
        if not state.enforcing:
            _begin_step(w)
        row = worst_row(w)
        if row >= 0 and state.pivots < 10 * w.rows:
            enforce(w, row)
            state.pivots += 1
            continue
        verdict = _end_step(w, row < 0)
        if verdict != RUNNING:
            return verdict
    return RUNNING


@kernel
def _shift(w: Workspace) -> None:
    """The last answer, one step on, is the guess for this one."""
    for i in range(w.size - w.stride):
        w.plan[i] = w.plan[i + w.stride]
    for row in range(w.rows):
        w.multipliers[row], w.side[row] = w.multipliers[w.later[row]], w.side[w.later[row]]


@kernel
def _begin_stage(w: Workspace, cap: float) -> None:
    state = w.state
    for row in range(w.chances):
        w.multipliers[row] = cap if w.side[row] < 0.0 else min(w.multipliers[row], cap)
    state.cap, state.iteration, state.enforcing = cap, 0, False
    state.stale = True


@kernel
def _begin_step(w: Workspace) -> None:
    state = w.state
    linearise(w, state.step)
    assign(w.point, 1.0, w.plan, w.size)
    if state.stale:
        add_up_curvature(w)
        rebuild(w)
        state.stale = False
    settle(w)
    state.enforcing, state.pivots = True, 0


@kernel
def _end_step(w: Workspace, solved: bool) -> int:
    state = w.state
    assign(w.spare, 1.0, w.plan, w.size)
    add(w.spare, -1.0, w.point, w.size)
    last, step = state.step, math.sqrt(dot(w.spare, w.spare, w.size))
    state.step, state.enforcing = step, False
    state.iteration += 1
    if solved and step < STILL and state.iteration > 1:
        return _end_stage(w)
    if not math.isfinite(step) or state.iteration == ITERATIONS:
        return FAILED if state.stage == 0 else _keep_softened(w)
    if step > FAR or not solved or (state.iteration > 1 and step > SLOW * last):
        state.stale = True
    return RUNNING


@kernel
def _end_stage(w: Workspace) -> int:
    state = w.state
    slack = 0.0
    for row in range(w.chances):
        if w.side[row] < 0.0:
            slack = max(slack, w.values[row] - w.bounds[row])
    if slack < SLACK:
        return OPTIMAL
    if state.stage == 0:
        assign(w.softened_plan, 1.0, w.plan, w.size)
        assign(w.softened_multipliers, 1.0, w.multipliers, w.rows)
    if state.stage == STAGES or _is_proved_infeasible(w):
        return SOFTENED if state.stage == 0 else _keep_softened(w)
    state.stage += 1
    _begin_stage(w, state.cap * RAISE)
    return RUNNING


@kernel
def _is_proved_infeasible(w: Workspace) -> bool:
    """Farkas: the rows, weighted by their multipliers, add up to one that no plan within the box meets."""
    assign(w.direction, 0.0, w.plan, w.size)
    pull_of_rows(w)
    least = 0.0
    for row in range(w.rows):
        least += w.multipliers[row] * (w.values[row] - w.bounds[row])
    for i in range(w.size):
        if w.direction[i] != 0.0:
            least += w.direction[i] * ((w.lower[i] if w.direction[i] > 0.0 else w.upper[i]) - w.plan[i])
    return least > 0.0


@kernel
def _keep_softened(w: Workspace) -> int:
    assign(w.plan, 1.0, w.softened_plan, w.size)
    assign(w.multipliers, 1.0, w.softened_multipliers, w.rows)
    for row in range(w.chances):
        w.side[row] = -1.0 if w.multipliers[row] >= w.penalty[0] else 1.0
    return SOFTENED
