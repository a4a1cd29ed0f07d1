"""The native solver as Python sees it."""

import math
from functools import partial
from time import perf_counter

import numpy as np

from controller.solve.native.machine_code import load_entry
from controller.solve.native.workspace import FAILED, RUNNING, Addresses, make_workspace
from controller.solve.program import Instance, Outcome, Program

_OUTCOMES: tuple[Outcome, ...] = ("late", "optimal", "softened", "failed")
TUNE = [1e-5, 0.02, 1, 2.0, 1 - 1e-9, 0.1]


class NativeSolver:
    """Each solve starts from the last one's plan and multipliers."""

    def __init__(self, program: Program) -> None:
        self._instance = Instance(program)
        self._workspace = make_workspace(program, self._instance)
        self._addresses = Addresses(self._workspace)
        self._result = np.zeros(2, dtype=np.int64)
        self._verdict = self._result.data
        result = self._result.ctypes.data
        self._advance = partial(load_entry(self._workspace), result, result + 8, self._addresses.start)
        self.plan = self._workspace.plan
        self._workspace.tune[: len(TUNE)] = TUNE
        self.reset()

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        self._instance.values[:] = instance.values
        verdict = self._verdict
        self._advance(True)
        while verdict[0] == RUNNING and perf_counter() < deadline:
            self._advance(False)
        return _OUTCOMES[verdict[0]]

    def recover(self) -> None:
        while self._verdict[0] == RUNNING:
            self._advance(False)

    def reset(self) -> None:
        w = self._workspace
        w.plan[:] = w.multipliers[:] = 0.0
        w.side[:] = 1.0
        w.state.stale = True
        self._verdict[0] = FAILED
