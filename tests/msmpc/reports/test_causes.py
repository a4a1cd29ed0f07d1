"""The report names the cause that its logs show, for runs of the real controller against the plant's own faults."""

from functools import cache

import pytest

from msmpc.reports.run.data import load_run
from msmpc.reports.run.summary import summarise_run
from msmpc.reports.run.text import run_text
from msmpc.reports.run.timing import load_timings
from tests.designs import design_of, innovation_model
from tests.faulty_runs import write_faulty_run

pytestmark = pytest.mark.filterwarnings("error")

# The safe input lets the output rise beyond its limit, as a cooler's does.
TABLES = {"inputs": {"u": {"min": -2, "max": 2, "safe": 1.5}}, "outputs": {"y": {"setpoint": 0.5, "max": 0.7}}}
FOR_A_WHILE = {"start": 100, "duration": 10}  # steps 200 to 219
OUTAGE = {"kind": "loss", **FOR_A_WHILE}
SCATTERED = {"kind": "loss", "messages": "samples", "rate": 0.3, "start": 100, "end": 130}
NOISIER = {"kind": "noise", "factor": 2.5, "start": 100}


@cache
def design():
    return design_of(innovation_model([[0.9]], [[0.1]], [[1.0]], 1e-6, 1e-6), TABLES | {"control": {"horizon": 12}})


@pytest.fixture
def summaries(tmp_path):
    """Give the summaries of one run, with the plant's timing and without it."""

    def make(*faults, **options):
        log, timing = write_faulty_run(tmp_path, design(), faults, 600, **options)
        return summarise_run(run := load_run(log), *load_timings([timing], [run])), summarise_run(run)

    return make


def test_a_sound_run_has_no_incident(summaries):
    for summary in summaries(setpoints={"y": [0.5] * 200 + [-1.0]}):
        assert (summary.verdict.grade, summary.diagnosis.incidents) == ("good", [])


def test_an_outage_is_named_with_the_plants_safe_steps_and_the_limit_is_not_called_kept(summaries):
    for summary, label in zip(summaries(OUTAGE), ("an outage", "an apparent outage"), strict=True):
        text, (safe,) = run_text(summary), (one for one in summary.diagnosis.incidents if one.kind == "plant_safe")
        assert (safe.steps, safe.first_k) == (17, 203) and "safe input" in text and "17 steps" in text
        assert summary.verdict.headline == f"A limit was passed by far after {label}"
        assert summary.limits[0].share < summary.limits[0].promised and "kept" not in text


@pytest.mark.parametrize(
    ("faults", "options", "kinds"),
    [
        ([SCATTERED], {"link": {"plan_steps": 0}, "report_applied": False}, ["outage", "outage"]),
        ([OUTAGE], {"report_applied": False}, ["outage"]),
        ([{"kind": "stuck_sensor", "value": 0.2, **FOR_A_WHILE}], {}, ["stuck_sensor", "stuck_sensor"]),
        ([{"kind": "bias", "size": -0.3, **FOR_A_WHILE}], {}, ["injected"]),
        ([{"kind": "force", "size": 3.5, **FOR_A_WHILE}], {}, ["injected", "saturation"]),
    ],
    ids=["lost samples", "no read-back", "stuck", "bias", "overload"],
)
def test_what_upsets_the_model_for_a_while_is_not_drift(summaries, faults, options, kinds):
    for summary, kind in zip(summaries(*faults, **options), kinds, strict=False):
        text = run_text(summary)
        assert summary.health.drifted_steps and summary.diagnosis.drift_k is None
        assert [cause.kind for cause in summary.diagnosis.mismatch] == [kind]
        assert not any(words in text for words in ("drifted", "did not suffer", "new experiment"))


@pytest.mark.parametrize(
    ("faults", "options", "kind"),
    [
        ([OUTAGE | {"messages": "both"}], {}, "outage"),
        ([{"kind": "stuck_actuator", "value": 1.2, **FOR_A_WHILE}], {}, "stuck_actuator"),
        ([{"kind": "saturation", "min": 1.2, **FOR_A_WHILE}], {}, "stuck_actuator"),
        ([{"kind": "dropout", "start": 100, "duration": 20}], {}, "no_readings"),
        ([], {"manual": {200: {"u": 1.2}, 220: {"u": None}}}, "manual"),
    ],
)
def test_a_far_excursion_gets_its_cause(summaries, faults, options, kind):
    for summary in summaries(*faults, **options):
        assert (summary.verdict.grade, summary.diagnosis.limits["y <= 0.7"].kind) == ("poor", kind)


def test_drift_is_still_drift_and_an_incident_does_not_hide_it(summaries):
    for summary in summaries(NOISIER, {"kind": "loss", "rate": 0.01, "messages": "both"}):
        assert 200 < summary.diagnosis.drift_k < 300 and "Log a new experiment" in run_text(summary)
    for summary in summaries(NOISIER, OUTAGE | {"messages": "both"}):
        assert summary.diagnosis.drift_k is not None and "did not suffer" not in run_text(summary)


def test_a_lapse_that_a_plan_bridges_is_blamed_for_nothing(summaries):
    faults = (
        {"kind": "loss", "start": 99, "duration": 1, "messages": "both"},
        {"kind": "force", "size": 3.5, **FOR_A_WHILE},
    )
    assert summaries(*faults)[1].diagnosis.limits["y <= 0.7"].kind == "saturation"


def test_a_plant_in_track_has_no_outage(summaries):
    summary, _ = summaries(OUTAGE, link={"mode": [(0, "auto"), (90, "track"), (120, "auto")]})
    assert not summary.incident_steps("outage", "plant_safe") and summary.incident_steps("track") == 60
