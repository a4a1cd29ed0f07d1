"""The most work that one step of an exported controller can do.

Work is counted in operations: a multiply-add with its loads, or as much of anything else. The solves count their own,
and stop at their budgets. This module counts the rest from the loops of controller/core/c, with an unsettled filter and
every preview in use. Its constants are each loop's scalar code, as measured on the emulated Cortex-M4F.
`python -m scripts.studies exported --bound` and tests/export hold the sum against that processor.
"""

from math import ceil

import numpy as np

from controller.core.memory import Block

_MAP = 22  # operations of a search in a signal's map
_TRIED_LEVELS, _LONGEST_FORESIGHT = 4, 4000  # as in plan/foresight.c


def step_operations(tables: Block) -> int:
    """Return the most operations of a step with no missed period, by the budgets that are in the tables."""
    n, budgets = tables["n"].c, tables.c
    small = [("target", tables["target"].c.steady), ("projection", n.facets)]
    solves = _solve(tables["plan_program"], budgets.budget, budgets.preview_work)
    solves += sum(_solve(tables[f"{name}_program"], budgets.small_budget) for name, is_used in small if is_used)
    return ceil(solves + sum(fixed_operations(tables, 0).values()))


def preview_work(tables: Block, preview: int) -> int:
    """Return the most operations that previews of so many entries add to a step."""
    return ceil(sum(fixed_operations(tables, preview).values()) - sum(fixed_operations(tables, 0).values()))


def optional_work(tables: Block) -> int:
    """Return the work that an ordinary step may take off the plan's budget: previews, blends and the yielding side."""
    n = tables["n"].c
    blend = n.blend_work + n.blend_work // 8 + 300 * n.parts  # as in schedule/blend.c
    return int(tables.c.preview_work + blend * (1 + (n.weightings > 1)) + n.rows * (n.variables + 12))


def small_budget(tables: Block) -> int:
    """Return the work that a step sets aside for its target, and again for its projections.

    It pays for a pivot for each input and a few more, in the target or in each of two projections.
    """
    target, projection = (tables[f"{name}_program"].c for name in ("target", "projection"))
    return max(
        (p.size + 3) * (350 + 50 * p.rows + 10 * p.size**2) * count for p, count in ((target, 1), (projection, 2))
    )


def fixed_operations(tables: Block, preview: int) -> dict[str, float]:
    """Return the operations of each part of a step, but for its solves. A ``preview`` of 0 entries is none."""
    return {
        "filter": _filter(tables),
        "checks": _checks(tables),
        "target": _target(tables),
        "gradient": _gradient(tables, preview),
        "rows": _rows(tables, preview),
        "command": _command(tables),
        "levels": _levels(tables, preview),
        "schedule": _schedule(tables, preview),
    }


def _solve(program: Block, budget: int, taken: int = 0) -> float:
    """Return the most work of a solve, and of what may be ``taken`` off its budget.

    Its start is never cut, and after that a few looks at each row are not.
    """
    p = program.c
    start = 16 * p.rows + 8 * p.size + 3 * p.n_theta + 150
    return float(max(budget, taken + start) + min(budget, 8 * p.rows + 8 * p.size + 2 * p.n_theta**2 + 150))


def _vector(length: float) -> float:
    return 2 + 1.5 * length


def _product(rows: float, columns: float) -> float:
    """Return the operations of a product of a matrix and a vector, which takes four rows at a time."""
    return 10 + 2 * (rows + columns) + 0.8 * rows * columns


def _filter(tables: Block) -> float:
    """Count the update, three widenings or a start, the late readings that need no budget, and the advance."""
    n, sampling = tables["n"].c, tables["sampling"]
    m, carried, outputs = n.estimates, n.carried, n.outputs
    update = outputs * (4 * _product(m, m) + (m + 7) * _vector(m) + 120 + n.sides * (6 + 1.3 * outputs)) + 5 * n.trends
    widening = (3 * carried + outputs) * carried * (9 + carried) + outputs**2 * _vector(m)
    late = int(np.sum(sampling["age"] + sampling["interval"] + 1)) * (m + 4) * (carried + 4 * outputs + 4)
    triangular = m * (_vector(carried / 2) + 6) + _product(carried / 2, carried) + _vector(carried)
    advance = (m + carried + 1) * _product(m, carried) + carried * (triangular + 15) + 2 * _vector(m * m)
    return update + widening + late + advance + 40 * outputs + 150


def _checks(tables: Block) -> float:
    """Count the checks of sensors and read-backs, the margins, the health and the forecasts."""
    n = tables["n"].c
    drives, outputs, carried = n.inputs + n.disturbances, n.outputs, n.carried
    readback = 90 + _product(n.inputs + n.estimates, carried) + (4 + 3 * outputs) * _vector(carried) + 20 * outputs
    responses = 2 * _product(n.order + drives, carried) + outputs * (220 + 2 * _vector(n.order) + 6 * n.sides)
    width = 1 + n.estimates + drives
    health = _product(width, width) + 2 * _product(n.order + outputs, n.order + outputs) + 4 * width + 90 * outputs
    margins = n.sides * (20 + 3 * outputs) + 40 * n.limits
    signals = 70 * (outputs + n.disturbances) + 100 * n.inputs + 12 * n.parameters + 25 * (n.sides + outputs)
    return n.inputs * readback + responses + health + margins + signals + 45 * n.disturbances * n.horizon + 350


def _target(tables: Block) -> float:
    """Count the back-off, the target but for its solve, the pivot and theta."""
    n = tables["n"].c
    m, inputs, outputs = n.estimates, n.inputs, n.outputs
    backoff = (n.groups + m * bool(n.traces)) * (_product(m, m) + _vector(m) + 20) + 1.3 * n.traces * m * m
    forecasts = 2.5 * n.limits * n.disturbances * n.horizon
    target = _product(m + 2 * n.disturbances + 5 * inputs + 3 * outputs, n.targets) + 6 * _product(0, n.targets)
    signals = n.sides * (35 + 3 * outputs + inputs) + outputs * (130 + 3 * _vector(m)) + (inputs + n.facets) * 90
    theta = _product(m + n.trends + n.disturbances + inputs + n.ripples + n.targets, n.n_theta) + 10 * n.n_theta
    error = _product(n.errors + outputs + n.disturbances + n.sampled * n.carried, n.errors) + 7 * n.errors
    return backoff + forecasts + target + signals + theta + error + 160


def _signals(tables: Block, count: int, entry: float, with_theta: bool) -> float:
    """Count a product between the plan and so many signals, as plan/signals.c does it."""
    n = tables["n"].c
    if not n.pushes:
        return _product(n.variables + n.n_theta * with_theta, count * n.horizon)
    lengths = (n.horizon - tables["law"]["block_starts"][:-1].astype(int)).clip(0)
    pushes = n.inputs * np.sum(count * (entry * lengths + 7) + 16)
    forecasts = n.disturbances * n.horizon * (count * (entry * (n.horizon + 1) / 2 + 7) + 10)
    return float(pushes + with_theta * (forecasts + _product(n.mapped, count * n.horizon)))


def _gradient(tables: Block, preview: int) -> float:
    n, law, priced = tables["n"].c, tables["law"], tables["target"].c.priced
    total = _product(n.gradient_thetas, n.variables) + 10 * n.inputs
    if not preview and not priced:
        return total
    is_far, own_sides = preview > n.horizon + 1, np.count_nonzero(tables["sensors"]["own_sides"] >= 0, axis=0)
    total += (min(preview, n.horizon) + 2 + n.leads * is_far) * (law["output_weight"] > 0) @ (30 + 20 * own_sides)
    total += n.outputs * (6 * n.horizon + 4 * n.leads) + _signals(tables, n.outputs, 1, False)
    if is_far:
        total += _product(n.far_states, n.outputs * n.leads + n.variables)
    own_pulls = law["pulls"][:: n.inputs + n.outputs + 1][: n.inputs, 0] if n.pushes else 1.0
    if priced or np.any(law["pull_weight"][: n.inputs] * own_pulls):
        total += (25 + 10 * priced) * n.inputs * n.horizon + _signals(tables, n.inputs, 1, False)
    return float(total)


def _previewed_steps(tables: Block, preview: int) -> int:
    """Return the entries of the limits' previews that all the chance rows read."""
    first, last = tables["law"]["row_steps"].astype(int)
    return int((np.minimum(last + 1, preview) - first).clip(0).sum())


def _rows(tables: Block, preview: int) -> float:
    """Count the inputs' bounds, and the right-hand sides of the chance rows and the linear rows."""
    n = tables["n"].c
    means = n.own_sides * (_product(n.n_theta, n.side_rows) + _product(n.error_states, n.side_rows))
    chances = means + 24 * n.rows + 15 * _previewed_steps(tables, preview) + 60 * n.sides
    linear = _product(n.n_theta, n.linear_rows) + 18 * n.linear_rows + 30 * (2 * n.inputs + n.facets)
    return chances + linear + (30 * n.inputs + 14 * n.levels) * n.horizon


def _command(tables: Block) -> float:
    """Count the fallback, the plan in the user's units, its projection but for the solves, and its description."""
    n = tables["n"].c
    planned, steady = n.inputs * n.horizon, tables["target"].c.steady
    fallback = 4 * n.inputs * (12 * n.inputs + 2 * n.n_theta + 40) + 5 * n.variables
    if not steady:
        fallback += 2 * n.sides * (2 * _vector(n.variables) + 2 * _product(n.targets, n.variables) + 30)
    polytope = (n.horizon + 3) * (n.facets * (16 + 10 * n.inputs) + 25 * n.inputs) * bool(n.facets)
    predicted = _signals(tables, n.outputs, 1.3, True) + 3 * n.outputs * n.horizon if n.switched or not steady else 0
    described = 3 * n.rows + 20 * (n.inputs + n.outputs)
    return fallback + _signals(tables, n.inputs, 1.3, True) + 29 * planned + polytope + predicted + described + 150


def _levels(tables: Block, preview: int) -> float:
    """Count the rounding to levels, the trial of levels against the limits, and the prediction under them."""
    n, switching = tables["n"].c, tables["switching"]
    if not n.switched:
        return 0.0
    drives, levels = n.inputs + n.disturbances, np.diff(tables["inputs"]["first_level"]).astype(int)
    step = _product(n.estimates + drives, n.carried) + (n.outputs + 1) * _vector(n.carried) + 14 * drives + 15
    min_on, min_off = (switching[name].astype(int).clip(max=_LONGEST_FORESIGHT) for name in ("min_on", "min_off"))
    choosing = 50 + 8 * levels  # by allowed_level, which looks through a preview only where the input would switch
    tried, relief = np.minimum(levels, _TRIED_LEVELS), switching["relief"]
    held = np.sum(relief > 0, axis=0) * min_off + np.sum(relief < 0, axis=0) * min_on * (tried - 1).clip(0)
    trials = tried * np.count_nonzero(relief, axis=0)
    foresight = (held + trials * switching["turning"]) @ (step + choosing + 25) + 100 * trials.sum()
    rounding = (
        n.horizon * (levels > 0) @ (2 * choosing + 80 + 10 * levels + 4 * np.maximum(min_on, min_off).clip(max=preview))
    )
    return float(foresight + rounding + (n.horizon + 2) * step + n.switched * (200 + 60 * n.sides))


def _schedule(tables: Block, preview: int) -> float:
    """Count one blend of a nonlinear design's tables, and the searches in its maps."""
    n, maps, steady = tables["n"].c, tables["maps"], tables["target"].c.steady
    of_inputs, of_signals = (np.count_nonzero(maps[name] >= 0) for name in ("of_input", "of_signal"))
    searches = of_inputs * (2 * n.horizon + 4 * n.linear_rows / n.inputs + 25) + of_signals * (
        n.horizon * (not steady) + 3 * min(preview, n.horizon) + 24
    )
    searches += bool(of_signals) * (_previewed_steps(tables, preview) + 3 * n.leads * (preview > n.horizon + 1))
    rows = int(tables["schedule"]["parts"][:, 1].sum())
    blend = 1.15 * n.blend_work - 0.5 * n.blend_entries + 60 * n.parts + 20 * rows + 2 * tables["schedule"].c.squared
    return float(_MAP * searches + blend + bool(n.knots) * (150 + 100 * (n.inputs + n.outputs) + 25 * n.sides))
