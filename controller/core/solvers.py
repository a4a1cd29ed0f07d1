"""The solvers by name, and the native one on its own, for programs that no step fills."""

from collections.abc import Callable
from functools import partial
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from controller.core.layout import enumerated
from controller.core.library import FLAVOURS, Precision, load_core
from controller.core.memory import Block
from controller.core.packing import program_tables
from controller.synthesis.program import Instance, Outcome, Program, Solver
from protocol.errors import InputError

SOLVERS = ("native", "ecos", "clarabel", "osqp")
OUTCOMES: tuple[Outcome, ...] = ("optimal", "softened", "late", "failed")  # in the order of the core's own
UNFINISHED = enumerated("UNFINISHED")
SLICE = 300_000  # operations between two looks at the clock: some tens of microseconds


def make_solver(name: str, program: Program) -> Solver:
    """Return the solver of that name, set up for ``program``. Only its own libraries are imported."""
    if name not in SOLVERS:
        raise InputError(f"there is no solver {name!r}. Choose one of: {', '.join(SOLVERS)}.")
    if name == "native":
        return NativeSolver(program)
    if name == "osqp" and not program.is_quadratic():
        raise InputError(
            "the solver osqp takes no cones, and this design's tightening needs them. "
            'Choose native, ecos or clarabel, or design with tightening = "nominal".'
        )
    try:
        from controller.reference.conic import ConicSolver
    except ModuleNotFoundError as error:
        extra = "ecos" if name == "ecos" else "reference"
        raise InputError(
            f"the solver {name} needs {error.name}, which is not installed, since it has no wheel for this Python. "
            f'With a C++ compiler, `pip install ".[{extra}]"` adds it. Or choose native.'
        ) from None

    return ConicSolver(program, name)


def instance_of(block: Block) -> Instance:
    """Return an ``Instance`` whose arrays are views of an ``msmpc_instance``."""
    return Instance(*(block[name] for name in ("gradient", "theta", "rhs", "floor", "low", "high", "surcharge")))


def timed_solve(core: Any, program: Block, instance: Block, solver: Block) -> Callable[[float], int]:
    """Return a function that solves until a deadline. An unfinished solve is left as the next one's start."""
    arguments = program.pointer, instance.pointer, solver.pointer, SLICE
    begin, resume = partial(core.msmpc_core_solve, *arguments), partial(core.msmpc_core_resume, *arguments)

    def solve(deadline: float) -> int:
        outcome: int = begin() if deadline == inf or perf_counter() < deadline else UNFINISHED
        while outcome == UNFINISHED and perf_counter() < deadline:
            outcome = resume()
        return outcome

    return solve


class NativeSolver:
    """The core's solver, which starts each solve from the last one's answer. ``instance`` may be filled in place."""

    def __init__(self, program: Program, precision: Precision = "double") -> None:
        flavour, self._core = FLAVOURS[precision], load_core(precision)
        tables = program_tables(program, flavour)
        self._program = Block("msmpc_program", flavour, tables, tables)
        self._instance, self._solver = Block("msmpc_instance", flavour, tables), Block("msmpc_solver", flavour, tables)
        self._solve = timed_solve(self._core, self._program, self._instance, self._solver)
        self.instance, self.plan = instance_of(self._instance), self._solver["plan"]
        self.reset()

    def load(self, instance: Instance) -> None:
        for name, values in vars(instance).items():
            self._instance[name][:] = values
        bounded = np.flatnonzero(~(np.isneginf(instance.low) & np.isposinf(instance.high)))
        self._instance.c.linear_used = max(bounded.max(initial=-1) + 1, self._program.c.boxes)

    def solve(self, instance: Instance, deadline: float = inf) -> Outcome:
        if instance is not self.instance:
            self.load(instance)
        return OUTCOMES[self._solve(deadline)]

    def reset(self) -> None:
        self._core.msmpc_core_forget(self._program.pointer, self._solver.pointer)
