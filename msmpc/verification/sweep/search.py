"""Sweeping a fault until the loop fails. The struct is what ``verify --sweep --json`` prints."""

from collections.abc import Callable
from dataclasses import replace

from msgspec import Struct, structs

from msmpc.verification.loop import History, record_trial
from msmpc.verification.sweep.faults import SweepKind, last_that_holds, spelled, swept_fault
from msmpc.verification.sweep.outcome import Baseline, SweepPoint
from msmpc.verification.sweep.scenario import Scenario
from msmpc.verification.workers import quiet_and_repeatable
from plant_sim.spec import AnyFault, Link

_USUAL_POINTS = 9  # of a search in one direction, for the progress bar


class SweepFigures(Struct):
    """How much of a fault a loop takes. Amounts are seconds of delay, factors on the gain, or shares of commands."""

    kind: SweepKind
    holds_up_to: float | None  # None if the loop fails even without the fault
    holds_down_to: float | None  # only for the gain
    fails_at: float | None  # the next amount above; None if the loop holds all that were tried
    trials: int  # at each amount
    period: float
    link: Link
    points: list[SweepPoint]  # by their amount


def run_sweep(
    scenario: Scenario, kind: SweepKind, most_trials: int, progress: Callable[[str, float], None] | None = None
) -> SweepFigures:
    """Find the first amount of a fault at which the loop fails, and the last before it at which it holds."""
    plant, campaign = scenario.plant, scenario.campaign
    swept = swept_fault(kind, plant)
    trials = min(swept.trials, most_trials)

    def run(*faults: AnyFault) -> list[History]:
        # A fault that is appended changes neither the noise nor the timing of the plant's own.
        faulty = replace(campaign, plants=structs.replace(plant, faults=(*plant.faults, *faults)))
        with quiet_and_repeatable():
            return [record_trial(faulty, number) for number in range(trials)]

    def holds(amount: float) -> bool:
        if progress is not None:
            share = len(points) / (len(points) + max(_USUAL_POINTS * len(swept.ladders) - len(points), 2))
            progress(f"Trying a {kind} of {spelled(kind, amount)}", share)
        alike = next((point for point in points if swept.effect(point.amount) == swept.effect(amount)), None)
        point = alike or baseline.judge(amount, run(swept.fault(amount)), amount if kind == "gain" else 1.0)
        points.append(structs.replace(point, amount=amount))
        return points[-1].outcome == "holds"

    baseline = Baseline(scenario, run())
    points = [baseline.own_point(swept.none)]
    result = SweepFigures(kind, None, None, swept.none, trials, plant.period, plant.link, points)
    if points[0].outcome == "holds":
        ends = [([swept.none, *amounts, None], last_that_holds(amounts, holds) + 1) for amounts in swept.ladders]
        (result.holds_up_to, result.fails_at), *downwards = (amounts[last : last + 2] for amounts, last in ends)
        result.holds_down_to = downwards[0][0] if downwards else None
    points.sort(key=lambda point: point.amount)
    return result
