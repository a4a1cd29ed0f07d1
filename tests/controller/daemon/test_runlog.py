"""What a daemon logs, read back and replayed."""

import json
import math
import os
import random

import pytest

from controller.parameters.previews import Preview
from controller.runlog import InForce, find_runs
from controller.runlog.writing import ChangeEncoder
from protocol.process.logfiles import LogFiles, parts
from scripts.studies.lab.processes import wait_until
from tests.operating import lines_of, oven_design, oven_loop, replayed
from tests.runlogs import header, step

DESIGN = oven_design({"max_move": 0.5, "price": 0.0}, {"shutdown": 1.5, "max_rate": 3})


def eventful(loop):
    """All that a log must carry."""
    oven, operator = loop.oven, loop.operator
    oven.steps(10, mode="track", drive=0.3)
    oven.steps(10, held={"heat": 0.1})
    operator.change({"T.max": 0.45, "heat.move_weight": 0.5})
    for _ in range(60):
        ahead = [0.4 + 0.2 * math.sin((oven.k + i) / 5) for i in range(40)]
        oven.step(parameters={"T": ahead, "room": [0.01 * (oven.k % 3)] * 4, "heat.price": [0.0, 0.01]})
        oven.k += oven.k % 17 == 0
    operator.change({"heat": 0.2}, dither={"heat": 0.05})
    oven.steps(5)
    oven.step(reading=1.6)
    oven.steps(10)
    operator.change({"heat": None}, mode="auto")
    oven.steps(10, setpoints={"T": 0.3})
    oven.run, oven.k = "next", 0
    oven.steps(10, reading=math.nan)
    operator.reset()
    oven.steps(40)


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    log = tmp_path_factory.mktemp("logged") / "run.jsonl"
    with oven_loop(DESIGN, log=log, dither={"heat": 0.1}) as loop:
        eventful(loop)
    return log


def read(*paths):
    (run,) = find_runs(paths)
    return run, list(run.steps())


def test_an_eventful_run_replays(logged):
    summary, faults = replayed(DESIGN, logged)
    assert summary.startswith("156 steps replayed") and "not closed" not in summary and not faults


def test_the_reader_gives_what_was_in_force(logged):
    run, steps = read(logged)
    force, seen = InForce(run.header), []
    for line in steps:
        force.follow(line)
        seen.append((force.limits[1].name, force.limits[1].high, force.sources.get("T.max")))
        if 20 <= line.n < 80:
            assert force.given["T.setpoint"].ahead(force.now)[0] == pytest.approx(0.4 + 0.2 * math.sin(line.k / 5))
    designed, changed = ("T <= 1", 1.0, None), ("T <= 1", 0.45, "operator")
    assert seen == [designed] * 20 + [changed] * 96 + [designed] * 40
    assert [(line.mode, line.mode_source) for line in steps[9:11]] == [("track", "plant"), ("auto", None)]
    assert (steps[10].held, steps[80].manual, steps[85].shutdown) == ({"heat": 0.1}, {"heat": 0.2}, True)
    assert (run.lost, run.ended) == (0, True)


@pytest.mark.parametrize(
    ("number", "edit", "fault"),
    [
        (0, lambda line: line["problem"]["outputs"]["T"].update(max=5.0), "edited"),
        (0, lambda line: line["problem"]["control"].update(probability=0.6), "edited"),
        (0, lambda line: line.update(budget_s=9.0), "checksum"),
        (0, lambda line: line.update(design="0" * 16), "checksum"),
        (15, lambda line: line.update(status="softened"), "`status`"),
        (15, lambda line: line.update(mode="track"), "k=14"),
        (15, lambda line: line.update(missed=not line["missed"]), "`missed`"),
        (15, lambda line: line.update(health="drifted"), "`health`"),
        (15, lambda line: line["setpoints"].update(T=0.4), "`setpoints`"),
        (15, lambda line: line["margins"].update({"T <= 1": 0.5}), "`margins`"),
        (21, lambda line: line["parameters"]["T.max"].update(value=0.9), "differ"),
        (88, lambda line: line.update(status="optimal"), "`status`"),
    ],
)
def test_replay_notices_an_edit(logged, tmp_path, number, edit, fault):
    lines = lines_of(logged)
    edit(lines[number])
    (tmp_path / "run.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert fault in replayed(DESIGN, tmp_path / "run.jsonl")[1]


def test_a_tail_that_was_cut_off_shows(logged, tmp_path):
    (tmp_path / "run.jsonl").write_text("".join(logged.read_text().splitlines(keepends=True)[:-7]))
    assert "lacks 7 steps that the controller took, 7 of them at its end" in replayed(DESIGN, tmp_path / "run.jsonl")[1]


def test_lines_lost_to_a_full_disk_show_and_replay_goes_on_after_them(tmp_path, monkeypatch):
    log, append, failed = tmp_path / "run.jsonl", LogFiles.append, []

    def full(_, lines):
        failed.extend(lines)
        raise OSError(28, "No space left on device")

    with oven_loop(DESIGN, log=log) as loop:

        def lose(count):
            wait_until(lambda: f'"n":{loop.oven.k - 1},' in log.read_text())
            monkeypatch.setattr(LogFiles, "append", full)
            failed.clear()
            loop.oven.steps(count, parameters={"T.max": 0.4})
            wait_until(lambda: len(failed) == count and lines_of(log)[0]["steps"] == loop.oven.k)
            monkeypatch.setattr(LogFiles, "append", append)
            loop.operator.status()

        loop.oven.steps(10)
        lose(5)
        loop.oven.steps(10)
        lose(3)
        run, _ = read(log)  # as after a kill -9
        assert (run.lost, run.lost_tail, run.ended) == (8, 3, False)
    summary, faults = replayed(DESIGN, log)
    assert summary.startswith("20 steps replayed") and faults.startswith("the log lacks 8 steps")


def test_rotated_parts_are_bounded_and_replay_without_the_first(tmp_path):
    log = tmp_path / "run.jsonl"
    with oven_loop(DESIGN, log=log, rotate=20_000, dither={"heat": 0.1}) as loop:
        eventful(loop)
    files = parts(log)
    assert len(files) > 4 and max(path.stat().st_size for path in files) <= 20_000
    for given in ([log], files[::-1]):
        assert [line.n for line in read(*given)[1]] == list(range(156))
    for path in files[:-1]:
        summary, faults = replayed(DESIGN, path)
        assert summary.startswith(f"{len(lines_of(path)) - 1} steps replayed") and "not closed" in summary
        assert not faults
    files[0].unlink()
    summary, faults = replayed(DESIGN, log)
    assert "before these parts" in summary and not faults
    lost = len(lines_of(files[2])) - 1
    files[2].unlink()
    assert replayed(DESIGN, log)[1] == f"the log lacks {lost} steps that the controller took."


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, 0)], ids=["deleted", "truncated"])
def test_a_log_that_is_taken_away_begins_anew(tmp_path, caplog, harm):
    log = tmp_path / "run.jsonl"
    with oven_loop(DESIGN, log=log) as loop:
        loop.oven.steps(10, parameters={"T.max": 0.4})
        wait_until(lambda: '"n":9,' in log.read_text())
        harm(log)
        wait_until(lambda: str(log) in caplog.text, "a warning")
        loop.operator.status()
        loop.oven.steps(10)
    summary, faults = replayed(DESIGN, log)
    assert summary.startswith("10 steps replayed") and "10 steps before" in summary and not faults
    assert read(log)[1][0].parameters["T.max"].value == 0.4


def encoded(previews, horizon=10):
    """How many numbers are logged for these previews, one a step or None. The reader must give them back."""
    encoder, force, count = ChangeEncoder(horizon), InForce(header()), 0
    for k, values in enumerate(previews):
        applied = {}
        if values is not None:
            truth = Preview(k, tuple(values))
            applied = {"level.setpoint": (truth, "plant")}
        changes = encoder.encode(applied, k, False, k % 400 == 399)
        count += sum(len(change.value) for change in changes.values())
        force.follow(step(k, parameters=changes))
        assert force.given["level.setpoint"].ahead(force.now, 12) == pytest.approx(truth.ahead(k, 12), abs=1e-9)
    return count


def test_a_preview_is_logged_once_however_it_is_sent():
    wave = [math.sin(k / 7) for k in range(1000)]
    assert encoded([wave, *[None] * 499]) < 700
    assert encoded([wave[k : k + 300] for k in range(500)]) < 700
    assert encoded([[math.sin(k / 7 + i / 7) for i in range(8)] for k in range(500)]) < 700
    assert encoded([[0.5] * 300] * 500) < 700


def test_of_a_preview_that_changes_all_the_time_only_the_horizon_is_logged():
    rng = random.Random(1)
    assert encoded([[rng.random() for _ in range(300)] for _ in range(100)]) == 1200
    draws = [[rng.choice([0.0, 1.0]) for _ in range(rng.randint(1, 30))] for _ in range(1000)]
    assert encoded([values if k == 0 or rng.random() < 0.3 else None for k, values in enumerate(draws)])
