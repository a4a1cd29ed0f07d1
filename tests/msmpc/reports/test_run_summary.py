import json
import math

import numpy as np
import pytest

from controller.assess.intervals import rate_interval
from controller.runlog import find_runs
from controller.wording import duration
from msmpc.reports.run.analysis.concerns import percent
from msmpc.reports.run.analysis.latency import percentiles
from msmpc.reports.run.data import load_run
from msmpc.reports.run.summary import summarise_run
from msmpc.reports.run.timing import load_timings
from msmpc.terminal.tables import as_json
from protocol.errors import InputError
from tests.runlogs import TANK, WIDE, header, rough_steps, step, write_run, write_timing

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def summary_of(tmp_path):
    def make(steps, head=None, ticks=None):
        run = load_run(write_run(tmp_path / "run.jsonl", steps, head))
        files = [] if ticks is None else [write_timing(tmp_path / "timing.csv", ticks)]
        return summarise_run(run, load_timings(files, [run])[0])

    return make


def levels(values):
    return [step(n, level) for n, level in enumerate(values)]


def test_figures_of_a_run_worked_out_by_hand(summary_of):
    summary = summary_of(levels([0.5, 1.5, None, 1.5, 1.0, -0.5, 0.5, 1e30]))
    limit, level = summary.limits[0], summary.signals["level"]
    assert (limit.read, limit.violated, limit.longest_streak, limit.promised) == (7, 3, 2, 0.1)
    assert (level.missing, level.absurd, level.min, level.max, level.largest_error) == (1, 1, -0.5, 1.5, 1.0)
    assert level.mean_error == pytest.approx(1.5 / 6)
    assert level.rms_error == pytest.approx(math.sqrt(3.25 / 6))


def test_violations_are_those_of_a_count_step_by_step(tmp_path):
    path = write_run(tmp_path / "run.jsonl", rough_steps(WIDE, 4500), header(WIDE))  # more than one batch
    run = load_run(path)
    readings = [
        {name: math.nan if y is None else y for name, y in s.measured.items()} for s in find_runs([path])[0].steps()
    ]
    summary = summarise_run(run)
    for limit, figures in zip(run.limits, summary.limits, strict=True):
        totals = [sum(weight * row[name] for name, weight in limit.coefficients.items()) for row in readings]
        verdicts = [not limit.low <= total <= limit.high if math.isfinite(total) else None for total in totals]
        assert (figures.violated, figures.read) == (verdicts.count(True), 4500 - verdicts.count(None))
    assert summary.restarts == 2
    assert summary.dropped == {"old": 4401}


@pytest.mark.parametrize(
    ("violations", "promise", "grade"), [(100, "kept", "good"), (108, "close", "caution"), (160, "broken", "poor")]
)
def test_the_verdict_allows_for_chance_and_no_more(summary_of, violations, promise, grade):
    summary = summary_of(levels(np.random.default_rng(0).permutation(2.0 * (np.arange(1000) < violations))))
    assert (summary.limits[0].promise, summary.verdict.grade) == (promise, grade)


@pytest.mark.parametrize("horizon", [5, 40])
def test_the_interval_is_the_one_that_verify_gives_for_the_same_counts(summary_of, horizon):
    violated = np.repeat(np.random.default_rng(0).random(200) < 0.1, 5)
    (limit,) = summary_of(levels(2.0 * violated), header(TANK | {"control": {"horizon": horizon}})).limits
    assert limit.interval == pytest.approx(rate_interval(violated.reshape(20, 50).sum(axis=1).tolist(), 50, horizon))


@pytest.mark.parametrize(
    ("change", "grade", "words"),
    [
        ({"health": "drifted"}, "caution", "drifted at step 90. The plant differs from its log, but control did not"),
        ({"health": "drifted", "suffering": True}, "caution", "Control was suffering on 10.0 % of steps"),
        ({"frozen": ("level",)}, "caution", "Readings of level were stuck"),
        ({"status": "safe", "cause": "shutdown", "shutdown": True}, "poor", "latch was set at step 90"),
        ({"status": "safe", "cause": "blind"}, "caution", "safe input on 10 steps"),
        ({"status": "fallback", "cause": "late"}, "caution", "10.0 % of steps had no fresh plan"),
        ({"latency": 0.1}, "caution", "budget was missed on 10.0 %"),
        ({"level": None}, "caution", "Readings of level were missing"),
        ({"inputs": {"pump": 2.1}}, "poor", "pump"),
    ],
)
def test_trouble_colours_the_verdict(summary_of, change, grade, words):
    verdict = summary_of([step(n, **(change if n >= 90 else {})) for n in range(100)]).verdict
    assert verdict.grade == grade
    assert words in " ".join(verdict.reasons)


def test_a_shadow_run_is_not_blamed_and_a_blind_one_not_praised(summary_of):
    assert summary_of(levels([2.0] * 50), header(shadow=True)).verdict.headline == "A shadow run"
    assert summary_of(levels([None] * 50)).verdict.headline == "The promise cannot be judged"
    assert summary_of(levels([0.5] * 20)).verdict.headline == "Too short to judge the promise"


def test_a_sensor_that_is_absurd_for_long_does_not_spoil_the_error(summary_of):
    level = summary_of(levels([0.6] * 60 + [-9999.0] * 30 + [1.7e308] * 10)).signals["level"]
    assert (level.absurd, level.rms_error) == (40, pytest.approx(0.1))


def test_inputs_at_a_bound_and_moves_from_what_was_applied(summary_of):
    pairs = [(0.0, 0.5), (2.0, 0.25), (1.0, None), (1.0, 1.0)]
    steps = [step(n, inputs={"pump": u}, applied={"pump": before}) for n, (u, before) in enumerate(pairs)]
    pump = summary_of(steps).inputs["pump"]
    assert (pump.share_at_bound, pump.largest_commanded_move, pump.outside_bounds) == (0.5, 1.75, 0)


def test_lost_samples_lost_lines_and_restarts_are_told_apart(tmp_path):
    steps = [step(0, k=10), step(1, k=13), step(4, k=16), step(5, k=0, run="b", reset=True), step(6, k=1, run="b")]
    run = load_run(write_run(tmp_path / "run.jsonl", steps))
    summary = summarise_run(run)
    assert (summary.unanswered_samples, summary.lost_lines, summary.restarts) == (2, 2, 1)
    assert run.time.tolist() == [5.0, 6.5, 8.0, 8.5, 9.0]


def test_percentiles_are_times_that_were_measured():
    found = percentiles(np.random.default_rng(0).permutation(np.append(np.arange(1.0, 2001.0), math.nan)))
    assert (found.p50, found.p90, found.p99, found.p99_9, found.max) == (1000, 1800, 1980, 1998, 2000)


def test_the_slowest_steps_and_the_shortest_period(summary_of):
    timing = summary_of([step(n, latency={7: 0.02, 500: 0.004}.get(n, 1e-4)) for n in range(1000)]).timing
    assert [slow.k for slow in timing.worst_steps[:2]] == [7, 500]
    assert timing.worst_steps[0].phases_s["solve"] == pytest.approx(0.006)
    assert (timing.missed, timing.shortest_period_s) == (2, pytest.approx(0.004 / 0.8))


def test_the_plants_timing_is_joined_by_start_and_step(summary_of):
    ticks = [("a", 0, "safe", "", 0.5), ("a", 1, "command", 3e-4, 1e-4), ("a", 2, "plan", "", 0)]
    ticks += [("a", 3, "command", 2e-4, 0), ("z", 1, "command", 9, 9)]
    timing = summary_of([step(0, k=1), step(1, k=3)], ticks=ticks).timing
    assert timing.plant.sources == {"command": 2, "plan": 1, "safe": 0}
    assert (timing.plant.round_trip_s.max, timing.shortest_period_s) == (3e-4, pytest.approx(4e-4 / 0.8))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (("z", 0, "command", 1, 1), "another start of the plant"),
        (("a", 0, "command", "inf", 1), "line 2"),
        (("a", 0, "luck", 1, 1), "line 2"),
        (("a", 0), "line 2"),
    ],
)
def test_a_wrong_timing_file_is_refused(summary_of, row, words):
    with pytest.raises(InputError, match=words):
        summary_of([step(0)], ticks=[row])


@pytest.mark.parametrize(
    ("head", "change"),
    [
        (header(), {"k": 10**30}),
        (header(), {"solve_s": -1.0}),
        (header(), {"latency": 1e300}),
        (header(budget_s=0.0), {}),
        (header(TANK | {"data": {}}), {}),
        (header(TANK | {"limits": [{"coefficients": {"nothing": 1.0}, "max": 1.0}]}), {}),
    ],
)
def test_a_log_that_cannot_be_is_refused(summary_of, head, change):
    with pytest.raises(InputError, match=r"run\.jsonl: "):
        summary_of([step(0, **change)], head)


def test_json_has_null_where_there_is_no_figure(summary_of):
    run = json.loads(as_json(summary_of([])), parse_constant=pytest.fail)
    assert (run["steps"], run["timing"]["latency_s"]["max"], run["limits"][0]["share"]) == (0, None, None)


def test_small_and_round_figures_read_well():
    assert [percent(share) for share in (0.0, 5e-6, 0.1234)] == ["0.0 %", "0.0005 %", "12.3 %"]
    assert [duration(s) for s in (2.5e-5, 0.0009996, 0.5, 3600.0)] == ["25 µs", "1 ms", "500 ms", "3,600 s"]
