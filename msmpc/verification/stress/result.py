"""What the stress trials found, as ``verify --json`` prints it."""

from msgspec import Struct

from controller.problem.tables import Tolerance
from msmpc.verification.campaign import Campaign, tried_tolerance
from msmpc.verification.grades import Verdict, worst
from msmpc.verification.stress.trials import StressTrial
from msmpc.verification.stress.upsets import growth


class StressResult(Struct):
    verdict: Verdict
    tolerance: Tolerance  # whose corners were tried
    wanted: Tolerance  # it is wider where the loop could not be tuned for the default
    tuned_for: Tolerance | None  # None for the plan law
    plants: int  # the model and its corners
    unstable_model: bool  # then no overload is tried, since no controller could bring the plant back
    trials: list[StressTrial]


def judge_stress(campaign: Campaign, trials: list[StressTrial]) -> StressResult | None:
    """Return the stress trials' result, if there are any. The worst one decides, as they leave nothing to chance."""
    if not campaign.corners:
        return None
    design, tuning = campaign.design, campaign.design.tuning
    return StressResult(
        verdict=worst(trial.verdict for trial in trials),
        tolerance=tried_tolerance(design),
        wanted=tuning.wanted if tuning else design.tolerance,
        tuned_for=tuning.tolerance if tuning else None,
        plants=len(campaign.corners),
        unstable_model=growth(design) > 1,
        trials=trials,
    )
