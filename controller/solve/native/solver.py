"""The native solver as Python sees it."""

import math
from time import perf_counter

from controller.compiled.machine_code import Compiled
from controller.compiled.memory import padded_copy
from controller.solve.native.workspace import FAILED, RUNNING, changing_memory, make_workspace
from controller.solve.program import Instance, Outcome, Program

_OUTCOMES: tuple[Outcome, ...] = ("late", "optimal", "softened", "failed")


class NativeSolver:
    """Each solve starts from the last one's plan and multipliers."""

    def __init__(self, program: Program) -> None:
        self._instance = Instance(program, padded_copy(Instance(program).values))
        self._workspace = make_workspace(program, self._instance)
        self._kernel = Compiled("controller.solve.native.newton.advance", self._workspace)
        self._advance, self._verdict = self._kernel.call, self._kernel.result
        self.plan = self._workspace.plan
        self._pristine = [(memory, memory.copy()) for memory in changing_memory(self._workspace)]
        self.reset()

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        self._instance.values[:] = instance.values
        verdict = self._verdict
        verdict[0], self._begin, self._warm = RUNNING, True, True
        while verdict[0] == RUNNING and perf_counter() < deadline:
            self._work()
        return _OUTCOMES[verdict[0]]

    def recover(self) -> None:
        """Finish a late solve: its answer is the best start for the next."""
        while self._verdict[0] == RUNNING:
            self._work()

    def reset(self) -> None:
        for memory, pristine in self._pristine:
            memory[:] = pristine
        self._verdict[0], self._begin, self._warm = FAILED, True, False

    def _work(self) -> None:
        self._advance(self._begin)
        self._begin = False
        if self._verdict[0] == FAILED:
            self._start_afresh()

    def _start_afresh(self) -> None:
        """A failed solve may have left anything in the workspace. It gets one more try, from nothing."""
        retry = self._warm
        self.reset()
        if retry:
            self._verdict[0] = RUNNING
