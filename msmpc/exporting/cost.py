"""What an exported controller needs: flash, RAM, and the most work that one step can take.

Work is counted in operations: one multiply-add with its loads, or as much of a loop's overhead. The counts follow the
loops of controller/core/c, and the factor to instructions is an upper bound for gcc -O2 on a Cortex-M4F.
tests/export holds them against the emulated processor.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from controller.core.library import Precision
from controller.core.memory import Block
from controller.synthesis.constants import LONGEST_PREVIEW

# The code of the core, the interface, and what they use of libm and libgcc. The compiler drops what a design has no
# use for.
CODE_BYTES = {"single": 48_000, "double": 60_000}
# At any level of optimisation, -O0 included, and with libm's frames and static data.
STACK_BYTES, _STACK_FOR_INPUT = {"single": 1664, "double": 2176}, 24
INSTRUCTIONS = {"single": 7, "double": 130}  # for each operation. An M4F has no hardware for doubles
_CALL = 6  # operations that it takes to start a loop over one vector
_ITEM = 40  # operations of the scalar code for one row, signal or parameter, over all its passes
_MAP = 20  # operations of a search in a signal's map
_BLENDS = 4  # blends of the tables in a step of a scheduled design
_PROJECTIONS = 4  # attempts for each input vector
_TRIED_LEVELS, _LONGEST_FORESIGHT = 4, 4000  # as in plan/foresight.c


@dataclass(frozen=True)
class Footprint:
    tables: int  # bytes
    code: int
    state: int
    stack: int
    operations: int
    instructions: int

    @property
    def flash(self) -> int:
        return self.tables + self.code

    @property
    def ram(self) -> int:
        return self.state + self.stack


def footprint(tables: Block, precision: Precision, table_bytes: int, state_bytes: int) -> Footprint:
    code, work = CODE_BYTES[precision], step_operations(tables)
    stack = STACK_BYTES[precision] + _STACK_FOR_INPUT * tables["n"].c.inputs
    return Footprint(table_bytes, code, state_bytes, stack, work, work * INSTRUCTIONS[precision])


def step_operations(tables: Block) -> int:
    """Return the most operations of a step with no missed period. A solve stops within one pass of its budget."""
    n, small = tables["n"].c, tables.c.small_budget
    projections = _PROJECTIONS * (1 + 2 * n.horizon) * bool(n.facets)  # where the inputs stand, a plan, a fallback
    solves = [
        ("plan", tables.c.budget, 1),
        ("target", small, tables["target"].c.steady),
        ("projection", small, projections),
    ]
    return fixed_operations(tables) + sum(
        count * (counted_operations(tables[f"{name}_program"], budget) + _longest_pass(tables[f"{name}_program"]))
        for name, budget, count in solves
        if count
    )


def fixed_operations(tables: Block) -> int:
    """Return the operations of all but the solvers' passes, with an unsettled filter and every preview in use."""
    n = tables["n"].c
    arrays = [
        (block.name, block.padded[field.name])
        for block, field in tables.leaves()
        if field.pointers and field.name not in ("stack", "shares", "blended")
    ]
    sweeps = [array.size + _CALL * len(array) for name, array in arrays if name != "msmpc_program"]
    square = n.estimates * (n.estimates + _CALL)
    covariance = square * (2 * n.estimates + 8 * n.outputs + n.groups + 8)
    signals = n.inputs + n.outputs + n.disturbances
    steps = n.horizon * (2 * signals + n.sides + n.levels + n.facets * n.inputs)
    previewed = int((tables["law"]["row_steps"][1] - tables["law"]["row_steps"][0]).sum())
    items = steps + previewed + n.rows + n.linear_rows + n.groups + n.parameters + n.estimates + 8 * (signals + n.sides)
    blends = _BLENDS * n.blend_work
    maps = (
        _MAP
        * bool(n.maps)
        * (n.horizon * (4 * signals + n.sides) + 4 * n.linear_rows + n.rows + previewed + 16 * signals)
    )
    starts = sum(_start(tables[f"{name}_program"]) for name in ("plan", "target"))
    return 2 * sum(sweeps) + covariance + _ITEM * items + starts + blends + maps + _foresight(tables)


def _foresight(tables: Block) -> int:
    """Return the operations of trying levels against the limits, and of predicting the outputs under them."""
    n, switching = tables["n"].c, tables["switching"]
    drives, levels = n.inputs + n.disturbances, np.diff(tables["inputs"]["first_level"])[: n.switched]
    step = (n.carried + _CALL) * (n.estimates + drives + n.outputs + 2) + _ITEM * (drives + 2)
    held = np.minimum(np.maximum(switching["min_on"], switching["min_off"]), _LONGEST_FORESIGHT)
    tried = np.minimum(levels, _TRIED_LEVELS) * np.count_nonzero(switching["relief"], axis=0)
    choosing = 2 * _ITEM + 4 * _CALL * levels + _CALL * held.clip(max=n.horizon + LONGEST_PREVIEW)
    rounding = 2 * n.horizon * choosing @ (levels > 0)
    return ceil(
        tried * (held + switching["turning"]) @ (step + choosing) + rounding + n.horizon * step * bool(n.switched)
    )


def counted_operations(program: Block, work: int) -> int:
    """Convert a solver's count of multiply-adds to operations. The shorter its vectors, the more overhead."""
    size = max(program.c.size, 1)
    return ceil(work * (1 + 8 / size + 12 / size**2))


def pivot_work(program: Block) -> int:
    """Return about the work that the solver counts for one change of the active set."""
    return program.c.size * (6 * program.c.size + program.c.rows + 12) + 6 * program.c.rows + 1


def newton_work(program: Block) -> int:
    """Return the work of a Newton step that adds each cone's tangent, factorises afresh and drops every row."""
    p, reach = program.c, program["reach"][: program.c.first_linear][program["cone"] >= 0].astype(int)
    cones = int(((reach + p.n_theta + _CALL) ** 2 + 2 * (reach + _CALL) ** 2).sum())
    return cones + p.chances * p.rows + p.size**2 * (3 * p.rows + 6 * p.size + 8)


def _start(program: Block) -> int:
    p = program.c
    return 3 * (p.size + _CALL) * p.rows + _ITEM * (p.rows + 4)


def _longest_pass(program: Block) -> int:
    return counted_operations(program, newton_work(program)) + 2 * _start(program)
