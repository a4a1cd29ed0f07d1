"""Another checkout's solvers, in a process of their own, on that checkout's cases of the same names.

This file is run with the checkout as its path. It answers each line ``CASE SOLVER SECONDS`` with a list of times.
"""

import json
import sys
from functools import lru_cache
from time import perf_counter, thread_time
from typing import Any

import numpy as np


@lru_cache(1)
def _case(name: str) -> Any:
    from scripts.bench.cases import CASES

    return CASES[name]() if name in CASES else None


def _times(case: Any, name: str, allowance: float) -> list[float]:
    from controller.solve import make_solver

    solver, seconds = make_solver(name, case.program), []
    if name == "native":
        for instance in case.instances:
            if case.cold:
                solver.reset()
            solver.instance.values[:] = instance.values
            began = perf_counter()
            solver.solve(solver.instance)
            seconds.append(perf_counter() - began)
        return [seconds[state] for state in case.timed]
    for state in np.random.default_rng(0).permutation(case.timed).tolist():
        began = thread_time()
        solver.solve(case.instances[state])
        seconds.append(thread_time() - began)
        if len(seconds) > 3 and sum(seconds[1:]) > allowance:
            break
    return seconds[1:]  # the first includes cvxpy's compilation


def main() -> None:
    from msmpc import save_design
    from scripts.bench.cases import paper_design

    save_design(paper_design(), sys.argv[1])
    print("ready", flush=True)
    for line in sys.stdin:
        name, solver, allowance = line.split()
        print(json.dumps([] if _case(name) is None else _times(_case(name), solver, float(allowance))), flush=True)


if __name__ == "__main__":
    main()
