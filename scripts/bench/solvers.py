"""Every solver on the same recorded instances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from controller.arrays import Matrix, Vector
from controller.solve import make_solver
from scripts.bench.cases import CASES, Case
from scripts.bench.peers import Call, Peer, direct_clarabel
from scripts.bench.tables import microseconds, table

ACCURACY = 1e-4  # of the input's range, in the first input: what the solver's tests demand
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)  # a peer gets the loosest that is as accurate as that
REFERENCE_TOLERANCE = 1e-11
LEAST_STATES = 12


@dataclass(frozen=True)
class Timing:
    solver: str
    seconds: Vector
    error: float
    compiled_peer: bool = False


def run(names: list[str], seconds: float, peers: dict[str, Peer]) -> Iterator[str]:
    """A table for each case. ``seconds`` is what the reference solutions of one case may take; it sets their number."""
    for name in names:
        case = CASES[name]()
        states, reference = _reference(case, seconds)
        judge = partial(_error, case, reference)
        timings = [_native(case, states, judge)]
        timings += [_through_cvxpy(case, states, solver, judge) for solver in ("ecos", "clarabel")]
        timings += [_peer(case, states, label, peer, judge) for label, peer in peers.items()]
        yield _report(name, case, states, timings)


def _reference(case: Case, seconds: float) -> tuple[list[int], Matrix]:
    """A random choice of the timed states, as many as there is time for, and a tight solution of each."""
    prepare = _hard_or_soft(case, direct_clarabel, REFERENCE_TOLERANCE)
    plans, end = {}, perf_counter() + seconds
    for state in np.random.default_rng(0).permutation(case.timed).tolist():
        plans[state] = prepare(state)()[: case.program.size]
        if perf_counter() > end and len(plans) >= LEAST_STATES:
            break
    return sorted(plans), np.array([plans[state] for state in sorted(plans)])


def _hard_or_soft(case: Case, peer: Peer, tolerance: float) -> Callable[[int], Call]:
    forms = {soft: peer(case.program, soft, tolerance) for soft in {case.softened[state] for state in case.timed}}
    return lambda state: forms[case.softened[state]](case.instances[state])


def _error(case: Case, reference: Matrix, plans: list[Vector]) -> float:
    program, first = case.program, case.program.stride
    errors = np.abs(np.array([plan[:first] for plan in plans]) - reference[:, :first])
    return float(np.nan_to_num(errors / (program.upper - program.lower)[:first], nan=np.inf).max())


def _native(case: Case, states: list[int], judge: Callable[[list[Vector]], float]) -> Timing:
    """It goes through the whole recording, as in the loop, and counts on the same states as the others."""
    solver, seconds, plans = make_solver("native", case.program), [], []
    for instance in case.instances:
        if case.cold:
            solver.reset()
        began = perf_counter()
        outcome = solver.solve(instance)
        seconds.append(perf_counter() - began)
        plans.append(solver.plan.copy() if outcome != "failed" else np.nan * solver.plan)
    return Timing("native", np.array(seconds)[states], judge([plans[state] for state in states]))


def _through_cvxpy(case: Case, states: list[int], name: str, judge: Callable[[list[Vector]], float]) -> Timing:
    solver = make_solver(name, case.program)

    def solve(state: int) -> Vector:
        solver.solve(case.instances[state])
        return solver.plan.copy()

    seconds, plans = _time([partial(solve, state) for state in states])
    return Timing(f"cvxpy with {name}", seconds, judge(plans))


def _peer(case: Case, states: list[int], name: str, peer: Peer, judge: Callable[[list[Vector]], float]) -> Timing:
    for tolerance in TOLERANCES:
        seconds, plans = _time(list(map(_hard_or_soft(case, peer, tolerance), states)))
        if judge(plans) <= ACCURACY:
            break
    return Timing(f"{name}, tolerance {tolerance:.0e}", seconds, judge(plans), compiled_peer=True)


def _time(calls: list[Call]) -> tuple[Vector, list[Vector]]:
    calls[0]()
    seconds, plans = [], []
    for call in calls:
        began = perf_counter()
        plan = call()
        seconds.append(perf_counter() - began)
        plans.append(np.array(plan))
    return np.array(seconds), plans


def _report(name: str, case: Case, states: list[int], timings: list[Timing]) -> str:
    figures = {timing.solver: np.percentile(timing.seconds, [50, 99, 100]) for timing in timings}
    native = figures["native"]
    rows = [
        [
            timing.solver,
            *map(microseconds, figures[timing.solver]),
            f"{timing.error:.0e}",
            *(f"{ratio:,.0f}" for ratio in (figures[timing.solver] / native)[:2]),
        ]
        for timing in timings
    ]
    fastest = min(figures[timing.solver][0] for timing in timings if timing.compiled_peer)
    return (
        f"{name}: {len(states)} states, {sum(case.softened[state] for state in states)} softened; "
        f"native is {fastest / native[0]:,.0f} times as fast as the fastest compiled peer\n\n"
        + table(["solver", "median µs", "p99 µs", "max µs", "error", "median ratio", "p99 ratio"], rows)
    )
