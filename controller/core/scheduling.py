"""Packing of a nonlinear design's local tables: those that differ between knots are stacked, for the core to blend."""

from collections.abc import Sequence

import numpy as np

from controller.core.library import Flavour
from controller.core.memory import Block
from controller.core.packing import pack_tables
from controller.synthesis.tables import Tables
from protocol.errors import InputError

_MOST_ENTRIES = 100_000_000
_NOT_BLENDED = {"parameters"}  # they differ only in the stand-in for a set-point that is not there
_UPPER_BOUNDS = {"lipschitz", "theta_lipschitz"}  # each must hold for a blend on either side of its knot


def pack_schedule(
    local: Sequence[Tables], schedule: Tables, flavour: Flavour
) -> tuple[Block, dict[str, int], dict[str, dict[str, int]]]:
    """Pack the tables of each weighting and knot into one. Return it, its sizes, and each program's sizes.

    Numbers that are not in an array are the middle knot's.
    """
    knots = len(schedule["knots"])
    middle = list(schedule["boosts"]).index(1.0) * knots + knots // 2
    packed = [pack_tables(tables, flavour)[0] for tables in local]
    arrays = [[block.padded[field.name] for block, field in item.leaves() if field.pointers] for item in packed]
    fields = [field for _, field in packed[middle].leaves() if field.pointers]
    # A knot whose program has another shape, as where a cone vanishes, takes the next one's towards the middle.
    for knot in sorted(range(len(local)), key=lambda knot: abs(knot - middle)):
        if not all(map(_alike, arrays[knot], arrays[middle])):
            arrays[knot] = arrays[knot + np.sign(middle - knot)]
    stacks = {}
    for place, field in enumerate(fields):
        stack = np.array([own[place].ravel() for own in arrays])
        if field.name not in _NOT_BLENDED and (stack != stack[middle]).any():
            stacks[place] = _with_neighbours(stack, knots) if field.name in _UPPER_BOUNDS else stack
    entries = sum(stack.shape[1] for stack in stacks.values())
    if entries * len(local) > _MOST_ENTRIES:
        raise InputError(
            f"the design's scheduled tables would take {entries * len(local) * 8e-9:.1f} GB. "
            "Design again with fewer limits or a shorter horizon, or with model.nonlinear = false."
        )
    stacked = np.hstack([np.zeros((len(local), 0)), *stacks.values()])
    sizes = local[middle]["n"] | {"knots": knots, "weightings": len(local) // knots, "blend_entries": entries}
    blend = {"stack": stacked, "blended": stacked[middle], "blended_at": [-1.0, -1.0]}
    tables, programs = pack_tables(local[middle] | {"n": sizes, "schedule": schedule | blend}, flavour)
    leaves, start = [leaf for leaf in tables.leaves() if leaf[1].pointers], 0
    for place, stack in stacks.items():
        block, field = leaves[place]
        block.relocate(field.name, tables["schedule"]["blended"][start : start + stack.shape[1]])
        start += stack.shape[1]
    return tables, sizes, programs


def _with_neighbours(stack: np.ndarray, knots: int) -> np.ndarray:
    """Return the largest of each entry over the weightings, and over a knot and those beside it."""
    beside = np.pad(stack.reshape(-1, knots, stack.shape[1]).max(axis=0), ((1, 1), (0, 0)), mode="edge")
    return np.tile(np.max([beside[:-2], beside[1:-1], beside[2:]], axis=0), (len(stack) // knots, 1))


def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and (one.dtype.kind == "f" or np.array_equal(one, other))
