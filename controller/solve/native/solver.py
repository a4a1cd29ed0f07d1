"""The native solver as Python sees it."""

import math
from time import perf_counter

from controller.compiled.machine_code import Compiled
from controller.compiled.memory import padded_copy
from controller.solve.native.workspace import FAILED, RUNNING, changing_memory, make_workspace
from controller.solve.program import Instance, Outcome, Program

_OUTCOMES: tuple[Outcome, ...] = ("late", "optimal", "softened", "failed")
_UNFINISHED = (RUNNING, FAILED)


class NativeSolver:
    """Each solve starts from the last one's plan and multipliers."""

    def __init__(self, program: Program) -> None:
        self.instance = Instance(program, padded_copy(Instance(program).values))
        self._workspace = make_workspace(program, self.instance)
        self._kernel = Compiled("controller.solve.native.newton.advance", self._workspace)
        self._advance, self._verdict = self._kernel.call, self._kernel.result
        self.plan = self._workspace.plan
        self._pristine = [(memory, memory.copy()) for memory in changing_memory(self._workspace)]
        self.reset()

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        if instance is not self.instance:
            self.instance.values[:] = instance.values
        self._begun = perf_counter() < deadline
        if not self._begun:
            return "late"
        self._advance(True)
        return self._finish(deadline) if self._verdict[0] in _UNFINISHED else _OUTCOMES[self._verdict[0]]

    def recover(self) -> None:
        """Finish a late solve: its answer is the best start for the next."""
        if not self._begun:
            self.solve(self.instance)
        elif self._verdict[0] == RUNNING:
            self._finish(math.inf)

    def reset(self) -> None:
        for memory, pristine in self._pristine:
            memory[:] = pristine
        self._verdict[0], self._begun = FAILED, True

    def _finish(self, deadline: float) -> Outcome:
        """A solve that fails may have left anything in the workspace. It gets one more try, from nothing."""
        verdict, retried = self._verdict, False
        while verdict[0] in _UNFINISHED:
            failed = verdict[0] == FAILED
            if failed:
                self.reset()
            if (failed and retried) or perf_counter() >= deadline:
                break
            retried = retried or failed
            self._advance(failed)
        return _OUTCOMES[verdict[0]]
