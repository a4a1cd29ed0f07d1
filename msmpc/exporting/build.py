"""Computing the tables, the solver's budgets and the figures of a design's exported controller."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.core.engine import Tuning, running_tables, tune
from controller.core.library import FLAVOURS, Flavour, Precision
from controller.decision import Patience
from controller.runtime.controller import Controller
from controller.synthesis.design import Design
from msmpc.exporting.cost import Footprint, footprint, newton_work, pivot_work
from msmpc.exporting.data import WORD, StateLayout, TableText, state_layout
from msmpc.exporting.naming import DEFAULT_PREFIX, check_prefix
from msmpc.exporting.parameters import ParameterRule, parameter_rules
from msmpc.exporting.trial import ExportTrial, try_export
from protocol.errors import InputError

MOST_BUDGET = 2**30  # the core counts in an int
_HEADROOM = 4  # the default budget is this many times the trial's hardest solve
_PIVOTS = 4  # the most for each row of the target's program and of the projection's
_SCALARS = 6  # words of msmpc_state beside its structs and pools, padding included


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
    reference, flavour = Controller(design), Flavour(FLAVOURS[precision].real, 1)
    try:
        tuning = tune(design, precision, partial(running_tables, patience=Patience()), flavour=flavour)
    except InputError as error:
        raise InputError(
            "the design's tables hold numbers that are too large for single precision. Export with --precision double."
        ) from error
    candidate = Controller(design, precision=precision)
    small = [tuning.tables[f"{name}_program"] for name in ("target", "projection")]
    tuning.tables.c.small_budget = max(_PIVOTS * (p.c.rows + 2) * pivot_work(p) for p in small)
    candidate.stepper.limit_work(budget or MOST_BUDGET, tuning.tables.c.small_budget)
    state, trial = state_layout(tuning), try_export(reference, candidate, precision)
    cold_start = 2 * newton_work(tuning.tables["plan_program"])
    tuning.tables.c.budget = budget or min(max(_HEADROOM * trial.most_work, cold_start), MOST_BUDGET)

    text, rules = TableText(tuning.tables), parameter_rules(tuning.made, precision)
    real = np.dtype(flavour.real).itemsize
    preview = preview or design.horizon + 1
    beside = len(design.problem.outputs) + sum(rule.slot >= 0 for rule in rules) * preview  # ages and previews
    state_bytes = state.bytes + _SCALARS * WORD + beside * real
    names = sum(len(rule.name.encode(errors="backslashreplace")) + 1 for rule in rules)
    table_bytes = text.bytes + len(rules) * (7 * WORD + 2 * real) + 2 * names
    cost = footprint(tuning.tables, precision, table_bytes, state_bytes)
    return Export(design, precision, prefix, tuning, text, state, rules, preview, trial, cost)
