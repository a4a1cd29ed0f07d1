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
class Fit:
    """What was found in fitting an export to a board, in words. Whatever does not apply is empty."""

    uses: str = ""  # of the board's memory and period
    loop: str = ""  # how it controls with a budget that runs out
    lowered: bool = False  # the period chose that budget, and the user did not
    warning: str = ""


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
    fit: Fit = Fit()


class Firmware:
    """A design's tables and state as they would be exported, at any budget. Nothing is simulated here."""

    def __init__(self, design: Design, precision: Precision, preview: int | None) -> None:
        self.design, self.precision, flavour = design, precision, Flavour(FLAVOURS[precision].real, 1)
        try:
            self.tuning = tune(design, precision, partial(running_tables, patience=Patience()), flavour=flavour)
        except InputError as error:
            cause = "the design's tables hold numbers that are too large for single precision"
            raise InputError(f"{cause}. Export with --precision double.") from error
        self.state, self.rules = state_layout(self.tuning), parameter_rules(self.tuning.made, precision)
        self.preview, real = preview or design.horizon + 1, np.dtype(flavour.real).itemsize
        previews = sum(rule.slot >= 0 for rule in self.rules) * self.preview
        self._state_bytes = self.state.bytes + _SCALARS * WORD + (len(design.problem.outputs) + previews) * real
        names = sum(len(rule.name.encode(errors="backslashreplace")) + 1 for rule in self.rules)
        self._table_bytes = TableText(self.tuning.tables).bytes + len(self.rules) * (7 * WORD + 2 * real) + 2 * names

    def footprint(self, budget: int) -> Footprint:
        self._limit_work(budget)
        return footprint(self.tuning.tables, self.precision, self._table_bytes, self._state_bytes)

    def controller(self, budget: int) -> Controller:
        """Return a controller that computes as the exported one would."""
        self._limit_work(budget)
        controller = Controller(self.design, precision=self.precision)
        controller.stepper.limit_work(budget, self.tuning.tables.c.small_budget)
        return controller

    def export(self, prefix: str, budget: int | None) -> Export:
        """Try the exported arithmetic, and complete the export. Without a budget, the trial sets an ample one."""
        trial = try_export(Controller(self.design), self.controller(budget or MOST_BUDGET), self.precision)
        cold_start = 2 * newton_work(self.tuning.tables["plan_program"])
        cost = self.footprint(budget or min(max(_HEADROOM * trial.most_work, cold_start), MOST_BUDGET))
        parts = self.tuning, TableText(self.tuning.tables), self.state, self.rules, self.preview
        return Export(self.design, self.precision, prefix, *parts, trial, cost)

    def _limit_work(self, budget: int) -> None:
        tables = self.tuning.tables
        small = [tables[f"{name}_program"] for name in ("target", "projection")]
        tables.c.budget = budget
        tables.c.small_budget = max(_PIVOTS * (p.c.rows + 2) * pivot_work(p) for p in small)


def build_export(
    design: Design,
    precision: Precision = "single",
    prefix: str = DEFAULT_PREFIX,
    budget: int | None = None,
    preview: int | None = None,
) -> Export:
    check_prefix(prefix)
    return Firmware(design, precision, preview).export(prefix, budget)
