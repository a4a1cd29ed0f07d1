"""Packing of a nonlinear design's local laws, of which there is one for each weighting and knot.

The tables that differ between the laws are sorted into parts. A large part is stored for only as many laws as it
needs, and for any other law it is a weighted mean of those. The tables of one part share the weights, so the planned
inputs, the predicted outputs and the program's rows still belong to one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix
from controller.core.layout import structs
from controller.core.library import Flavour
from controller.core.memory import Block
from controller.core.packing import PROGRAMS, pack_tables, program_tables
from controller.core.thinning import Accuracy, Thinned, thin
from controller.synthesis.laws.law import Law
from controller.synthesis.likeness import Likeness, cone_likeness, plan_likeness
from controller.synthesis.schedule import blends_linearly, preview_factors
from controller.synthesis.tables import Tables
from protocol.errors import InputError

_MOST_ENTRIES = 100_000_000
_ROUNDING = 1e-7  # of a table's largest entry: a table that varies by less is constant
_BOUNDS = ("lipschitz", "theta_lipschitz")  # on the cones. The stack has their squares
# The parts that may have an error. The others, such as the model and the back-off, are stored for every law.
_TOLERANCES = {
    "target": Accuracy(1e-4, convex=False),  # an error here would be an offset at rest
    "covariances": Accuracy(0.15),  # of a start, an upset and the model, which are rough figures themselves
    "penalties": Accuracy(0.05),  # they are nearly proportional to one another, so two laws serve
    # At an optimum the cost grows only with the square of the error. Few laws take little room, so must be closer.
    "plan": Accuracy(0.25, ample=5),
    "cone shapes": Accuracy(0.5),  # this and the next are of the cones' squares, which vanish at the target
    "cone sizes": Accuracy(0.4),
}
_CLOSE_PLAN = Accuracy(0.04)  # where previews do not blend linearly, so that an error spoils what should cancel
_PART_OF = {
    **dict.fromkeys(("initial", "moving", "widening", "upset", "visibility", "uncertainty"), "covariances"),
    **dict.fromkeys(("cone_scale", "cone_allowance", *_BOUNDS), "cone sizes"),
    "cones": "cone shapes",
    "penalty": "penalties",
}
# The law's tables that do not grow with its plan
_BESIDE_PLAN = {
    *("constant", "by_estimate", "by_trend", "by_disturbance", "by_previous", "by_target"),
    *("output_weight", "pull_weight", "price_weight", "pull_price", "leeway", "error_drive", "error_jump"),
}

Key = tuple[str, str]  # a member of ``msmpc_tables``, and the name of an array in that
Stacks = dict[Key, np.ndarray]  # each table with a first axis for the laws


@dataclass(frozen=True)
class _Part:
    """Tables that are blended together."""

    keys: list[Key]
    lengths: list[int]  # with the padding
    rows: Matrix  # the tables side by side, for each law that is stored
    period: int  # the laws after which they repeat: the knots, if the weighting does not matter
    thinned: Thinned | None  # unless every law is stored


def pack_schedule(
    local: Sequence[Tables], laws: Sequence[Law], flavour: Flavour
) -> tuple[Block, dict[str, int], dict[str, dict[str, int]]]:
    """Pack the tables of each weighting and knot into one. Return it, its sizes, and each program's sizes.

    Numbers that are not in an array are the middle law's. So are the parameters, which differ only in the stand-in for
    a missing set-point.
    """
    knots = len(local[0]["schedule"]["knots"])
    middle = len(local) // knots // 2 * knots + knots // 2
    arrays, central = [_arrays(tables, flavour) for tables in local], local[middle]
    standing = _stand_ins(arrays, middle, flavour)
    stacks = _with_linear_bounds({key: np.array([arrays[law][key] for law in standing]) for key in arrays[middle]})
    parts = _parts(stacks, [laws[law] for law in standing], central, flavour)
    blended = [part for part in parts if len(part.rows) > 1]
    sizes, schedule = _stacked(blended)
    sizes = central["n"] | sizes | {"knots": knots, "weightings": len(local) // knots}
    tables, programs = pack_tables(central | {"n": sizes, "schedule": central["schedule"] | schedule}, flavour)
    free = tables["schedule"]["blended"]
    for part in parts:
        for (member, name), row in zip(part.keys, np.split(part.rows[0], np.cumsum(part.lengths)), strict=False):
            own = tables[member].padded[name].ravel()
            if len(part.rows) > 1:
                place, free = np.split(free, [len(row)])
                place[:] = own
                tables[member].relocate(name, place)
            else:
                own[:] = np.sqrt(row) if name in _BOUNDS else row
    return tables, sizes, programs


def _parts(stacks: Stacks, laws: Sequence[Law], central: Tables, flavour: Flavour) -> list[_Part]:
    """Return the tables that vary in their parts, each with the laws that it needs."""
    knots, linear = len(central["schedule"]["knots"]), blends_linearly(central)
    tolerances = _TOLERANCES if linear else _TOLERANCES | {"plan": _CLOSE_PLAN}
    # A reference solver has each law's own program, and the plan law's promise rests on its cones.
    thinning = central["target"]["steady"] and not central["schedule"]["nearest"]

    def part(kind: str, keys: list[Key]) -> _Part:
        whole = _whole({key: stacks[key] for key in keys}, knots, flavour)
        if not (thinning and kind in tolerances):
            return whole
        return _thinned(whole, _likeness(kind, [stacks[key] for key in keys], laws), tolerances[kind])

    keys = _kinds(stacks, knots).get("plan")
    plan = part("plan", keys) if keys else None
    if plan and plan.thinned and linear:
        stacks = stacks | {("law", "pull_weight"): preview_factors(laws, *plan.thinned)}
    return [plan if plan and kind == "plan" else part(kind, keys) for kind, keys in _kinds(stacks, knots).items()]


def _arrays(tables: Tables, flavour: Flavour) -> dict[Key, np.ndarray]:
    programs = {f"{name}_program": program_tables(tables[f"{name}_program"], flavour) for name in PROGRAMS}
    return {
        (member.name, field.name): np.asarray((programs.get(member.name) or tables[member.name])[field.name], kind)
        for member in structs()["msmpc_tables"]
        for field in structs().get(member.type, ())
        if field.pointers and (kind := float if field.type == "real" else int)
    }


def _stand_ins(arrays: Sequence[dict[Key, np.ndarray]], middle: int, flavour: Flavour) -> list[int]:
    """Return each law's own number, or a neighbour's if it cannot be blended, as where a cone vanishes."""
    largest = np.finfo(flavour.real).max

    def pattern(law: dict[Key, np.ndarray]) -> list[tuple[tuple[int, ...], bytes]]:
        return [(one.shape, (abs(one) <= largest if one.dtype == float else one).tobytes()) for one in law.values()]

    standing, usual = list(range(len(arrays))), pattern(arrays[middle])
    for law in sorted(standing, key=lambda law: abs(law - middle)):
        if pattern(arrays[law]) != usual:
            standing[law] = standing[law + np.sign(middle - law)]
    return standing


def _with_linear_bounds(stacks: Stacks) -> Stacks:
    """Replace each bound on a cone by a square that is a multiple of the cone's scale, and holds for every shape."""
    for name in _BOUNDS:
        squares, scales = stacks["plan_program", name] ** 2, stacks["plan_program", "cone_scale"]
        scales = np.pad(scales, ((0, 0), (0, squares.shape[1] - scales.shape[1])))
        ratios = np.divide(squares, scales, out=np.zeros_like(scales), where=scales > 0)
        stacks = stacks | {("plan_program", name): scales * ratios.max(axis=0)}
    return stacks


def _kinds(stacks: Stacks, knots: int) -> dict[str, list[Key]]:
    """Return the tables that vary, by the kind of their part. The bounds on the cones come last of all."""
    kinds: dict[str, list[Key]] = {kind: [] for kind in ("by knot", "by law", *_TOLERANCES)}
    for member, name in sorted((key for key in stacks if _differ(stacks[key], 1)), key=lambda key: key[1] in _BOUNDS):
        if name in _PART_OF:
            kind = _PART_OF[name]
        elif member in ("law", "plan_program") and name not in _BESIDE_PLAN:
            kind = "plan"
        elif not _differ(stacks[member, name], knots):
            kind = "by knot"
        else:
            kind = "target" if member in ("target", "target_program") else "by law"
        kinds[kind].append((member, name))
    return {kind: keys for kind, keys in kinds.items() if keys}


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values), 0.0, values)


def _differ(values: np.ndarray, period: int) -> bool:
    """Return whether the laws' values do anything but repeat with this period."""
    values = _finite(values).reshape(len(values) // period, -1)
    return not (np.abs(values - values[0]) <= _ROUNDING * np.abs(values).max(initial=0)).all()


def _whole(stacks: Stacks, knots: int, flavour: Flavour) -> _Part:
    tables = [_padded(stack, flavour) for stack in stacks.values()]
    period = len(tables[0]) if any(_differ(table, knots) for table in tables) else knots
    return _Part(list(stacks), [table.shape[1] for table in tables], np.hstack(tables)[:period], period, None)


def _likeness(kind: str, stacks: Sequence[np.ndarray], laws: Sequence[Law]) -> Likeness:
    """Return the figures by which a part's error is judged. They are the same for every core, whatever its layout."""
    if kind == "plan":
        return plan_likeness(laws)
    if kind == "cone shapes":
        return cone_likeness(laws)
    # The target's rows differ widely in size, so each is judged by itself.
    tables = [_finite(one).reshape(len(one), -1, one.shape[-1] if kind == "target" else one[0].size) for one in stacks]
    return Likeness([row for table in tables for row in table.swapaxes(0, 1)])


def _thinned(part: _Part, likeness: Likeness, tolerance: Accuracy) -> _Part:
    """Return a part with as few laws as keep it within its tolerance."""
    figures = [figure[: part.period] for figure in likeness.figures]
    errors = np.atleast_2d(np.maximum(likeness.harmless, tolerance.error))[:, : part.period]
    thinned = thin(figures, replace(tolerance, error=errors))
    return replace(part, rows=part.rows[thinned.kept], thinned=thinned) if len(thinned.kept) < part.period else part


def _padded(stack: np.ndarray, flavour: Flavour) -> Matrix:
    padded = np.zeros((*stack.shape[:-1], flavour.padded(stack.shape[-1])))
    padded[..., : stack.shape[-1]] = stack
    return padded.reshape(len(stack), -1)


def _stacked(parts: Sequence[_Part]) -> tuple[dict[str, int], Tables]:
    """Return the sizes and the tables from which blend.c makes any blend."""
    stack = np.concatenate([[], *(part.rows.ravel() for part in parts)])
    if len(stack) > _MOST_ENTRIES:
        raise InputError(
            f"the design's scheduled tables would take {len(stack) * 8e-9:.1f} GB. "
            "Design again with fewer limits or a shorter horizon, or with model.nonlinear = false."
        )
    shares = np.concatenate([[], *(part.thinned.weights.ravel() for part in parts if part.thinned)])
    entries = sum(sum(part.lengths) for part in parts)
    terms = [4 if part.thinned is None else len(part.rows) + len(part.rows) % 2 for part in parts]
    sizes = {
        "parts": len(parts),
        "blend_entries": entries,
        "stack_entries": len(stack),
        "share_entries": len(shares),
        "blend_work": sum(count * sum(part.lengths) for count, part in zip(terms, parts, strict=True)),
    }
    return sizes, {
        "squared": sum(
            n for part in parts for key, n in zip(part.keys, part.lengths, strict=True) if key[1] in _BOUNDS
        ),
        "parts": [(sum(part.lengths), len(part.rows), part.period) for part in parts],
        "shares": shares,
        "stack": stack,
        "blended": np.zeros(entries),
        "blended_at": [-1.0, -1.0],
    }
