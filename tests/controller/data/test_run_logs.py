"""A design reads msmpc's own run logs: what really acted after each step's readings."""

import gzip
import json
from pathlib import Path

import msgspec
import numpy as np
import pytest

from controller.data.load import load_log, read_whole
from controller.problem.tables import Problem
from msmpc.formats.problemfile import load_problem
from msmpc.formats.starter import start_problem
from protocol.errors import InputError

STORED = sorted((Path(__file__).parents[2] / "formats").glob("run-v*.jsonl"))
HEADER, *STEPS = map(json.loads, STORED[0].read_text().splitlines())


def expected(steps=STEPS):
    heat = [step["applied"]["heat"] for step in steps[1:]] + [np.nan]
    return np.array(
        [[u, s["measured"]["ambient"], s["measured"]["temperature"]] for u, s in zip(heat, steps, strict=True)],
        dtype=float,
    )


def write(path, steps, **header):
    path.write_text("".join(json.dumps(line) + "\n" for line in (HEADER | header, *steps)))
    return path


def samples(*files):
    """By a problem that was written for another log."""
    tables = {"data": {"file": list(map(str, files)), "time": "Zeit", "on_change": True}}
    tables |= {"inputs": {"heat": {"column": 2, "shift": -1}}, "outputs": {"temperature": {"column": "T1"}}}
    log = load_log(msgspec.convert(tables | {"disturbances": {"ambient": {}}}, Problem))
    assert log.period == 2
    return np.c_[log.drives, log.outputs]


def test_a_steps_applied_belongs_to_the_row_before():
    np.testing.assert_array_equal(samples(STORED[0]), expected())


@pytest.mark.parametrize("named", ["run.jsonl", "run*.jsonl"])
def test_rotated_parts_are_one_experiment_also_without_the_first(tmp_path, named):
    for name, steps in {
        "run.000002.jsonl": STEPS[5:20],
        "run.000003.jsonl": STEPS[20:30],
        "run.jsonl": STEPS[30:],
    }.items():
        write(tmp_path / name, steps)
    np.testing.assert_array_equal(samples(tmp_path / named), expected()[5:])


def test_compressed_concatenated_and_overlapping_parts_give_each_step_once(tmp_path):
    first = write(tmp_path / "first", STEPS[:20], format_version=2).read_bytes()
    second = write(tmp_path / "second", STEPS[20:], format_version=2, part=2, first=20).read_bytes()
    (tmp_path / "first.gz").write_bytes(gzip.compress(first.decode().encode("utf-16")))
    (tmp_path / "both").write_bytes(first + second)
    for names in (["second", "first.gz"], ["both"], ["first", "both", "second"]):
        np.testing.assert_array_equal(samples(*(tmp_path / name for name in names)), expected())


def test_a_newer_format_and_another_controllers_header_among_the_steps_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"format 99.*Upgrade msmpc"):
        samples(write(tmp_path / "run.jsonl", STEPS, format_version=99))
    with pytest.raises(InputError, match="line 42: this is not a step"):
        samples(write(tmp_path / "run.jsonl", [*STEPS, HEADER | {"controller": "b"}, *STEPS]))


def test_each_run_and_each_controller_is_an_experiment(tmp_path):
    again = [step | {"run": "other", "n": step["n"] + len(STEPS)} for step in STEPS]
    files = write(tmp_path / "a.jsonl", STEPS + again), write(tmp_path / "b.jsonl", STEPS, controller="b")
    empty = write(tmp_path / "c.jsonl", [], controller="c")
    gap = np.full((200, 3), np.nan)
    np.testing.assert_array_equal(samples(*files, empty), np.vstack([expected(), gap, expected(), gap, expected()]))


def test_a_lost_step_and_a_rejected_reading_are_unknown(tmp_path):
    steps = [step | {"rejected": ["temperature"] * (step["k"] == 30)} for step in STEPS if step["k"] != 10]
    values = expected()
    values[10] = values[9, 0] = values[30, 2] = np.nan
    np.testing.assert_array_equal(samples(write(tmp_path / "run.jsonl", steps)), values)


def test_without_applied_the_commands_count_unless_they_were_not_followed(tmp_path):
    steps = [step | {"applied": {}, "mode": "track" if step["k"] == 7 else "auto"} for step in STEPS]
    sent = [np.nan if step["k"] in (7, 39) else step["inputs"]["heat"] for step in STEPS]
    np.testing.assert_array_equal(samples(write(tmp_path / "run.jsonl", steps))[:, 0], sent)
    with pytest.raises(InputError, match='"heat" has no value'):
        samples(write(tmp_path / "run.jsonl", steps, shadow=True))


def test_a_last_line_that_is_cut_short_is_left_out_but_a_damaged_one_is_named(tmp_path):
    text = write(tmp_path / "run.jsonl", STEPS).read_text()
    (tmp_path / "run.jsonl").write_text(text[:-30])
    np.testing.assert_array_equal(samples(tmp_path / "run.jsonl"), expected(STEPS[:-1]))
    (tmp_path / "run.jsonl").write_text(text.replace('"k": 3,', '"k": 3'))
    with pytest.raises(InputError, match="line 5: this is not a step"):
        samples(tmp_path / "run.jsonl")


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_init_carries_over_the_problem_of_the_run(tmp_path, stored):
    (tmp_path / "p.toml").write_text(start_problem(stored, tmp_path).text)
    problem = load_problem(tmp_path / "p.toml")
    ran = msgspec.convert(json.loads(stored.read_text().splitlines()[0])["problem"], Problem)
    assert (problem.inputs, problem.outputs, problem.limits) == (ran.inputs, ran.outputs, ran.limits)
    assert read_whole(problem, stored)[0].period == ran.data.period
