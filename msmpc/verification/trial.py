"""Reducing one trial to the few figures that a verdict needs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from controller.arrays import Indices, Matrix, Vector
from controller.assess.cycling import cut_short, is_on
from controller.assess.excursions import FAR, excursions, noise_level
from controller.problem.input_set import minimum_steps
from controller.problem.limits import chance_limits
from controller.synthesis.limits import limit_coefficients
from msmpc.verification.campaign import Campaign
from msmpc.verification.drawn import DrawnPlants
from msmpc.verification.loop import History, TrialEvent, record_trial
from msmpc.verification.settling import Settled, settled
from msmpc.verification.yardsticks import explained_excursion, linear_near, memory_steps, reachable_range

PARTS = 10  # of a trial, that are counted apart
# A trial that ends so many of the log's standard deviations beyond every expected value has run away. The first is
# for a stable model, and for a controller that has stopped believing its sensors and may so have halted a runaway.
RUNAWAY, FAR_RUNAWAY = 10.0, 50.0


@dataclass(frozen=True)
class LimitTrial:
    violations: list[int]  # by part of the trial. The steps that a trial did not reach count as violated
    after_upsets: int  # those of them whose streak began within a horizon after an upset
    excursion: float  # the largest
    explained: float  # the largest that noise could cause


@dataclass(frozen=True)
class TrialFigures:
    limits: list[LimitTrial]
    squared_errors: dict[str, float]  # means, by tracked output
    settled: dict[str, Settled]  # lacks an output whose set-point never stayed for long enough
    cost: float  # of a step
    bill: float  # the part of it that prices make
    statuses: Counter[str]
    lead_in: int
    cycles: dict[str, tuple[int, int]]  # by input with levels: its starts, and the minimum times that were cut short
    events: set[TrialEvent]
    safe_steps: int = 0


def run_trial(campaign: Campaign, number: int) -> TrialFigures:
    history = record_trial(campaign, number)
    diverged = len(history.statuses) < campaign.steps or _has_run_away(campaign, history)
    errors = {
        name: history.outputs[:, i] - history.parameters[name, "setpoint"]
        for i, name in enumerate(history.problem.outputs)
        if name in campaign.setpoints
    }
    cost, bill = _totals(history, errors)
    return TrialFigures(
        limits=list(_limits(campaign, history)),
        squared_errors={name: float(error @ error) / campaign.steps for name, error in errors.items()},
        settled={} if diverged else settled(campaign.design, history, campaign.wander[: len(history.start)]),
        cost=cost / campaign.steps,
        bill=bill / campaign.steps,
        statuses=Counter(history.statuses),
        lead_in=history.lead_in,
        cycles=dict(_cycles(history)),
        events=history.events | {"diverged"} if diverged else history.events,
        safe_steps=history.safe_steps,
    )


def beyond_limits(history: History) -> Matrix:
    """Return how far beyond each limit in force the outputs were, as (limits, steps). Within it, that is negative."""
    problem, limits = history.problem, chance_limits(history.problem)
    own = len(chance_limits(replace(problem, limits=())))  # the outputs' own limits come first, and only they move
    beyond = np.full((len(limits), len(history.outputs)), -np.inf)
    for place, (limit, normal) in enumerate(zip(limits, limit_coefficients(problem), strict=True)):
        for sign, bound in limit.sides:
            scheduled = history.parameters.get((next(iter(limit.coefficients)), "max" if sign > 0 else "min"))
            bounds = bound if scheduled is None or place >= own else sign * scheduled
            beyond[place] = np.maximum(beyond[place], sign * (history.outputs @ normal) - bounds)
    return beyond


def _limits(campaign: Campaign, history: History) -> Iterator[LimitTrial]:
    design, reached = campaign.design, len(history.outputs)
    for beyond, normal in zip(beyond_limits(history), limit_coefficients(history.problem), strict=True):
        total, inherited = history.outputs @ normal, np.arange(reached) == 0
        violated = np.append(beyond > 0, np.ones(campaign.steps - reached, bool))
        parts = np.bincount(np.flatnonzero(violated) * PARTS // campaign.steps, minlength=PARTS)
        # A nonlinear plant's noise is taken where the trial came nearest to the limit from within.
        near = int(np.argmax(np.where(beyond <= 0, beyond, -np.inf))) if reached else None
        local = design if near is None else linear_near(design, history.outputs[near], history.inputs[near])
        explained = max(explained_excursion(local, normal), FAR * noise_level(total, design.horizon))
        # Only a plant that no plan could bring inside during the lead-in is not the controller's doing.
        inherited &= history.statuses[:1] != ["optimal"]
        after_upsets = _after_upsets(np.flatnonzero(beyond > 0), history.upsets, memory_steps(design))
        yield LimitTrial(parts.tolist(), after_upsets, float(excursions(beyond, inherited).max(initial=0.0)), explained)


def _cycles(history: History) -> Iterator[tuple[str, tuple[int, int]]]:
    """Count what each actuator with levels did. The safe input may end a minimum time, and a bound may end min_on."""
    problem, (min_on, min_off) = history.problem, minimum_steps(history.problem)
    uncontrolled = np.isin(history.statuses, ("safe", "unanswered"))
    for j, (name, signal) in enumerate(problem.inputs.items()):
        if signal.levels is not None:
            lowest, next_level = sorted(set(signal.levels))[:2]
            on = is_on(history.inputs[:, j], lowest, next_level)
            exempt = (uncontrolled & (on == (signal.safe != lowest))) | (history.value(name, "max") < next_level)
            yield name, (int(np.sum(np.diff(on) > 0)), cut_short(on, min_on[j], min_off[j], exempt, np.arange(len(on))))


def _after_upsets(violations: Indices, upsets: list[int], horizon: int) -> int:
    """Count the violations whose streak began within a horizon after an upset."""
    began = np.maximum.accumulate(np.where(np.diff(violations, prepend=-2) > 1, violations, 0))
    latest = np.append(-np.inf, upsets)[np.searchsorted(upsets, began, side="right")]
    return int(np.sum(began - latest <= horizon))


def _totals(history: History, errors: dict[str, Vector]) -> tuple[float, float]:
    """Return the problem's cost over the trial, and the part of it that prices make."""
    value = history.value
    cost, bill = sum(np.sum(value(name, "weight") * error**2) for name, error in errors.items()), 0.0
    for name, level, move in zip(history.problem.inputs, history.inputs.T, history.moves.T, strict=True):
        cost += np.sum(value(name, "weight") * (level - value(name, "target")) ** 2)
        cost += np.sum(value(name, "move_weight") * move**2)
        bill += np.sum(value(name, "price") * level)
    return float(cost + bill), float(bill)


def _has_run_away(campaign: Campaign, history: History) -> bool:
    design = campaign.design
    logged, bounded, problem = design.identified.outputs, reachable_range(design), history.problem_at(-1)
    if bounded is not None and isinstance(campaign.plants, DrawnPlants):
        return False  # the plant is stable, and its inputs are bounded
    asked = np.array([[y.min, y.max, y.setpoint] for y in problem.outputs.values()], dtype=float).T
    expected = np.vstack([[logged.low, logged.high] if bounded is None else bounded, asked])
    last = history.outputs[-1]
    distance = (np.maximum(last - np.nanmax(expected, axis=0), np.nanmin(expected, axis=0) - last) / logged.std).max()
    return bool(distance > (RUNAWAY if bounded is not None or history.statuses[-1] == "safe" else FAR_RUNAWAY))
