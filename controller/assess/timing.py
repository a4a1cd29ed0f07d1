"""How long a design's step takes on this machine."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from controller.assess.draws import resting_state
from controller.core.stepper import Stepper
from controller.problem.findings import Finding
from controller.synthesis.design import Design

USABLE = 0.8  # of the budget; the rest is for checking the plan and sending it
_STEPS, _FEWEST_STEPS, _LONGEST = 60, 8, 0.5  # and seconds, after which the fewest will do


def time_steps(design: Design) -> tuple[float, float]:
    """Seconds to an answer, and for a whole step: medians, so that other work on the machine does not count.

    The controller takes its own model from the log's mean to the set-points.
    """
    problem, found, stepper = design.problem, design.identified, Stepper(design)
    model, count, random = found.model, len(problem.inputs), np.random.default_rng(0)
    state = resting_state(model)
    drives, names = found.drives.centre.copy(), [*problem.outputs, *problem.disturbances]
    innovations = random.multivariate_normal(np.zeros(len(model.S)), model.S, _STEPS)
    times: list[tuple[float, float]] = []
    for innovation in innovations:
        readings = np.append(found.outputs.physical(model.C @ state + innovation), drives[count:])
        measured = dict(zip(names, readings.tolist(), strict=True))
        applied = dict(zip(problem.inputs, drives.tolist(), strict=False))
        began = perf_counter()
        decision = stepper.feedback(measured, applied)
        answered = perf_counter()
        stepper.prepare()
        times.append((answered - began, perf_counter() - began))
        if len(times) >= _FEWEST_STEPS and sum(whole for _, whole in times) > _LONGEST:
            break
        drives[:count] = [decision.inputs[name] for name in problem.inputs]
        state = model.A @ state + model.B @ found.drives.scaled(drives) + model.drift + model.K @ innovation
    answer, whole = np.median(times, axis=0).tolist()
    return answer, whole


def timing_findings(design: Design, answer: float, whole: float) -> Iterator[Finding]:
    budget = design.problem.control.budget or design.period
    if whole > design.period:
        size, remedy = f"{_micro(whole)}, and the period is {_micro(design.period)}", "or lengthen the period"
    elif answer > USABLE * budget:
        size, remedy = f"{_micro(answer)}, and its budget is {_micro(budget)}", "or raise `budget` under [control]"
    else:
        return
    message = f"On this machine a step takes about {size}. In real time, most plans would come too late."
    yield Finding("over_budget", "warning", message, f"Shorten the horizon, drop limits that cannot bind, {remedy}.")


def _micro(seconds: float) -> str:
    return f"{1e6 * seconds:.3g} µs" if seconds < 0.9995e-3 else f"{1e3 * seconds:.3g} ms"
