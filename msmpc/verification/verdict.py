"""Turning trials into figures and a verdict. The structs are what ``verify --json`` prints."""

from collections import Counter
from collections.abc import Sequence
from math import isfinite, sqrt
from statistics import fmean
from typing import get_args

from msgspec import Struct

from controller.assess.extrapolation import SETPOINT_CODE, KeyedValues, extrapolations
from controller.assess.intervals import CONFIDENCE, mean_interval, rate_interval, with_upsets
from controller.assess.loop import UNSTABLE_CODE, check_loop, loop_findings
from controller.problem.findings import Finding
from controller.problem.limits import ChanceLimit, chance_limits
from msmpc.verification.campaign import Campaign
from msmpc.verification.drawn import DrawnPlants
from msmpc.verification.grades import Verdict, worst
from msmpc.verification.loop import TrialEvent
from msmpc.verification.settling import OBSTACLES, MissCause, Obstacle, Settled
from msmpc.verification.stress.result import StressResult, judge_stress
from msmpc.verification.stress.trials import StressTrial
from msmpc.verification.trial import PARTS, LimitTrial, TrialFigures
from msmpc.verification.yardsticks import memory_steps
from protocol.wire.messages import STATUSES

_FORMAT_VERSION = 1
# The predictive rule aims at the allowed share itself, and no number of trials can show that a rate is not a hair
# above that. So a limit passes up to this much more, as a part of the allowed share.
RATE_ALLOWANCE = 0.1
MOST_SAFE = 0.1  # of the steps; a loop that spends more on the safe input is not controlling its plant
ODD_TRIALS = 0.1  # the share of trials that may miss a set-point, as after a late upset


class LimitResult(Struct):
    name: str
    allowed: float  # this and the next seven are shares of steps
    threshold: float  # the most that passes
    rate: float
    low: float
    high: float
    worst_trial: float
    worst_tenth: float  # of a trial's length, over all trials
    last_tenth: float
    verdict: Verdict
    worst_excursion: float  # beyond the limit, in its units
    explained_excursion: float  # what noise could cause, in the trial that came nearest to that or passed it most
    far_trials: int  # in which an excursion was larger than noise explains


class SetpointResult(Struct):
    name: str
    settled_error: float  # the median of the trials with this cause; for an oscillation, its standard deviation
    cause: Obstacle | MissCause | None
    missed: int  # trials in which it was reachable and missed
    verdict: Verdict


class CycleResult(Struct):
    name: str  # of an input with levels
    starts_per_hour: float
    cut_short: int  # times on or off below their minimum, in all trials


class Cost(Struct):
    mean: float  # of a step
    low: float | None
    high: float | None


class VerificationFigures(Struct, kw_only=True):
    format_version: int = _FORMAT_VERSION
    verdict: Verdict
    plant: str | None  # its file or its kind; None for plants drawn from the design
    has_log: bool  # False for a design from a given model
    trials: int
    steps: int
    seed: int
    confidence: float = CONFIDENCE
    limits: list[LimitResult] = []
    setpoints: list[SetpointResult] = []  # those that stayed the same for long enough
    cycles: list[CycleResult] = []
    statuses: dict[str, float] = {}  # shares of the steps that were reached
    safe_share: float = 0.0  # of those steps, on the controller's safe input or the plant's own
    cost: Cost | None = None  # this, the bill and the errors leave out the trials that diverged
    bill: Cost | None = None  # None without a price
    rms_errors: dict[str, float] = {}
    diverged: int = 0  # trials
    shut_down: int = 0
    drifted: int = 0  # trials in which the plant differed from its log
    suffered: int = 0  # and in which control itself was poor
    longest_lead_in: int = 0
    logged_upsets: int = 0  # that drawn plants replay
    findings: list[Finding] = []  # what these trials cannot vouch for
    stress: StressResult | None = None  # it counts in the verdict, and in no other figure


def judge(
    campaign: Campaign, finished: Sequence[TrialFigures | list[StressTrial]], plant_name: str | None
) -> VerificationFigures:
    """Return the figures and the verdict of what ``run_trials`` gave."""
    trials = [one for one in finished if isinstance(one, TrialFigures)]
    stress = judge_stress(campaign, [trial for one in finished if isinstance(one, list) for trial in one])
    problem, sound = campaign.design.problem, [trial for trial in trials if "diverged" not in trial.events]
    limits = [
        _judge_limit(limit, [trial.limits[place] for trial in trials], campaign)
        for place, limit in enumerate(chance_limits(problem))
    ]
    unstable = _instability(campaign)
    setpoints = [
        _judge_setpoint(name, judged, bool(unstable))
        for name in campaign.setpoints
        if (judged := [trial.settled[name] for trial in sound if name in trial.settled])
    ]
    too_wide = [finding for finding in campaign.design.findings if finding.code == "cycle_too_wide"]
    findings, events = unstable + too_wide + _extrapolations(campaign), Counter(e for t in trials for e in t.events)
    verdicts = [*(limit.verdict for limit in limits), *(setpoint.verdict for setpoint in setpoints)]
    hours = max(sum(trial.statuses.total() for trial in trials), 1) * campaign.design.period / 3600
    cycles = [
        CycleResult(name, sum(t.cycles[name][0] for t in trials) / hours, sum(t.cycles[name][1] for t in trials))
        for name in trials[0].cycles
    ]
    statuses = sum((trial.statuses for trial in trials), Counter[str]())
    safe_share = sum(trial.safe_steps for trial in trials) / max(statuses.total(), 1)
    if events["diverged"] or events["shut_down"] or safe_share > MOST_SAFE or any(cycle.cut_short for cycle in cycles):
        verdicts.append("fail")
    if stress:
        verdicts.append(stress.verdict)
    if isinstance(campaign.plants, DrawnPlants) and any(one.code in (SETPOINT_CODE, UNSTABLE_CODE) for one in findings):
        verdicts.append("undecided")
    priced = any(signal.price is not None for signal in problem.inputs.values())
    return VerificationFigures(
        verdict=worst(verdicts),
        plant=plant_name,
        has_log=campaign.design.has_log,
        trials=len(trials),
        steps=campaign.steps,
        seed=campaign.seed,
        limits=limits,
        setpoints=setpoints,
        cycles=cycles,
        statuses={status: statuses[status] / max(statuses.total(), 1) for status in (*STATUSES, "unanswered")},
        safe_share=safe_share,
        cost=_mean([trial.cost for trial in sound]),
        bill=_mean([trial.bill for trial in sound]) if priced else None,
        rms_errors={
            name: sqrt(fmean(trial.squared_errors[name] for trial in sound))
            for name in (campaign.setpoints if sound else ())
        },
        **{event: events[event] for event in get_args(TrialEvent)},
        longest_lead_in=max(trial.lead_in for trial in trials),
        logged_upsets=_upsets(campaign),
        findings=findings,
        stress=stress,
    )


def _upsets(campaign: Campaign) -> int:
    return campaign.plants.noise.upsets if isinstance(campaign.plants, DrawnPlants) else 0


def _instability(campaign: Campaign) -> list[Finding]:
    """Return the findings of an unstable loop. They are worked out afresh, as a design may predate the check."""
    checks = check_loop(campaign.design)
    return [] if checks is None or checks.stable else list(loop_findings(campaign.design, checks))


def _extrapolations(campaign: Campaign) -> list[Finding]:
    """Return a finding for each value that is tried beyond the log, where drawn plants still follow the model."""
    if not isinstance(campaign.plants, DrawnPlants):
        return []
    outputs = campaign.design.problem.outputs
    tried: KeyedValues = {
        **{(name, key): getattr(output, key) for name, output in outputs.items() for key in ("min", "max")},
        **{(name, "setpoint"): value for name, value in campaign.setpoints.items()},
        **{parameter: values.tolist() for parameter, values in campaign.scheduled.items()},
    }
    return extrapolations(campaign.design, tried)


def _judge_limit(limit: ChanceLimit, trials: list[LimitTrial], campaign: Campaign) -> LimitResult:
    steps, counts = campaign.steps, [sum(trial.violations) for trial in trials]
    allowed = round(1 - limit.probability, 12)
    threshold = round(allowed * (1 + RATE_ALLOWANCE), 12)
    rate, by_upsets = fmean(counts) / steps, fmean(trial.after_upsets for trial in trials) / steps
    low, high = with_upsets(
        rate_interval(counts, steps, memory_steps(campaign.design)), rate, by_upsets, _upsets(campaign)
    )
    lengths = Counter(step * PARTS // steps for step in range(steps))
    by_part = [sum(t.violations[part] for t in trials) / (length * len(trials)) for part, length in lengths.items()]
    far = sum(trial.excursion > trial.explained for trial in trials)
    return LimitResult(
        name=limit.name,
        allowed=allowed,
        threshold=threshold,
        rate=rate,
        low=low,
        high=high,
        worst_trial=max(counts) / steps,
        worst_tenth=max(by_part),
        last_tenth=by_part[-1],
        verdict="fail" if far or low > threshold else "pass" if high <= threshold else "undecided",
        worst_excursion=max(trial.excursion for trial in trials),
        explained_excursion=max(trials, key=lambda trial: trial.excursion - trial.explained).explained,
        far_trials=far,
    )


def _judge_setpoint(name: str, trials: list[Settled], unstable: bool) -> SetpointResult:
    missed = [trial for trial in trials if trial.cause not in (None, *OBSTACLES)]
    for_good = [trial for trial in missed if trial.cause != "slow"]
    odd = ODD_TRIALS * len(trials)
    verdict: Verdict = "fail" if len(for_good) > odd else "undecided" if len(missed) > odd else "pass"
    telling = {"fail": for_good, "undecided": missed, "pass": [t for t in trials if t not in missed]}[verdict]
    cause = Counter(trial.cause for trial in telling).most_common(1)[0][0]
    errors = sorted((trial.error for trial in telling if trial.cause == cause), key=abs)
    if unstable and cause in ("oscillation", "wrong_way", "not_offset_free", "offset"):
        cause = "unstable"
    return SetpointResult(name, errors[len(errors) // 2], cause, len(missed), verdict)


def _mean(costs: list[float]) -> Cost | None:
    if not costs or not isfinite(sum(costs)):
        return None
    low, high = mean_interval(costs) or (None, None)
    return Cost(fmean(costs), low if low is None or min(costs) < 0 else max(low, 0.0), high)
