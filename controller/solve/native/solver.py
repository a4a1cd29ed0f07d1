"""The native solver as Python sees it."""

import math
from time import perf_counter

from controller.solve.native.entry import compiled
from controller.solve.native.workspace import Addresses, make_workspace
from controller.solve.program import Instance, Outcome, Program

_OUTCOMES: tuple[Outcome, ...] = ("late", "optimal", "softened", "failed")
_advance = compiled()
TUNE = [1e-5, 0.02, 1, 2.0, 1 - 1e-9, 0.1]


class NativeSolver:
    def __init__(self, program: Program) -> None:
        self._instance = Instance(program)
        self._workspace = make_workspace(program, self._instance)
        self._addresses = Addresses(self._workspace)
        self.plan = self._workspace.plan
        self._workspace.tune[: len(TUNE)] = TUNE
        self.reset()

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        self._instance.values[:] = instance.values
        verdict = _advance(self._addresses.start, True)
        while not verdict and perf_counter() < deadline:
            verdict = _advance(self._addresses.start, False)
        if verdict == 3:
            self.reset()
        return _OUTCOMES[verdict]

    def recover(self) -> None:
        pass

    def reset(self) -> None:
        w = self._workspace
        w.plan[:] = w.multipliers[:] = 0.0
        w.side[:] = 1.0
        w.state.stale = True
