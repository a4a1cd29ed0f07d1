"""Computing the tables, the solver's budgets and the figures of a design's exported controller."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.core.engine import Tuning, running_tables, tune
from controller.core.library import FLAVOURS, Flavour, Precision
from controller.decision import Patience
from controller.runtime.controller import Controller
from controller.synthesis.design import Design
from msmpc.exporting.budget import ample_work
from msmpc.exporting.cost import Footprint, footprint
from msmpc.exporting.data import WORD, StateLayout, TableText, state_layout
from msmpc.exporting.naming import DEFAULT_PREFIX, check_prefix
from msmpc.exporting.operations import optional_work, preview_work, small_budget
from msmpc.exporting.parameters import ParameterRule, parameter_rules
from msmpc.exporting.trial import ExportTrial, own_recording, try_export
from protocol.errors import InputError

MOST_BUDGET = 2**30  # the core counts in an int
# On the default budget. Double precision is for agreeing with the desk, and this machine counts its work with SIMD.
_LAVISH = {"single": 1, "double": 3}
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
        tables = self.tuning.tables
        tables.c.small_budget, tables.c.preview_work = small_budget(tables), preview_work(tables, self.preview)

    def footprint(self, budget: int) -> Footprint:
        self.tuning.tables.c.budget = budget
        return footprint(self.tuning.tables, self.precision, self._table_bytes, self._state_bytes)

    def controller(self, budget: int) -> Controller:
        """Return a controller that computes as the exported one would."""
        controller, budgets = Controller(self.design, precision=self.precision), self.tuning.tables.c
        controller.stepper.limit_work(budget, budgets.small_budget, budgets.preview_work)
        return controller

    def export(self, prefix: str, budget: int | None) -> Export:
        """Try the exported arithmetic, and complete the export. Without a budget, the trial sets an ample one."""
        candidate = self.controller(budget or MOST_BUDGET)
        trial = try_export(Controller(self.design), candidate, self.precision)
        if trial.late:
            trial = replace(trial, recording=own_recording(self.controller(budget or MOST_BUDGET)))
        if budget is None:
            ample = _LAVISH[self.precision] * ample_work(candidate, trial.most_work)
            budget = min(ample + optional_work(self.tuning.tables), MOST_BUDGET)
        cost = self.footprint(budget)
        parts = self.tuning, TableText(self.tuning.tables), self.state, self.rules, self.preview
        return Export(self.design, self.precision, prefix, *parts, trial, cost)


def build_export(
    design: Design,
    precision: Precision = "single",
    prefix: str = DEFAULT_PREFIX,
    budget: int | None = None,
    preview: int | None = None,
) -> Export:
    check_prefix(prefix)
    return Firmware(design, precision, preview).export(prefix, budget)
