"""From trials to figures and a verdict. The structs are what ``verify --json`` prints."""

from collections import Counter
from collections.abc import Sequence
from math import isfinite, sqrt
from statistics import fmean
from typing import Literal

from msgspec import Struct

from controller.problem.limits import ChanceLimit, chance_limits
from msmpc.verify.campaign import Campaign
from msmpc.verify.intervals import CONFIDENCE, mean_interval, rate_interval
from msmpc.verify.trial import PARTS, Trial
from protocol.wire.messages import STATUSES

FORMAT_VERSION = 1
# The predictive rule aims at the allowed share itself, and no number of trials can show that a rate is not a hair
# above that. So a limit passes up to this much more, as a part of the allowed share.
TOLERANCE = 0.1

Verdict = Literal["pass", "fail", "undecided"]


class LimitResult(Struct):
    name: str
    allowed: float  # these are all shares of steps
    threshold: float
    rate: float
    low: float
    high: float
    worst_trial: float
    worst_tenth: float  # of a trial's length, over all trials
    last_tenth: float
    verdict: Verdict


class Cost(Struct):
    mean: float  # of a step
    low: float | None
    high: float | None


class Result(Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    verdict: Verdict
    plant: str | None  # its file; None for plants drawn from the design
    trials: int
    steps: int
    seed: int
    confidence: float = CONFIDENCE
    limits: list[LimitResult]
    statuses: dict[str, float]  # shares of the steps that were reached
    cost: Cost | None  # this and the errors leave out the trials that diverged
    rms_errors: dict[str, float]
    diverged: int  # trials
    drifted: int  # trials in which the health signal fired
    longest_lead_in: int


def judge(campaign: Campaign, trials: Sequence[Trial], plant_name: str | None) -> Result:
    limits = [
        _judge_limit(limit, [trial.violations[place] for trial in trials], campaign)
        for place, limit in enumerate(chance_limits(campaign.design.problem))
    ]
    sound = [trial for trial in trials if not trial.diverged]
    verdicts = {limit.verdict for limit in limits}
    failed = "fail" in verdicts or len(sound) < len(trials)
    statuses = sum((trial.statuses for trial in trials), Counter[str]())
    return Result(
        verdict="fail" if failed else "undecided" if "undecided" in verdicts else "pass",
        plant=plant_name,
        trials=len(trials),
        steps=campaign.steps,
        seed=campaign.seed,
        limits=limits,
        statuses={status: statuses[status] / max(statuses.total(), 1) for status in (*STATUSES, "unanswered")},
        cost=_cost([trial.cost / campaign.steps for trial in sound]),
        rms_errors={
            name: sqrt(sum(trial.squared_errors[name] for trial in sound) / len(sound) / campaign.steps)
            for name in (campaign.setpoints if sound else ())
        },
        diverged=len(trials) - len(sound),
        drifted=sum(trial.drifted for trial in trials),
        longest_lead_in=max(trial.lead_in for trial in trials),
    )


def _judge_limit(limit: ChanceLimit, parts: list[list[int]], campaign: Campaign) -> LimitResult:
    """``parts`` holds the violations by trial, then by part of the trial."""
    steps, counts = campaign.steps, [sum(trial) for trial in parts]
    allowed = round(1 - limit.probability, 12)
    threshold = round(allowed * (1 + TOLERANCE), 12)
    low, high = rate_interval(counts, steps, campaign.design.horizon)
    lengths = Counter(step * PARTS // steps for step in range(steps))
    by_part = [sum(trial[part] for trial in parts) / (length * len(parts)) for part, length in lengths.items()]
    verdict: Verdict = "pass" if high <= threshold else "fail" if low > threshold else "undecided"
    rate, worst_trial = fmean(counts) / steps, max(counts) / steps
    return LimitResult(limit.name, allowed, threshold, rate, low, high, worst_trial, max(by_part), by_part[-1], verdict)


def _cost(costs: list[float]) -> Cost | None:
    if not costs or not isfinite(sum(costs)):
        return None
    interval = mean_interval(costs)
    return Cost(fmean(costs), interval and max(interval[0], 0.0), interval and interval[1])
