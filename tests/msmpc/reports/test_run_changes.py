"""The report on runs with modes, live changes, reloads, far excursions and missing parts."""

import json

import msgspec
import numpy as np
import pytest

import msmpc
from controller.problem.tables import Problem
from controller.runlog import Change, Checkpoint
from controller.storage.designfile import fingerprint
from msmpc.commands.report import command
from msmpc.reports.run.data import load_run
from msmpc.reports.run.summary import summarise_run
from protocol.errors import InputError
from tests.designs import ModelPlant, design_of, innovation_model
from tests.hard_plants import Reactor, reactor_design
from tests.runlogs import TANK, header, step, write_run

pytestmark = pytest.mark.filterwarnings("error")

NOISE = 0.01 * np.random.default_rng(0).normal(size=1000)


@pytest.fixture
def summary_of(tmp_path):
    return lambda steps, head=None: summarise_run(load_run(write_run(tmp_path / "run.jsonl", steps, head)))


def noisy(levels, **changes):
    """``changes`` holds, for a field of a step, its values by step."""
    return [
        step(n, float(level + NOISE[n]), **{field: values[n] for field, values in changes.items() if n in values})
        for n, level in enumerate(levels)
    ]


def with_pump(**keys):
    return header(TANK | {"inputs": {"pump": TANK["inputs"]["pump"] | keys}})


@pytest.mark.parametrize(("size", "promise", "grade"), [(0.05, "kept", "good"), (0.2, "exceeded", "poor")])
def test_a_rare_excursion_is_poor_if_noise_does_not_explain_it(summary_of, size, promise, grade):
    summary = summary_of(noisy([0.98] * 500 + [1 + size] * 5 + [0.98] * 495))
    (limit,) = summary.limits
    assert (limit.promise, summary.verdict.grade) == (promise, grade)
    assert limit.worst_excursion == pytest.approx(size + NOISE[500:505].max()) and 500 <= limit.worst_excursion_k < 505


def test_neither_a_rejected_spike_nor_a_start_beyond_the_limit_is_poor(summary_of):
    spiked = summary_of(noisy([0.9] * 500 + [5.0] + [0.9] * 99, rejected={500: ("level",)}))
    assert (spiked.limits[0].excursion, spiked.verdict.grade) == ("spike", "caution")
    assert summary_of(noisy([3, 2.5, 2, 1.5] + [0.9] * 200)).verdict.grade == "good"
    assert summary_of(noisy([3, 3.5, 4, 1.5] + [0.9] * 200)).verdict.grade == "poor"


def test_the_reactor_that_overheats_is_poor(summary_of):
    design, reactor, steps, inputs = reactor_design(), Reactor(1), [], {"coolant": 297.5}
    controller = msmpc.Controller(design)
    for n in range(600):
        reading = {"T": float(reactor.read()["T"])}
        applied, inputs = inputs, controller.step(reading, inputs).inputs
        reactor.write(inputs)
        steps.append(step(n, measured=reading, applied=applied, inputs=inputs, setpoints={"T": 355.0}))
    summary = summary_of(steps, header(msgspec.to_builtins(design.problem)))
    assert summary.limits[0].worst_excursion == max(line.measured["T"] for line in steps) - 360 > 20
    assert summary.verdict.grade == "poor" and "was passed by" in summary.verdict.reasons[0]


def test_nothing_is_charged_for_track_nor_for_the_way_back_from_it(summary_of):
    levels = [0.5] * 100 + [1.5] * 300 + [1.5, 1.3, 1.1] + [0.5] * 97
    tracking = range(100, 400)
    summary = summary_of(noisy(levels, mode=dict.fromkeys(tracking, "track"), inputs={150: {"pump": 9.0}}))
    assert (summary.track_steps, summary.limits[0].violated, summary.limits[0].read) == (300, 0, 197)
    assert summary.verdict.grade == "good" and summary.limits[0].worst_excursion == 0
    stays = summary_of(noisy([1.5] * 1000, mode=dict.fromkeys(range(300), "track")))
    assert (stays.limits[0].violated, stays.verdict.grade) == (599, "poor")
    assert summary_of(noisy([1.5] * 50, mode=dict.fromkeys(range(50), "track"))).verdict.grade == "note"


def test_limits_are_those_in_force(summary_of, tmp_path):
    changes = {100: {"level.max": Change(0.6, "operator")}, 150: {"level.max": Change((2.0, 2.0, 0.7, 1.5), "plant")}}
    summary = summary_of(noisy([0.8] * 150 + [1.2] * 50, parameters=changes))
    assert (summary.limits[0].violated, summary.changes) == (51, {"operator": 1, "plant": 1})
    assert summary.limits[0].worst_excursion_k == 152  # the operator's change gave no notice, and the preview did
    command([tmp_path / "run.jsonl"], out=tmp_path / "run.html")
    assert "Latest changes" in (tmp_path / "run.html").read_text()


def test_an_input_must_keep_narrowed_bounds_unless_it_is_safe(summary_of):
    narrowed = {"parameters": {10: {"pump.min": Change(1.5, "operator")}}}
    assert summary_of(noisy([0.5] * 12, **narrowed)).inputs["pump"].outside_bounds == 2
    assert summary_of(noisy([0.5] * 12, status={10: "safe", 11: "safe"}, **narrowed)).inputs["pump"].outside_bounds == 0


def test_each_design_answers_for_its_own_limits(summary_of, tmp_path):
    tables = TANK | {"outputs": {"level": {"max": 2.0, "setpoint": 0.5}, "foam": {"max": 1.0}}}
    reload = Checkpoint(design="e", problem=msgspec.convert(tables, Problem), reloaded=True)
    readings = {n: {"level": 1.5, "foam": 0.1} for n in range(100, 300)}
    summary = summary_of(noisy([0.5] * 300, checkpoint={100: reload}, measured=readings))
    counts = {limit.name: (limit.read, limit.violated) for limit in summary.limits}
    assert counts == {"level <= 1": (100, 0), "level <= 2": (200, 0), "foam <= 1": (200, 0)}
    assert (summary.reloads, summary.designs, summary.verdict.grade) == (1, ["d", "e"], "good")
    command([tmp_path / "run.jsonl"], out=tmp_path / "run.html")


def test_the_largest_move_is_the_devices_own(summary_of):
    head = with_pump(max_move=0.1, safe=0.0)
    stood = [1.0, 1.1, 0.0, 0.9, 0.95]  # it went safe while samples went unanswered, and came back in one move
    steps = [
        step(n, k=n + 3 * (n > 1), held={"pump": at}, applied={"pump": 0.5}, inputs={"pump": at + 0.1})
        for n, at in enumerate(stood)
    ]
    summary = summary_of(steps, head)
    pump = summary.inputs["pump"]
    assert (pump.largest_move, pump.largest_commanded_move, pump.over_max_move) == pytest.approx((1.1, 0.1, 1))
    assert "more than its max_move on 1 step" in " ".join(summary.verdict.reasons)


def test_the_bill_follows_the_prices_and_what_was_applied(summary_of):
    applied = {n: {"pump": value} for n, value in enumerate([9.0, 1.0, 2.0, 0.5])}
    steps = noisy([0.5] * 4, applied=applied, parameters={1: {"pump.price": Change((4.0, 2.0), "schedule")}})
    assert summary_of(steps, with_pump(price=0.1)).bill == pytest.approx(0.1 * 1 + 4 * 2 + 2 * 0.5 + 2 * 1)
    assert summary_of(noisy([0.5] * 4)).bill is None


@pytest.mark.parametrize(
    ("kept", "head"),
    [([*range(100), *range(200, 300)], {}), (range(200), {"steps": 300}), (range(100, 300), {"first": 100, "part": 2})],
    ids=["a hole", "the end", "the first part"],
)
def test_what_is_not_in_the_log_is_not_vouched_for(summary_of, kept, head):
    verdict = summary_of([step(n) for n in kept], header(**head)).verdict
    assert (verdict.grade, verdict.headline) == ("caution", "Part of the run is not in the log")
    assert "100 steps" in verdict.reasons[0]


def test_a_log_that_is_not_closed_says_how_far_it_goes(summary_of):
    verdict = summary_of(noisy([0.5] * 100), header(end=None)).verdict
    assert verdict.headline.endswith("as far as the log goes") and "after step 99" in verdict.reasons[0]


def test_rotated_parts_are_one_run_in_any_order(tmp_path, capsys):
    steps = noisy([0.5] * 200)
    first = write_run(tmp_path / "run.000001.jsonl", steps[:120], header(steps=120, end="rotated"))
    last = write_run(tmp_path / "run.jsonl", steps[120:], header(part=2, first=120, steps=80))
    for files in ([last], [last, first], [first, last]):
        command(files, json=True)
        (run,) = json.loads(capsys.readouterr().out)["runs"]
        assert (run["steps"], run["verdict"]["headline"]) == (200, "The promise held")


def test_the_design_that_fits_predicts_the_run_better(tmp_path, capsys):
    old, new = (innovation_model([[0.8]], [[gain]], [[1.0]]) for gain in (0.3, 0.2))
    files, plant, steps = [tmp_path / "old.npz", tmp_path / "new.npz"], ModelPlant(new), []
    for model, file in zip((old, new), files, strict=True):
        msmpc.save_design(design_of(model, TANK), file)
    inputs = np.repeat(np.random.default_rng(0).uniform(0, 2, 101), 10).tolist()
    for n in range(1000):
        steps.append(step(n, plant.read().item(), applied={"pump": inputs[n]}, inputs={"pump": inputs[n + 1]}))
        plant.drive([inputs[n + 1]])
    del steps[400:403]
    log = write_run(tmp_path / "run.jsonl", steps, header(design=fingerprint(msmpc.load_design(files[0]))))
    command([log], json=True, design=files, out=tmp_path / "run.html")
    by_old, by_new = json.loads(capsys.readouterr().out)["runs"][0]["predictions"]
    assert (by_old["ran"], by_new["ran"], by_new["steps_ahead"]) == (True, False, [1, 10])
    assert by_new["rms_errors"][0] == pytest.approx(np.sqrt(new.S.item()), rel=0.1)
    assert by_new["coverage"] == pytest.approx([0.9, 0.9], abs=0.04) and by_old["coverage"][1] < 0.3
    msmpc.save_design(design_of(new, TANK | {"outputs": {"depth": {}}}), files[1])
    with pytest.raises(InputError, match='has no "depth"'):
        command([log], design=files)
