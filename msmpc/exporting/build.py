"""From a design to the tables, the budgets and the figures of its exported controller."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.core.engine import Tuning, running_tables, tune
from controller.core.library import FLAVOURS, Flavour, Precision
from controller.decision import Patience
from controller.synthesis.design import Design
from msmpc.exporting.cost import Footprint, cost_of, newton_work, pivot_work
from msmpc.exporting.data import WORD, StateLayout, TableText, state_layout
from msmpc.exporting.naming import DEFAULT_PREFIX, check_prefix
from msmpc.exporting.parameters import ParameterRule, parameter_rules
from msmpc.exporting.trial import ExportTrial, try_export
from protocol.errors import InputError

MOST_BUDGET = 2**30  # the core counts in an int
_HEADROOM = 4  # the default budget, over the trial's hardest solve
_PIVOTS = 4  # for each row of the target's program and of the projection's, at most
_SCALARS = 6  # of msmpc_state, beside its structs and pools, with room for padding


@dataclass(frozen=True)
class Export:
    design: Design
    precision: Precision
    prefix: str
    tuning: Tuning  # with the budgets, and without padding
    tables: TableText
    state: StateLayout
    rules: list[ParameterRule]
    preview: int  # entries that a preview can have
    trial: ExportTrial
    cost: Footprint


def build_export(
    design: Design,
    precision: Precision = "single",
    prefix: str = DEFAULT_PREFIX,
    budget: int | None = None,
    preview: int | None = None,
) -> Export:
    check_prefix(prefix)
    tuned = partial(tune, design, tables_of=partial(running_tables, patience=Patience()))
    desk, flavour = tuned("double"), Flavour(FLAVOURS[precision].real, 1)
    try:
        tuning = tuned(precision, flavour=flavour)
    except InputError as error:
        raise InputError(
            "the design's tables hold numbers that are too large for single precision. Export with --precision double."
        ) from error
    tried = tuning if flavour == FLAVOURS[precision] else tuned(precision)  # the desk's doubles are padded
    small = [tuning.tables[f"{name}_program"] for name in ("target", "projection")]
    for tables in (tuning.tables.c, tried.tables.c):
        tables.small_budget = max(_PIVOTS * (p.c.rows + 2) * pivot_work(p) for p in small)
        tables.budget = budget or MOST_BUDGET
    state = state_layout(tuning)
    trial = try_export(design, desk, tried, precision)
    cold_start = 2 * newton_work(tuning.tables["plan_program"])
    tuning.tables.c.budget = budget or min(max(_HEADROOM * trial.most_work, cold_start), MOST_BUDGET)

    text, rules = TableText(tuning.tables), parameter_rules(tuning.made, precision)
    real = np.dtype(flavour.real).itemsize
    preview = preview or design.horizon + 1
    state_bytes = state.bytes + _SCALARS * WORD + sum(rule.slot >= 0 for rule in rules) * preview * real
    names = sum(len(rule.name.encode(errors="backslashreplace")) + 1 for rule in rules)
    table_bytes = text.bytes + len(rules) * (6 * WORD + 2 * real) + 2 * names
    cost = cost_of(tuning.tables, precision, table_bytes, state_bytes)
    return Export(design, precision, prefix, tuning, text, state, rules, preview, trial, cost)
