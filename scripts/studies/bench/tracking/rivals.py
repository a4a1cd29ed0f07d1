"""Nominal MPCs with the true model and its Kalman filter: on DAQP, TinyMPC and HPIPM.

All have the design's cost, with the LQR's value at the end of the horizon, and its bounds and limits.
"""

from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from controller.arrays import Matrix, Vector
from protocol.errors import InputError
from scripts.studies.bench.tracking.loop import FLAGS, Contender, Scenario, library, pointers
from scripts.studies.exported.host import run
from scripts.studies.plants import masses
from scripts.studies.plants.masses import Masses

Solve = Callable[
    [Vector, Vector], tuple[Vector, float]
]  # the first move and its seconds, from the state and its target
_TINY_RHO, _TINY_ITERATIONS = 0.3, 100  # a rho of a third or three times that raises its cost


class Nominal:
    """The MPC's model, whose state is the plant's and the last inputs, and whose inputs are the moves."""

    def __init__(self, case: Masses) -> None:
        (A, by_force), count = case.model, len(case.pushed)
        B, C = by_force[:, case.pushed], np.eye(case.count, len(A))
        self.case, self.order, self.count = case, len(A), count
        self.A = np.block([[A, B], [np.zeros((count, len(A))), np.eye(count)]])
        self.B = np.vstack([B, np.eye(count)])
        self.Q = np.diag(np.isin(np.arange(len(self.A)), case.pushed).astype(float))
        self.R = masses.MOVE_WEIGHT * np.eye(count)
        self.P = solve_discrete_are(self.A, self.B, self.Q, self.R)
        self.most = np.r_[[masses.LIMIT] * case.count, [np.inf] * case.count, [masses.MOST_FORCE] * count]
        steady = np.vstack([np.linalg.solve(np.eye(len(A)) - A, B), np.eye(count)])
        self.target = steady @ np.linalg.inv(steady[list(case.pushed)])  # from the set-points
        sensor = masses.SENSOR_NOISE**2 * np.eye(case.count)
        prior = solve_discrete_are(A.T, C.T, masses.FORCE_NOISE**2 * by_force @ by_force.T, sensor)
        self.gain = prior @ C.T @ np.linalg.inv(C @ prior @ C.T + sensor)

    def condensed(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return the Hessian in the inputs, and the gradient and the positions in [state, set-points, inputs]."""
        size, count, horizon = len(self.A), self.count, self.case.horizon
        state, setpoints, inputs = np.split(np.eye(size + count + horizon * count), [size, size + count])
        cost, positions = np.zeros((len(state.T),) * 2), []
        for k, now in enumerate(np.split(inputs, horizon), 1):
            move = now - state[self.order :]
            state = self.A @ state + self.B @ move
            error = state - self.target @ setpoints
            cost += move.T @ self.R @ move + error.T @ (self.P if k == horizon else self.Q) @ error
            positions.append(state[: self.case.count])
        first = size + count
        return cost[first:, first:], cost[first:, :first], np.vstack(positions)

    def macros(self, **more: int) -> list[str]:
        """Return the compiler's arguments that define the model's sizes, and these."""
        sizes = {"ORDER": self.order, "INPUTS": self.count, "OUTPUTS": self.case.count} | more
        return [f"-D{name}={size}" for name, size in sizes.items()]

    def filtered(self, make_solve: Callable[[], Solve]) -> Contender:
        """Put the filter in front of a solver that Python calls. Only the solver's own call counts."""

        def start() -> Any:
            state, solve = np.zeros(len(self.A)), make_solve()

            def law(readings: Vector, setpoints: Vector) -> tuple[Vector, float]:
                state[: self.order] += self.gain @ (readings - state[: len(readings)])
                move, seconds = solve(state, self.target @ setpoints)
                last, most = state[self.order :], masses.MOST_FORCE
                state[:] = self.A @ state + self.B @ (np.clip(last + move, -most, most) - last)
                return state[self.order :], seconds

            return law

        return Contender.in_python(self.case, start, 5)


def daqp_library(source: Path | None, folder: Path) -> str | None:
    """Return the path of DAQP's library: compiled for this processor from ``source``, or else that of its wheel."""
    if source is None:
        found = find_spec("daqp")
        if found and not version("daqp").startswith("0.11."):
            raise InputError("the benchmark declares the structs of DAQP 0.11. Run `pip install 'daqp==0.11.*'`.")
        return found.origin if found else None
    api = next(source.rglob("api.c"), None)
    if api is None:
        raise InputError(f"{source} has no api.c. Give the folder of DAQP 0.11's unpacked sources.")
    path = folder / "libdaqp.so"
    if not path.exists():
        own_flags = "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"  # as in its wheel
        run("cc", *FLAGS, *own_flags, f"-I{api.parents[1] / 'include'}", *api.parent.glob("*.c"), "-lm", "-o", path)
    return str(path.resolve())


def on_daqp(scenario: Scenario, daqp: str, folder: Path, parametric: bool) -> tuple[Contender, Vector]:
    """Return the MPC on DAQP, and an array in which each lap notes the steps with an active constraint."""
    mpc = Nominal(scenario.case)
    hessian, gradient, positions = mpc.condensed()
    offsets, normals = np.hsplit(positions, [len(gradient.T)])
    if parametric:
        free = -np.linalg.solve(hessian, gradient)
        offsets = np.vstack([free, offsets + normals @ free])
    bounds = np.r_[[masses.MOST_FORCE] * len(hessian), [masses.LIMIT] * len(normals)]
    macros = mpc.macros(PARAMETRIC=int(parametric), VARIABLES=len(hessian), ROWS=len(bounds))
    calls, active = library(folder, f"daqp-{parametric}", "daqp.c", *macros, daqp), np.zeros(scenario.steps, np.intc)
    matrices = scenario.model, mpc.gain.T, hessian, normals, bounds, gradient.T, offsets.T
    tables = pointers(*map(np.ascontiguousarray, matrices), active)

    def start() -> Any:
        if calls.start(tables) < 0:
            raise RuntimeError("DAQP could not be set up.")
        return tables

    return Contender(start, calls.feedback, calls.prepare), active


def on_tinympc(scenario: Scenario, _folder: Path) -> Contender:
    """Return the MPC on TinyMPC, warm, at its default tolerances."""
    import tinympc

    case, mpc = scenario.case, Nominal(scenario.case)

    def make_solve() -> Solve:
        solver, most = tinympc.TinyMPC(), np.minimum(mpc.most, 1e6)
        solver.setup(
            mpc.A, mpc.B, mpc.Q, mpc.R, case.horizon + 1, _TINY_RHO, x_min=-most, x_max=most, max_iter=_TINY_ITERATIONS
        )

        def solve(state: Vector, target: Vector) -> tuple[Vector, float]:
            solver.set_x0(state)
            solver.set_x_ref(target)
            began = perf_counter()
            solver._solver.solve()
            seconds = perf_counter() - began
            return solver._solver.solution.u[:, 0], seconds

        return solve

    return mpc.filtered(make_solve)


def on_hpipm(scenario: Scenario, folder: Path) -> Contender:
    """Return the MPC on HPIPM, which works on the stages. CasADi's wheel has it without processor-specific code."""
    found, mpc = find_spec("casadi"), Nominal(scenario.case)
    assert found is not None and found.origin is not None
    casadi, limited = Path(found.origin).parent, np.flatnonzero(np.isfinite(mpc.most)).astype(np.intc)
    linking = f"-I{casadi / 'include'}", f"-L{casadi}", f"-Wl,-rpath,{casadi}", "-lhpipm", "-lblasfeo"
    calls = library(folder, "hpipm", "hpipm.c", *mpc.macros(HORIZON=scenario.case.horizon), *linking)
    pulls, most = (-mpc.Q @ mpc.target, -mpc.P @ mpc.target), mpc.most[limited]
    matrices = scenario.model.T, mpc.gain, mpc.A, mpc.B, mpc.Q, mpc.R, mpc.P, *pulls, most, -most
    tables = pointers(*map(np.asfortranarray, matrices), limited)
    return Contender(lambda: (calls.start(tables), tables)[1], calls.feedback, calls.prepare, 5)
