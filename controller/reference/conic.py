"""The program stated once in cvxpy, with parameters, and solved by ECOS, Clarabel or OSQP."""

import math
import threading
import time
import warnings
from collections import deque
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from controller.arrays import Matrix, Vector
from controller.reference.polish import Conditions
from controller.synthesis.program import Instance, Outcome, Program
from protocol.errors import InputError


class Attempt(NamedTuple):
    """One call of a solver. The next is made only if this one gives no answer that will do."""

    options: dict[str, Any]
    balanced: bool = False  # the objective is scaled so that the plan's cost and the slack's lie either side of 1


_OSQP = {"solver": "OSQP", "eps_abs": 1e-7, "eps_rel": 1e-7, "polishing": False}  # its own polishing always prints
ATTEMPTS = {
    "ecos": (
        Attempt({"solver": "ECOS"}),
        Attempt({"solver": "ECOS"}, balanced=True),
        Attempt({"solver": "ECOS", "abstol": 1e-6, "reltol": 1e-6, "feastol": 1e-6}),
    ),
    "clarabel": (
        Attempt({"solver": "CLARABEL"}),
        Attempt({"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-12, "tol_feas": 1e-10}),
    ),
    "osqp": (
        Attempt(_OSQP | {"max_iter": 10_000}),
        Attempt(_OSQP | {"max_iter": 200_000, "adaptive_rho_interval": 2000}),  # a step that adapts often can cycle
    ),
}
REFERENCE = "clarabel"  # The others are judged by it, so all its answers are polished. Theirs are if they use slack.
REMEMBERED_SOLVES = 20  # whose times say whether the next can end by its deadline
SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
_NO_SLACK = 1e-6  # less is within the solvers' tolerance


def triangular_root(root: Matrix, n_theta: int) -> Matrix:
    """Return the same cone with as few rows, and as few entries for ``v``, as can be."""
    return np.roll(np.linalg.qr(np.roll(root, -n_theta, axis=1), mode="r"), n_theta, axis=1)


class CvxpyProblems:
    """The cvxpy problems: the hard one, if it comes first, and the softened one. ``bounded`` marks finite bounds."""

    def __init__(self, program: Program, bounded: np.ndarray) -> None:
        self._program, self._bounded, rows = program, bounded, len(program.slopes)
        self.v, self.slack = cp.Variable(program.size), cp.Variable(rows, nonneg=True)
        self._gradient, self._theta = cp.Parameter(program.size), cp.Parameter(program.n_theta)
        self._rhs, self._floor_root = cp.Parameter(rows), cp.Parameter(rows)
        self._penalties = cp.Parameter(rows, nonneg=True)
        self._bounds = cp.Parameter(int(bounded.sum()))
        self._curved = np.array([root is not None and root[:, program.n_theta :].any() for root in program.roots], bool)
        cost, linear_rows = self._linear_rows(cp.sum_squares(self.v) / 2 + self._gradient @ self.v)
        self.problems = [cp.Problem(cp.Minimize(cost), linear_rows)]
        if rows:
            left = self._rhs - sparse.csr_array(program.slopes) @ self.v
            price = self._penalties @ self.slack
            soft = cp.Problem(cp.Minimize(cost + price), linear_rows + self._rows(left + self.slack))
            hard = [cp.Problem(cp.Minimize(cost), linear_rows + self._rows(left))] if program.hard_first else []
            self.problems = [*hard, soft]
        prices = np.r_[program.penalties, program.linear_penalties]
        self.balance = 1 / math.sqrt(prices[np.isfinite(prices)].max(initial=1.0))
        self.balanced = [cp.Problem(self.balance * p.objective, p.constraints) for p in self.problems]

    def assign(self, instance: Instance) -> None:
        # A row whose cone does not depend on v is linear: its root is a number, which comes off the right-hand side.
        rhs, n_theta = np.array(instance.rhs), self._program.n_theta
        for j in np.flatnonzero(~self._curved).tolist():
            root = self._program.roots[j]
            square = 0 if root is None else np.sum((root[:, :n_theta] @ instance.theta) ** 2)
            rhs[j] -= math.sqrt(instance.floor[j] + square)
        self._rhs.value, self._floor_root.value = rhs, np.sqrt(instance.floor)
        self._penalties.value = self._program.penalties * (1 + instance.surcharge)
        self._gradient.value, self._theta.value = instance.gradient, instance.theta
        self._bounds.value = np.array([instance.high, -instance.low])[self._bounded]

    def multipliers(self, problem: cp.Problem) -> Vector:
        """Return the multipliers of a solved problem: those of the chance rows, then those of the linear rows."""
        duals = [constraint.dual_value for constraint in problem.constraints]
        linear_rows, rows = duals.pop(0) if self._bounded.any() else [], np.zeros(len(self._curved))
        if not self._curved.all():
            rows[~self._curved] = duals.pop(0)
        rows[self._curved] = [np.ravel(bound)[0] for bound, _ in duals]
        return np.concatenate([rows, linear_rows])

    def _linear_rows(self, cost: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        program = self._program
        penalties = np.array([program.linear_penalties] * 2)[self._bounded]
        left = sparse.csr_array(np.array([program.linear_rows, -program.linear_rows])[self._bounded]) @ self.v
        soft = np.flatnonzero(np.isfinite(penalties))
        if soft.size:
            slack = cp.Variable(soft.size, nonneg=True)
            cost = cost + penalties[soft] @ slack
            left = left - sparse.eye_array(len(penalties)).tocsc()[:, soft] @ slack
        return cost, [left <= self._bounds] if len(penalties) else []

    def _rows(self, left: cp.Expression) -> list[cp.Constraint]:
        n_theta = self._program.n_theta
        rows = [] if self._curved.all() else [left[np.flatnonzero(~self._curved)] >= 0]
        for j, root in enumerate(self._program.roots):
            if root is not None and self._curved[j]:
                root = triangular_root(root, n_theta)
                by_plan = sparse.csr_array(root[:, n_theta:]) @ self.v[: root.shape[1] - n_theta]
                error = root[:, :n_theta] @ self._theta + by_plan
                rows.append(cp.SOC(left[j], cp.hstack([error, self._floor_root[j : j + 1]])))
        return rows


class ConicSolver:
    """A reference solver. None can be stopped on time, so a solve with a deadline runs in a thread that can be left."""

    def __init__(self, program: Program, name: str) -> None:
        self._attempts, self._is_reference = ATTEMPTS[name], name == REFERENCE
        self._solver = self._attempts[0].options["solver"]
        if self._solver not in cp.installed_solvers():
            raise InputError(
                f"the solver {name} is not installed, since it has no wheel for this platform. With a C compiler, "
                f'`pip install ".[{name}]"` adds it. Or choose native or clarabel.'
            )
        self.plan, self._program = np.zeros(program.size), program
        self._statements: dict[bytes, CvxpyProblems] = {}
        self._running: Future[Outcome] | None = None
        self._seconds: deque[float] = deque(maxlen=REMEMBERED_SOLVES)
        warnings.filterwarnings("ignore", message="Solution may be inaccurate|.*too many subexpressions")

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        if self._running is not None and not self._ends(self._running, deadline):
            return "late"
        self._running = None
        if deadline == math.inf:
            return self._solve(instance)
        # A solver holds the interpreter while it sets up. One that has no hope of ending in time is not started,
        # except now and then, to see whether that is still so.
        if (left := deadline - time.perf_counter()) <= 0:
            return "late"
        if self._seconds and left < min(self._seconds):
            self._seconds.popleft()
            return "late"
        running = self._running = Future()
        mine = instance.copy()
        threading.Thread(target=lambda: running.set_result(self._solve(mine)), name="solver", daemon=True).start()
        return running.result() if self._ends(running, deadline) else "late"

    def reset(self) -> None:
        """Do nothing, since no solve starts from an earlier one."""

    @staticmethod
    def _ends(running: Future[Outcome], deadline: float) -> bool:
        return bool(wait([running], None if deadline == math.inf else max(deadline - time.perf_counter(), 0.0)).done)

    def _statement(self, instance: Instance) -> CvxpyProblems:
        bounded = np.isfinite([instance.high, instance.low])
        if bounded.tobytes() not in self._statements:
            statement = self._statements[bounded.tobytes()] = CvxpyProblems(self._program, bounded)
            statement.assign(instance)
            for problem in statement.problems:
                problem.get_problem_data(self._solver, enforce_dpp=True)
        return self._statements[bounded.tobytes()]

    def _solve(self, instance: Instance) -> Outcome:
        if not instance.is_sound():
            return "failed"
        statement, began = self._statement(instance), time.perf_counter()
        statement.assign(instance)
        for place in range(len(statement.problems)):
            slack = self._find_plan(statement, place, instance)
            if not place:
                self._seconds.append(time.perf_counter() - began)
            if slack is not None:
                return "softened" if (place if self._program.hard_first else slack > _NO_SLACK) else "optimal"
        return "failed"

    def _find_plan(self, statement: CvxpyProblems, place: int, instance: Instance) -> float | None:
        """Solve one of the statement's problems into ``plan``. Return the rows' largest slack, or None for no plan."""
        softened, slack = place == len(statement.problems) - 1, None
        for options, balanced in self._attempts:
            problem = (statement.balanced if balanced else statement.problems)[place]
            try:
                problem.solve(warm_start=False, **options)
            except Exception:  # whatever a solver raises, the step must still be answered
                continue
            if problem.status == cp.USER_LIMIT:
                continue
            if problem.status not in SOLVED or statement.v.value is None or not np.isfinite(statement.v.value).all():
                break
            self.plan[:] = statement.v.value
            slack = float(np.max(statement.slack.value)) if softened and statement.slack.size else 0.0
            if not (self._is_reference or balanced or slack > _NO_SLACK):
                break
            multipliers = statement.multipliers(problem) / (statement.balance if balanced else 1.0)
            if exact := Conditions(self._program, instance, softened).polished(self.plan, multipliers):
                self.plan[:], excess = exact
                return float(excess[: statement.slack.size].max(initial=0.0))
            if not self._is_reference:
                break
        return slack
