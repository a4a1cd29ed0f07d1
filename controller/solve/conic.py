"""The program stated once in cvxpy, with parameters, and solved by ECOS, Clarabel or OSQP."""

import math
import threading
import time
import warnings
from collections import deque
from concurrent.futures import Future
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from controller.arrays import Matrix
from controller.solve.program import Instance, Outcome, Program

# Clarabel is the reference for the other solvers, so it is asked for more digits than it gives by default.
OPTIONS: dict[str, dict[str, Any]] = {
    "ecos": {"solver": "ECOS"},
    "clarabel": {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-12, "tol_feas": 1e-10},
    "osqp": {"solver": "OSQP", "eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 50_000, "polishing": True},
}
REMEMBERED_SOLVES = 20
SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def cone_root(cone: Matrix, knowns: int) -> Matrix:
    """A factor ``R`` with ``R' R = cone``, as few rows as its rank, and as few entries for ``u`` as can be."""
    values, vectors = np.linalg.eigh(cone)
    kept = values > 1e-14 * values.max(initial=0.0)
    root = (vectors[:, kept] * np.sqrt(values[kept])).T
    return np.roll(np.linalg.qr(np.roll(root, -knowns, axis=1), mode="r"), knowns, axis=1)


class Statement:
    """The hard and the softened problem, which share their variables and parameters."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.u = cp.Variable(program.size)
        self._gradient = cp.Parameter(program.size)
        self._bounds = cp.Parameter(len(program.hard))
        self._room = cp.Parameter(len(program.chances))
        self._known = cp.Parameter(program.knowns)
        self._floor_root = cp.Parameter(len(program.chances))
        self._penalty = cp.Parameter(nonneg=True)
        self._curved = np.array([row.cone[program.knowns :].any() for row in program.chances], dtype=bool)
        self._slopes = np.zeros((len(program.chances), program.knowns + program.size))
        self._known_cones = np.zeros((len(program.chances), program.knowns, program.knowns))
        for j, row in enumerate(program.chances):
            self._slopes[j, : len(row.slope)] = row.slope
            self._known_cones[j] = row.cone[: program.knowns, : program.knowns]

        cost = cp.quad_form(self.u, program.hessian / 2, assume_PSD=True) + self._gradient @ self.u
        self.hard = self.soft = cp.Problem(cp.Minimize(cost), self._input_limits())
        if program.chances:
            left = self._room - sparse.csr_array(self._slopes[:, program.knowns :]) @ self.u
            slack = cp.Variable(len(program.chances), nonneg=True)
            self.hard = cp.Problem(cp.Minimize(cost), self._input_limits() + self._chance_limits(left))
            self.soft = cp.Problem(
                cp.Minimize(cost + self._penalty * cp.sum(slack)),
                self._input_limits() + self._chance_limits(left + slack),
            )

    def assign(self, instance: Instance) -> None:
        known = instance.known
        # A row whose cone does not depend on u is linear: its root is a number, which comes off the room.
        root = np.sqrt(np.maximum(self._known_cones @ known @ known + instance.floor, 0.0))
        self._room.value = instance.room - self._slopes[:, : len(known)] @ known - np.where(self._curved, 0.0, root)
        self._gradient.value = instance.gradient
        self._bounds.value = instance.bounds
        self._known.value = known
        self._floor_root.value = np.sqrt(instance.floor)
        self._penalty.value = instance.penalty[0]

    def _input_limits(self) -> list[cp.Constraint]:
        program = self._program
        limits = [sparse.csr_array(program.hard) @ self.u <= self._bounds] if len(program.hard) else []
        for sign, bound in ((1.0, program.upper), (-1.0, program.lower)):
            finite = np.flatnonzero(np.isfinite(bound))
            if finite.size:
                limits.append(sign * self.u[finite] <= sign * bound[finite])
        return limits

    def _chance_limits(self, left: cp.Expression) -> list[cp.Constraint]:
        knowns = self._program.knowns
        limits = [] if self._curved.all() else [left[np.flatnonzero(~self._curved)] >= 0]
        for j in np.flatnonzero(self._curved).tolist():
            root = cone_root(self._program.chances[j].cone, knowns)
            reach = root.shape[1] - knowns
            spread = root[:, :knowns] @ self._known + sparse.csr_array(root[:, knowns:]) @ self.u[:reach]
            limits.append(cp.SOC(left[j], cp.hstack([spread, self._floor_root[j : j + 1]])))
        return limits


class ConicSolver:
    """None of these solvers can be stopped on time, so a solve with a deadline runs in a thread that can be left."""

    def __init__(self, program: Program, name: str) -> None:
        self.instance, self.plan = Instance(program), np.zeros(program.size)
        self._program = program
        self._options = OPTIONS[name]
        self._statement = Statement(program)
        self._running: Future[Outcome] | None = None
        self._waiting: Instance | None = None
        self._seconds: deque[float] = deque(maxlen=REMEMBERED_SOLVES)
        warnings.filterwarnings("ignore", message="Solution may be inaccurate|.*too many subexpressions")
        self._statement.assign(Instance(program))
        for problem in (self._statement.hard, self._statement.soft):
            problem.get_problem_data(self._options["solver"], enforce_dpp=True)

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        if self._running is not None and not self._ends(self._running, deadline):
            return "late"
        self._running = self._waiting = None
        if deadline == math.inf:
            return self._solve(instance)
        self._waiting = Instance(self._program, instance.values.copy())
        # A solver holds the interpreter while it sets up. With no hope of ending in time, it starts after the reply.
        if deadline - time.perf_counter() < min(self._seconds, default=0.0):
            return "late"
        running = self._start(self._waiting)
        return running.result() if self._ends(running, deadline) else "late"

    def recover(self) -> None:
        """A late solve ends by itself in its thread, and so shows whether the next may be in time."""
        if self._waiting is not None:
            self._start(self._waiting)

    def reset(self) -> None:
        """No solve starts from an earlier one."""

    def _start(self, instance: Instance) -> Future[Outcome]:
        running = self._running = Future()
        self._waiting = None
        threading.Thread(target=lambda: running.set_result(self._solve(instance)), name="solver", daemon=True).start()
        return running

    @staticmethod
    def _ends(running: Future[Outcome], deadline: float) -> bool:
        try:
            running.result(None if deadline == math.inf else max(deadline - time.perf_counter(), 0.0))
        except TimeoutError:
            return False
        return True

    def _solve(self, instance: Instance) -> Outcome:
        if not np.isfinite(instance.values).all():
            return "failed"
        began = time.perf_counter()
        self._statement.assign(instance)
        solved = self._attempt(self._statement.hard)
        self._seconds.append(time.perf_counter() - began)
        if solved:
            return "optimal"
        return "softened" if self._attempt(self._statement.soft) else "failed"

    def _attempt(self, problem: cp.Problem) -> bool:
        try:
            problem.solve(warm_start=False, **self._options)
        except Exception:  # whatever a solver raises, the step must still be answered
            return False
        plan = self._statement.u.value
        if problem.status not in SOLVED or plan is None or not np.isfinite(plan).all():
            return False
        self.plan[:] = plan
        return True
