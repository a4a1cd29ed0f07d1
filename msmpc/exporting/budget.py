"""The default budget: enough for hard but ordinary events, and no more than wild ones really use.

A larger one would only raise the bound on a step. Both kinds of event are tried on a controller with no limit.
"""

import numpy as np

from controller.decision import Decision
from controller.problem.tables import designed_setpoints
from controller.runtime.controller import Controller
from msmpc.exporting.trial import has_run_away
from msmpc.verification.drawn import DrawnPlants

_HEADROOM = 1.5  # over the hardest ordinary solve
_SIZES = 3.0, 15.0  # of the set-point steps, in the log's standard deviations
_STEPS, _DWELL = 200, 20  # for each size
_WILD_SIZE, _WILD_STEPS, _WILD_RUN = 3.0, 100, 10  # standard deviations; steps in all, and between two resets
_WILDEST = 12  # times the hardest ordinary solve, at which a wild one is given up


def ample_work(controller: Controller, seen: int) -> int:
    """Return the work to allow a solve, if the hardest that has been ``seen`` so far took so much."""
    ordinary, budgets = max(seen, _hardest_work(controller)), controller.stepper.tuning.tables.c
    most = min(_WILDEST * ordinary + budgets.small_budget, budgets.budget)
    controller.stepper.limit_work(most, budgets.small_budget, budgets.preview_work)
    return max(round(_HEADROOM * ordinary), _wild_work(controller))


def _hardest_work(controller: Controller) -> int:
    """Return the work of the hardest solve through large set-point steps, with a few jumps of the readings.

    The steps in which a plant is lost do not count, and nor does a solve far beyond all others.
    """
    design, works = controller.design, list[int]()
    plants, random, logged = DrawnPlants(design), np.random.default_rng(0), design.identified.outputs
    outputs, designed = list(design.problem.outputs), designed_setpoints(design.problem)
    for size in _SIZES:
        plant, offsets, run = plants.draw(0), dict[str, float](), [0]
        controller.reset()
        for k in range(_STEPS):
            if not k % _DWELL:
                jumps = dict(zip(outputs, logged.std * random.uniform(-1, 1, len(outputs)), strict=True))
                setpoints = {name: aim + size * jumps[name] for name, aim in designed.items()}
                offsets = jumps if k // _DWELL % 4 == 3 or not designed else offsets
            measured = {name: value + offsets.get(name, 0.0) for name, value in plant.measured.items()}
            decision = controller.step(measured, plant.applied, setpoints)
            run.append(_work(controller, decision))
            plant.advance(decision.inputs)
            if has_run_away(plant, logged):
                del run[max(len(run) - 2 * _DWELL, 1) :]
                break
        works += run
    return int(min(max(works), 3 * np.percentile(works, 99)))


def _wild_work(controller: Controller) -> int:
    """Return the work of a hard solve under readings that jump at random, so that no plan keeps the limits."""
    problem, found, random = controller.design.problem, controller.design.identified, np.random.default_rng(0)
    signals, designed, works = [*problem.outputs, *problem.disturbances], designed_setpoints(problem), []
    centre = np.r_[found.outputs.centre, found.drives.centre[len(problem.inputs) :]]
    spread = _WILD_SIZE * np.r_[found.outputs.std, found.drives.std[len(problem.inputs) :]]
    for k in range(_WILD_STEPS):
        if not k % _WILD_RUN:
            controller.reset()
        drawn = random.uniform(centre - spread, centre + spread, (2, len(signals))).tolist()
        measured, aims = (dict(zip(signals, values, strict=True)) for values in drawn)
        works.append(_work(controller, controller.step(measured, None, {name: aims[name] for name in designed})))
    return int(min(max(works), 2 * np.percentile(works, 90)))


def _work(controller: Controller, decision: Decision) -> int:
    """Return the work of the last solve, or 0 if it did not end in a plan: one that fails takes all that it gets."""
    return 0 if decision.cause else int(controller.stepper.engine.state["plan_solver"].c.work)
