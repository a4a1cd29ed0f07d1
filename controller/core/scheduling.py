"""Packing of a nonlinear design's local laws, of which there is one for each weighting and knot.

The tables that differ between the laws are sorted into parts. Each part is stored for only as many laws as it needs,
and for any other law it is a mean of two of those. The tables of one part share that mean, so the planned inputs,
the predicted outputs and the program's rows still belong to one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices, Matrix
from controller.core.layout import structs
from controller.core.library import Flavour
from controller.core.memory import Block
from controller.core.packing import PROGRAMS, pack_tables, program_tables
from controller.core.thinning import Thinned, thin
from controller.synthesis.tables import Tables
from protocol.errors import InputError

_MOST_ENTRIES = 100_000_000
_ROUNDING = 1e-7  # of a table's largest entry: a table that varies by less is constant
_UPPER_BOUNDS = {"lipschitz", "theta_lipschitz"}  # a mean of their squares holds for the same mean of the cones
_CONES = {"cones", "cone_scale", "cone_allowance", *_UPPER_BOUNDS}
_COVARIANCES = {"initial", "moving", "widening", "upset", "visibility", "uncertainty"}
# The law's tables that do not grow with its plan
_BESIDE_PLAN = {
    *("constant", "by_estimate", "by_trend", "by_disturbance", "by_previous", "by_target"),
    *("output_weight", "input_weight", "price_weight", "pull_price", "leeway", "error_drive", "error_jump"),
}
# The relative error that each kind of part may have. The other tables settle where the loop comes to rest, and how far
# that is from a limit. They are stored for every knot, and for every weighting if they depend on that.
_TOLERANCES = {
    "covariances": 0.15,  # of a start, an upset and the model, which are rough figures themselves
    "penalties": 0.05,  # they are nearly proportional to one another, so two laws serve
    "plan": 0.15,  # at an optimum, the cost grows only with the square of the error
    "cones": 0.5,  # of their squares. They vanish at the target
}

Arrays = dict[tuple[str, str], np.ndarray]  # by the member of ``msmpc_tables``, and the name within that


@dataclass(frozen=True)
class _Varying:
    """A table that differs between the laws."""

    member: str
    name: str
    values: Matrix  # (laws, padded entries)

    @property
    def entries(self) -> int:
        return self.values.shape[1]

    @property
    def stored(self) -> Matrix:
        return self.values**2 if self.name in _UPPER_BOUNDS else self.values


def pack_schedule(
    local: Sequence[Tables], responses: Sequence[Matrix], schedule: Tables, flavour: Flavour
) -> tuple[Block, dict[str, int], dict[str, dict[str, int]]]:
    """Pack the tables of each weighting and knot into one. Return it, its sizes, and each program's sizes.

    ``responses`` have a row for each law, and say how far apart the laws' plans are. Numbers that are not in an array
    are the middle knot's, and so are the parameters, which differ only in the stand-in for a missing set-point.
    """
    knots = len(schedule["knots"])
    middle = list(schedule["boosts"]).index(1.0) * knots + knots // 2
    arrays = [_arrays(tables, flavour) for tables in local]
    standing = _stand_ins(arrays, middle, flavour)
    parts = _parts([arrays[law] for law in standing], knots, flavour)
    # Every core must choose alike, but each has its own layout of the cones. Their bounds stand for them.
    telling = {kind: [_finite(one.stored) for one in part if one.name != "cones"] for kind, part in parts.items()}
    telling["plan"] = [response[standing] for response in responses]
    # A reference solver has each law's own program, and the plan law's promise rests on its cones.
    exact = schedule["nearest"] or not local[middle]["target"]["steady"]
    chosen = [_choose(kind, telling[kind], len(local), knots, exact) for kind in parts]
    blend_sizes, blend = _stacked(list(parts.values()), chosen, knots)
    varying = [table for part in parts.values() for table in part]
    sizes = local[middle]["n"] | blend_sizes | {"knots": knots, "weightings": len(local) // knots}
    blend |= {"blended": np.concatenate([[], *(table.values[middle] for table in varying)]), "blended_at": [-1.0, -1.0]}
    tables, programs = pack_tables(local[middle] | {"n": sizes, "schedule": schedule | blend}, flavour)
    places = np.split(tables["schedule"]["blended"], np.cumsum([table.entries for table in varying], dtype=int))
    for table, place in zip(varying, places, strict=False):
        tables[table.member].relocate(table.name, place)
    return tables, sizes, programs


def _arrays(tables: Tables, flavour: Flavour) -> Arrays:
    programs = {f"{name}_program": program_tables(tables[f"{name}_program"], flavour) for name in PROGRAMS}
    return {
        (member.name, field.name): np.asarray((programs.get(member.name) or tables[member.name])[field.name], kind)
        for member in structs()["msmpc_tables"]
        for field in structs().get(member.type, ())
        if field.pointers and (kind := float if field.type == "real" else int)
    }


def _stand_ins(arrays: Sequence[Arrays], middle: int, flavour: Flavour) -> list[int]:
    """Return each law's own number, or a neighbour's if it cannot be blended, as where a cone vanishes."""
    largest = np.finfo(flavour.real).max

    def pattern(law: Arrays) -> list[tuple[tuple[int, ...], bytes]]:
        return [(one.shape, (abs(one) <= largest if one.dtype == float else one).tobytes()) for one in law.values()]

    standing, usual = list(range(len(arrays))), pattern(arrays[middle])
    for law in sorted(standing, key=lambda law: abs(law - middle)):
        if pattern(arrays[law]) != usual:
            standing[law] = standing[law + np.sign(middle - law)]
    return standing


def _parts(arrays: Sequence[Arrays], knots: int, flavour: Flavour) -> dict[str, list[_Varying]]:
    """Return the tables that vary, by the kind of their part. The upper bounds come last of all."""
    parts: dict[str, list[_Varying]] = {kind: [] for kind in ("by knot", "by law", *_TOLERANCES)}
    for member, name in sorted(arrays[0], key=lambda key: key[1] in _UPPER_BOUNDS):
        values = np.array([law[member, name] for law in arrays])
        if not _differ(values, 1):
            continue
        if name in _COVARIANCES:
            kind = "covariances"
        elif member in ("law", "plan_program") and name not in _BESIDE_PLAN:
            kind = "cones" if name in _CONES else "penalties" if name == "penalty" else "plan"
        else:
            kind = "by law" if _differ(values, knots) else "by knot"
        padded = np.zeros((*values.shape[:-1], flavour.padded(values.shape[-1])))
        padded[..., : values.shape[-1]] = values
        parts[kind].append(_Varying(member, name, padded.reshape(len(values), -1)))
    return {kind: part for kind, part in parts.items() if part}


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values), 0.0, values)


def _differ(values: np.ndarray, period: int) -> bool:
    """Return whether the laws' values do anything but repeat with this period."""
    values = _finite(values).reshape(len(values) // period, -1)
    return not (np.abs(values - values[0]) <= _ROUNDING * np.abs(values).max(initial=0)).all()


def _choose(kind: str, telling: Sequence[Matrix], laws: int, knots: int, exact: bool) -> Thinned:
    """Choose the laws for which a part is stored."""
    if kind in _TOLERANCES and not exact:
        return thin(telling, _TOLERANCES[kind])
    own = np.arange(laws) % (knots if kind == "by knot" else laws)
    return Thinned(np.column_stack([own, own]), np.zeros(laws))


def _stacked(parts: Sequence[list[_Varying]], chosen: Sequence[Thinned], knots: int) -> tuple[dict[str, int], Tables]:
    """Return the sizes and the tables from which blend.c makes any blend."""
    lengths, stack, pairs, work = [sum(table.entries for table in part) for part in parts], np.zeros(0), [], 0
    for part, length, thinned in zip(parts, lengths, chosen, strict=True):
        kept, among_kept = np.unique(thinned.pairs, return_inverse=True)
        pairs.append(len(stack) + length * among_kept)
        stack = np.append(stack, np.hstack([table.stored[kept] for table in part]))
        work += length * _most_terms(thinned.pairs, knots)
    if len(stack) > _MOST_ENTRIES:
        raise InputError(
            f"the design's scheduled tables would take {len(stack) * 8e-9:.1f} GB. "
            "Design again with fewer limits or a shorter horizon, or with model.nonlinear = false."
        )
    sizes = {"parts": len(parts), "stack_entries": len(stack), "blend_entries": sum(lengths), "blend_work": work}
    return sizes, {
        "squared": sum(table.entries for part in parts for table in part if table.name in _UPPER_BOUNDS),
        "lengths": lengths,
        "pairs": np.reshape(pairs, (-1, 2)),
        "shares": np.ravel([thinned.shares for thinned in chosen]),
        "stack": stack,
    }


def _most_terms(pairs: Indices, knots: int) -> int:
    """Return the most rows that blend.c adds up, two at a time, between two weightings and two knots."""
    grid = pairs.reshape(-1, knots, 2)
    most = max(len(np.unique(grid[w : w + 2, k : k + 2])) for w, k in np.ndindex(grid.shape[:2]))
    return most + most % 2
