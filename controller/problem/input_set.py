"""The inputs that a problem allows, in the user's units and the problem's order."""

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.problem.tables import Limit, Problem
from protocol.errors import InputError

_ROUNDING = 1e-12  # relative to the terms of a row
_MOST_STEPS = 10**8  # at which the core stops counting


def is_input_limit(problem: Problem, limit: Limit) -> bool:
    """Return whether a limit is a hard one over inputs, and not a chance constraint over outputs."""
    return all(name in problem.inputs for name in limit.coefficients)


def input_bounds(problem: Problem) -> tuple[Vector, Vector]:
    """Return each input's lowest and highest value, which is infinite where none is given."""
    low = [-np.inf if signal.min is None else signal.min for signal in problem.inputs.values()]
    high = [np.inf if signal.max is None else signal.max for signal in problem.inputs.values()]
    return np.array(low, dtype=float), np.array(high, dtype=float)


def minimum_steps(problem: Problem, period: float | None = None) -> tuple[Indices, Indices]:
    """Return each input's ``min_on`` and ``min_off``, rounded up to whole periods: by default, the problem's."""
    seconds = np.array([[signal.min_on or 0.0, signal.min_off or 0.0] for signal in problem.inputs.values()])
    steps = np.ceil(seconds / (period or problem.data.period or 1.0) * (1 - 1e-9))
    on, off = np.minimum(steps, _MOST_STEPS).astype(np.int64).T
    return on, off


def input_polytope(problem: Problem) -> tuple[Matrix, Vector]:
    """Return the ``[[limits]]`` over inputs as ``normals @ u <= offsets``, without the inputs' own bounds."""
    normals, offsets = [], []
    for limit in problem.limits:
        if is_input_limit(problem, limit):
            normal = np.array([limit.coefficients.get(name, 0.0) for name in problem.inputs], dtype=float)
            for sign, bound in ((1.0, limit.max), (-1.0, limit.min)):
                if bound is not None:
                    normals.append(sign * normal)
                    offsets.append(sign * bound)
    return np.array(normals).reshape(len(offsets), len(problem.inputs)), np.array(offsets, dtype=float)


def nearest_allowed(point: Vector, low: Vector, high: Vector, normals: Matrix, offsets: Vector) -> Vector | None:
    """Project ``point`` onto the bounds and ``normals @ u <= offsets``. Return None if they allow no point.

    Distance is measured in each input's range, so that its unit does not matter. ``low == high`` pins an input.
    """
    clipped = np.clip(point, low, high)
    if _inside(clipped, normals, offsets):
        return clipped
    free = low < high
    start = np.where(free, point, low)
    scale = np.where(np.isfinite(high - low), high - low, 1.0)
    identity = np.eye(len(point))[free]
    rows = np.vstack([normals, identity, -identity]) * scale
    right_side = np.concatenate([offsets - normals @ start, (high - start)[free], (start - low)[free]])
    length = np.linalg.norm(rows, axis=1)
    keep = np.isfinite(right_side) & (length > 0)
    step = _shortest_step(rows[keep] / length[keep, None], right_side[keep] / length[keep])
    found = np.clip(start + scale * step, low, high)
    return found if _inside(found, normals, offsets, np.abs(scale * step)) else None


def safe_input(problem: Problem) -> Vector:
    """Return the ``safe`` values that are given, and for the other inputs the allowed values nearest 0."""
    low, high = input_bounds(problem)
    for place, signal in enumerate(problem.inputs.values()):
        if signal.safe is not None:
            low[place] = high[place] = signal.safe
    found = nearest_allowed(np.zeros(len(low)), low, high, *input_polytope(problem))
    if found is None:
        raise InputError("inputs: the safe input breaks the [[limits]] over inputs. Give safe values within them.")
    return found


def _inside(point: Vector, normals: Matrix, offsets: Vector, travel: Vector | float = 0.0) -> bool:
    terms = np.abs(normals) @ (np.abs(point) + travel) + np.abs(offsets)
    return bool(np.all(normals @ point <= offsets + _ROUNDING * terms))


def _shortest_step(rows: Matrix, right_side: Vector) -> Vector:
    """Find the shortest x with ``rows @ x <= right_side``, if any, by Lawson and Hanson's least-distance program."""
    from scipy.optimize import nnls

    if not len(right_side) or right_side.min() >= 0:
        return np.zeros(rows.shape[1])
    target = np.zeros(rows.shape[1] + 1)
    target[-1] = 1.0
    multipliers, _ = nnls(-np.vstack([rows.T, right_side / -right_side.min()]), target)
    active = multipliers > 0
    # Solving the active rows as equations gives the same point, with less rounding.
    return np.linalg.lstsq(rows[active], right_side[active])[0]
