"""What the stress trials found, as ``verify --json`` prints it."""

from typing import Literal

from msgspec import Struct

from controller.problem.tables import Tolerance
from msmpc.verify.campaign import Campaign
from msmpc.verify.stress.trials import StressTrial
from msmpc.verify.stress.upsets import growth


class StressResult(Struct):
    verdict: Literal["pass", "fail"]
    tolerance: Tolerance  # whose corners were tried
    wanted: Tolerance  # it is wider where the plant allows no tuning for it
    tuned: bool  # whether the control law is tuned for a tolerance at all
    plants: int  # the model and its corners
    unstable_model: bool  # then no overload is tried, since no controller could bring the plant back
    trials: list[StressTrial]


def judge_stress(campaign: Campaign, trials: list[StressTrial]) -> StressResult | None:
    """Fail if any stress trial did, since they leave nothing to chance. None if the campaign has none."""
    if not campaign.corners:
        return None
    design = campaign.design
    return StressResult(
        verdict="fail" if any(trial.verdict == "fail" for trial in trials) else "pass",
        tolerance=design.tolerance,
        wanted=design.tuning.wanted if design.tuning else design.tolerance,
        tuned=design.tuning is not None,
        plants=len(campaign.corners),
        unstable_model=growth(design) > 1,
        trials=trials,
    )
