import pytest

from msmpc.verification.campaign import plan_campaign
from msmpc.verification.verdict import judge
from msmpc.verification.workers import run_trials
from scripts.studies.verdicts.cases import of_process, variant
from scripts.studies.verdicts.truth import relative_errors


@pytest.fixture(scope="module")
def known():
    return of_process("long_delay", "drift", 0, None)


@pytest.mark.parametrize(
    ("name", "standing", "verdict"), [("default", "runs well", "pass"), ("brittle", "goes bad", "fail")]
)
def test_the_verdict_on_a_design_from_a_log_agrees_with_the_true_plant(known, name, standing, verdict):
    design, tolerance = variant(known, name)
    campaign = plan_campaign(design, None, {}, 400, 0)
    assert relative_errors(known, design, tolerance).standing == standing
    assert judge(campaign, run_trials(campaign, 4, jobs=1), None).verdict == verdict
