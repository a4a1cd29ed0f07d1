"""``report --require``."""

import json
from xml.etree import ElementTree

import pytest
import typer

from msmpc.commands.report import command
from msmpc.reports.run.needs.figures import FIGURES
from protocol.errors import InputError
from tests.runlogs import TANK, WIDE, header, rough_steps, step, write_run, write_timing

pytestmark = pytest.mark.filterwarnings("error")

# Of 200 steps, one is slow, three are 0.002 beyond the limit, and two samples are lost.
STEPS = [
    step(
        n,
        1.002 if 50 <= n < 53 else 0.5,
        {7: 2e-3}.get(n, 2e-4),
        k=n + 2 * (n >= 100),
        received_s=0.5 * (n + 2 * (n >= 100)),
    )
    for n in range(200)
]
TICKS = [("a", k, *(("plan", "") if k in (100, 101) else ("command", 5e-4)), 1e-5) for k in range(202)]


@pytest.fixture
def check(tmp_path, capsys):
    """Give the results of some needs, after checking that the exit code agrees with them."""

    def run(*needs, steps=STEPS, head=None, ticks=TICKS, others=(), **options):
        timing, code = [write_timing(tmp_path / "timing.csv", ticks)] if ticks else [], 0
        files = [write_run(tmp_path / "run.jsonl", steps, head), *others]
        try:
            command(files, json=True, timing=timing, require=list(needs), **options)
        except typer.Exit as stop:
            code = stop.exit_code
        results = json.loads(capsys.readouterr().out)["needs"]
        assert code == any(result["outcome"] != "met" for result in results)
        return results

    return run


def test_each_figure_is_met_at_its_value_and_not_just_beyond_it(check):
    values = {"latency.p99": "200us", "latency.max": "2 ms", "solve.median": "0.00006", "jitter.p99.9": "10µs"}
    values |= {"round_trip.p90": "500us", "round_trip.max": "1.0005s", "missed": "0.5%", "missed_commands": "2"}
    values |= {"lost_samples": "2", "safe_steps": "0", "fallbacks": "0", "drifted": "0", "steps": "200"}
    values |= {"violations": "3", "violations.level": "1.5 %", "violations.level <= 1": "3", "bad_readings.level": "0"}
    results = check(*(f"{name}{sign}{value}" for name, value in values.items() for sign in ("<=", "<")))
    assert [result["outcome"] for result in results] == ["met", "not met"] * len(values)
    sizes = [result["value"] for result in check("excursion<1", "largest_error.level<1", "rms_error>0")]
    assert sizes == pytest.approx([0.002, 0.502, 0.502 * (3 / 200) ** 0.5])


def test_grades_are_ordered(check):
    results = check("grade=good", "grade == caution", "grade>=caution", "grade>good", "grade!=poor")
    assert [result["outcome"] == "met" for result in results] == [True, False, True, False, True]


@pytest.mark.parametrize(
    ("need", "run", "words"),
    [
        ("round_trip.max<1s", {"ticks": None}, "--timing"),
        ("missed_commands<9", {"ticks": None}, "--timing"),
        ("safe_steps<=0", {"ticks": None, "steps": [step(n, applied={}) for n in range(9)]}, "--timing"),
        ("safe_steps<=0", {"ticks": None, "steps": [step(0), step(1, k=9)]}, "--timing"),
        ("missed<=0", {"steps": []}, "no steps"),
        ("missed<=1", {"steps": STEPS[:20] + STEPS[30:]}, "lacks 10 steps"),
        ("missed<=1", {"steps": STEPS[:20], "head": header(end=None)}, "may have died"),
        ("round_trip.max<1s", {"ticks": TICKS[:50]}, "timing lacks part"),
        ("violations<=3", {"head": header(shadow=True)}, "did not drive"),
        ("grade!=poor", {"head": header(shadow=True)}, "no grade"),
        ("excursion<1", {"steps": [step(n, None if n else 0.5) for n in range(9)]}, "no sound reading"),
        ("violations<=0", {"head": header(TANK | {"outputs": {"level": {}}})}, "no such limit"),
        ("rms_error<1", {"head": header(TANK | {"outputs": {"level": {}}})}, "no such set-point"),
    ],
)
def test_what_the_logs_cannot_show_does_not_pass(check, need, run, words):
    (result,) = check(need, **run)
    assert result["outcome"] == "not judged" and words in result["text"]


def test_a_log_that_is_still_being_written_can_pass_and_says_so(check):
    (result,) = check("missed<=1", head=header(end=None))
    assert result["outcome"] == "met" and "not closed" in result["text"]


def test_every_figure_has_an_outcome_in_a_rough_run(check):
    bounds = {"time": ".max<1s", "count": "<=50%", "number": "<1", "grade": "=good"}
    needs = [name + bounds[figure.unit] for name, figure in FIGURES.items()]
    assert len(check(*needs, steps=list(rough_steps(WIDE, 300)), head=header(WIDE), ticks=None)) == len(FIGURES)


@pytest.mark.parametrize(
    "need",
    [
        *("", "latency.p99", "<1ms", "latncy.p99<1ms", "latency<1ms", "latency.p95<1ms", "latency.p99<<1ms"),
        *("latency.p99<fast", "latency.p99<1 fortnight", "latency.p99<1e999", "latency.p99<nan", "latency.p99<5%"),
        *("missed<=0.05", "missed<=-1", "missed<=200%", "missed<=1ms", "missed.max<=0", "missed=<0", "grade=fine"),
        *("violations.<1", "violations.depth<1", "excursion<5%", "missed<=0 grade=good", "steps>" + "9" * 600),
    ],
)
def test_a_malformed_need_is_refused_with_the_names(check, need):
    with pytest.raises(InputError) as refusal:
        check(need)
    assert all(name in str(refusal.value) for name in FIGURES)


def test_junit_has_a_case_for_each_need_and_run(check, tmp_path):
    other = write_run(tmp_path / "<&\x01>.jsonl", [step(n, run="b") for n in range(50)])
    check("missed<=0", "round_trip.p50<1ms", others=[other], junit=tmp_path / "needs.xml")
    root = ElementTree.parse(tmp_path / "needs.xml").getroot()
    assert (root.get("tests"), root.get("failures"), root.get("errors")) == ("4", "1", "1")
    cases = [(case.get("name"), [part.tag for part in case][:-1]) for case in root.iter("testcase")]
    assert cases[0] == ("missed<=0", ["failure"]) and [tags for _, tags in cases[1:]] == [[], [], ["error"]]
    with pytest.raises(InputError, match="no need to check"):
        check(junit=tmp_path / "needs.xml")
