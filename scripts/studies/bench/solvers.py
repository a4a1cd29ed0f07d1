"""Time every solver on the same recorded instances."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import product
from time import perf_counter, thread_time

import numpy as np

from controller.arrays import Vector
from controller.core.solvers import NativeSolver, make_solver
from scripts.studies.bench.cases import CASES, Recording
from scripts.studies.bench.peers import Call, Peer, StandardForm, direct_clarabel
from scripts.studies.bench.sequential import Sequential, Solved, Start
from scripts.studies.command_line import markdown_table, microseconds

ACCURACY = 1e-4  # of the input's range, in the first input: what the solver's tests demand
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)  # a peer gets the loosest that is as accurate as that
REFERENCE_TOLERANCE = 1e-11
LEAST_STATES = 7
TOLD = ", told when to stop"
LEAD_IN = 20  # steps that the native solver goes through before a single one that is timed
PASSES = 3  # over the recording; each state counts with its median


@dataclass(frozen=True)
class Timing:
    """One solver's times on some states of a recording, and its largest error."""

    solver: str
    seconds: Vector
    states: list[int]
    error: float = np.nan
    note: str = ""
    beside: Vector | None = None  # the native solver's times on these states, if they were taken in turn

    @property
    def figures(self) -> Vector:
        return np.percentile(self.seconds, [50, 99, 100])


class Contest:
    """The solvers on a random choice of a recording's states: as many as can be solved tightly in ``seconds``."""

    def __init__(self, case: Recording, seconds: float) -> None:
        self.case, self._seconds, self._forms = case, seconds, dict[tuple[bool, bytes], StandardForm]()
        prepare, plans, spent = self._prepared(direct_clarabel, REFERENCE_TOLERANCE), {}, 0.0
        self._shuffled: list[int] = np.random.default_rng(0).permutation(case.timed).tolist()
        for state in self._shuffled:
            call, began = prepare(state), thread_time()
            plans[state] = np.array(call()[: case.program.size])
            spent += thread_time() - began
            if spent > seconds and len(plans) >= LEAST_STATES:
                break
        self.states, self._reference, self._native = sorted(plans), plans, NativeSolver(case.program)

    def error(self, state: int, plan: Vector) -> float:
        return self.case.error(state, np.array(plan[: self.case.program.size]), self._reference[state])

    def native(self, states: range | None = None) -> tuple[Vector, list[Vector]]:
        """Solve the recording in order, as the loop does, and return the time and the plan of every state."""
        solver, seconds, plans = self._native, [], []
        solver.reset()
        for state in states or range(len(self.case.instances)):
            if self.case.cold:
                solver.reset()
            solver.load(self.case.instances[state])
            began = perf_counter()
            outcome = solver.solve(solver.instance)
            seconds.append(perf_counter() - began)
            plans.append(solver.plan.copy() if outcome != "failed" else np.nan * solver.plan)
        return np.array(seconds), plans

    def daqp(self, plans: list[Vector]) -> list[Timing]:
        """Time each way to call DAQP.

        It gets more states than Clarabel has time for, so the native ``plans`` judge it.
        """
        case, end, own = self.case, thread_time() + 3 * self._seconds, dict[int, float]()
        solvers = {"set up anew": Sequential(case.program, False), "updated": Sequential(case.program, True)}
        results: dict[str, dict[int, Solved]] = defaultdict(dict)
        for done, state in enumerate(self._shuffled, 1):
            starts, agree = self._starts(solvers["set up anew"], state, plans), partial(self._agree, state)
            stops = {"": None, TOLD: plans[state]}
            for way, guess, stop in product(solvers, starts, stops):
                arguments = case.instances[state], case.softened[state], starts[guess], agree, stops[stop]
                tries = solvers[way].solve(*arguments), solvers[way].solve(*arguments)
                results[f"DAQP, {way}{guess}{stop}"][state] = min(tries, key=lambda solved: solved.seconds)
            own[state] = self._native_at(state)
            if thread_time() > end and done >= LEAST_STATES:
                break
        timings = []
        for name, result in results.items():
            errors = np.array([case.error(state, solved.end.plan, plans[state]) for state, solved in result.items()])
            note = f"{np.mean([solved.rounds for solved in result.values()]):.1f} QPs a solve"
            note += f"; {wrong} too far off" if (wrong := np.sum(errors > ACCURACY)) else ""
            seconds = np.array([solved.seconds for solved in result.values()])
            timings.append(Timing(name, seconds, list(result), errors.max(), note, np.array(list(own.values()))))
        return timings

    def through_cvxpy(self, name: str) -> Timing:
        solver = make_solver(name, self.case.program)

        def solve(state: int) -> Vector:
            solver.solve(self.case.instances[state])
            return solver.plan

        seconds, error = self._time(lambda state: partial(solve, state), np.inf)
        return Timing(f"cvxpy with {name}", seconds, self.states, error)

    def peer(self, name: str, peer: Peer) -> Timing:
        """Time an interior-point solver at the loosest tolerance that is accurate enough."""
        for tolerance in TOLERANCES:
            give_up = np.inf if tolerance == TOLERANCES[-1] else ACCURACY
            seconds, error = self._time(self._prepared(peer, tolerance), give_up)
            if error <= ACCURACY:
                break
        return Timing(name, seconds, self.states, error, f"tolerance {tolerance:.0e}")

    def _agree(self, state: int, plan: Vector, other: Vector) -> bool:
        return self.case.error(state, plan, other) <= ACCURACY

    def _native_at(self, state: int) -> float:
        """Time the native solver by the faster of two tries, as DAQP is, and right after it: the speed varies."""
        return min(self.native(range(max(state - LEAD_IN, 0), state + 1))[0][-1] for _ in range(2))

    def _starts(self, solver: Sequential, state: int, plans: list[Vector]) -> dict[str, Start]:
        instance, last = self.case.instances[state], self.case.instances[state - 1]
        if self.case.cold:
            return {"": solver.cold(instance)}
        solution = Start(plans[state - 1], solver.cold(last).multipliers)
        end = solver.solve(last, self.case.softened[state - 1], solution, lambda *_: True, solution.plan).end
        return {name: solver.warm(end, last, instance, name == ", shifted") for name in (", shifted", ", unshifted")}

    def _prepared(self, peer: Peer, tolerance: float) -> Callable[[int], Call]:
        solvers = {}

        def prepare(state: int) -> Call:
            instance, soft = self.case.instances[state], self.case.softened[state]
            kind = soft, np.isfinite([instance.low, instance.high]).tobytes()
            if kind not in self._forms:
                self._forms[kind] = StandardForm(self.case.program, soft, instance)
            if kind not in solvers:
                solvers[kind] = peer(self._forms[kind], tolerance)
            return solvers[kind](instance)

        return prepare

    def _time(self, prepare: Callable[[int], Call], give_up: float) -> tuple[Vector, float]:
        calls, seconds, error = {state: prepare(state) for state in self.states}, [], 0.0
        calls[self.states[0]]()
        for state, call in calls.items():
            began = thread_time()  # a solve of milliseconds is often interrupted, which must not count against it
            plan = call()
            seconds.append(thread_time() - began)
            if (error := max(error, self.error(state, plan))) > give_up:
                break
        return np.array(seconds), error


def run(name: str, seconds: float, peers: dict[str, Peer]) -> tuple[str, list[str]]:
    """Time all solvers on one case, and return its table and its row of the summary."""
    contest = Contest(case := CASES[name](), seconds)
    passes = [contest.native() for _ in range(PASSES)]
    every, plans = np.median([times for times, _ in passes], axis=0), passes[0][1]
    error = max(contest.error(state, plans[state]) for state in contest.states)
    native, daqps = Timing("native", every[case.timed], case.timed, error), contest.daqp(plans)
    ecos = [contest.through_cvxpy("ecos")] if find_spec("ecos") else []
    interior = [contest.peer(label, peer) for label, peer in peers.items()]

    def ratios(timing: Timing) -> list[str]:
        own = np.percentile(every[timing.states] if timing.beside is None else timing.beside, [50, 99])
        return [f"{ratio:,.{2 if ratio < 10 else 0}f}" for ratio in timing.figures[:2] / own]

    def fastest(timings: list[Timing]) -> str:
        return ", ".join(ratios(min(timings, key=lambda timing: timing.figures[0]))) if timings else ""

    rows = [
        [
            timing.solver,
            f"{len(timing.seconds):,}",
            *map(microseconds, timing.figures),
            "" if np.isnan(timing.error) else f"{timing.error:.0e}",
            *ratios(timing),
            timing.note,
        ]
        for timing in (native, *daqps, *interior, *ecos)
    ]
    heads = ["solver", "states", "median µs", "p99 µs", "max µs", "error", "median ratio", "p99 ratio", "note"]
    report = f"{name}: {sum(case.softened[state] for state in case.timed)} states are softened\n\n" + markdown_table(
        heads, rows
    )
    own_stop, told = ([timing for timing in daqps if timing.solver.endswith(TOLD) == is_told] for is_told in (0, 1))
    rivals = ecos, interior, own_stop, told
    return report, [name, *map(microseconds, native.figures[:2]), f"{error:.0e}", *map(fastest, rivals)]


def summary(rows: list[list[str]]) -> str:
    heads = ["case", "median µs", "p99 µs", "error", "cvxpy with ECOS", "best interior point", "DAQP", f"DAQP{TOLD}"]
    title = "The native solver, and how many times longer the others take (median, p99)"
    return f"{title}\n\n" + markdown_table(heads, rows)
