"""``msmpc run`` and ``msmpc replay`` with a real plant process."""

import json
import sys

import numpy as np
import pytest

from msmpc import save_design
from scripts.studies.lab.processes import Process, msmpc, private_wire, read_csv, refusal, wait_until
from tests.loops import chain_design, chain_tables
from tests.system.records import steps_of


@pytest.fixture(scope="module")
def designs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("designs")
    for rule in ("halfspace", "nominal"):
        save_design(chain_design(chain_tables(x3={"setpoint": 0.3}, tightening=rule, horizon=8)), folder / rule)
    return folder


def loop(design, log, run=(), plant=(), steps=40, real_time=False):
    """Run a controller and a plant, and return the logged steps and what the controller printed."""
    with private_wire() as wire, Process("run", design, "--log", log, *run, *wire.flags).ready() as controller:
        pace = ("--speed", 25) if real_time else ("--lockstep", "--steps", steps)
        with Process("plant", *plant, *pace, "--log", log.with_suffix(".csv"), *wire.flags) as process:
            if real_time:  # the controller may miss any number of samples
                wait_until(lambda: len(steps_of(log)) >= steps, "the steps")
            assert (process.stop() if real_time else process.wait()) == 0
        assert controller.stop() == 0
        return steps_of(log), controller.stdout


def forces(steps):
    return np.array([step["inputs"]["force"] for step in steps])


@pytest.mark.parametrize(("solver", "rule"), [("ecos", "halfspace"), ("clarabel", "halfspace"), ("osqp", "nominal")])
def test_every_solver_steers_as_native_does(designs, tmp_path, solver, rule):
    steps, _ = loop(designs / rule, tmp_path / "other.jsonl", ["--solver", solver])
    native, _ = loop(designs / rule, tmp_path / "native.jsonl")
    assert forces(steps) == pytest.approx(forces(native), abs=5e-3)


def test_in_lockstep_a_miss_is_logged_and_the_answer_kept(designs, tmp_path):
    hurried, summary = loop(designs / "halfspace", tmp_path / "hurried.jsonl", ["--budget", "1e-7"])
    relaxed, _ = loop(designs / "halfspace", tmp_path / "relaxed.jsonl", ["--budget", "100"])
    assert (forces(hurried) == forces(relaxed)).all()
    assert [{step["missed"] for step in steps} for steps in (hurried, relaxed)] == [{True}, {False}]
    assert "missed 40 times" in summary
    for step in hurried:
        assert sum(step[stage] for stage in ("decode_s", "filter_s", "solve_s", "send_s")) == pytest.approx(
            step["latency_s"]
        )


@pytest.mark.parametrize("solver", ["native", "ecos"])
def test_in_real_time_a_budget_that_cannot_be_met_gives_the_regulators_input(designs, tmp_path, solver):
    log = tmp_path / "run.jsonl"
    steps, _ = loop(designs / "halfspace", log, ["--budget", "1e-6", "--solver", solver], real_time=True)
    assert {(step["status"], step["cause"]) for step in steps} == {("fallback", "late")}
    assert np.abs(forces(steps)).max() > 0.05
    assert msmpc("replay", designs / "halfspace", log).returncode == 0


def test_in_shadow_it_decides_but_moves_nothing(designs, tmp_path):
    steps, _ = loop(designs / "halfspace", tmp_path / "run.jsonl", ["--shadow", "--budget", "100"], real_time=True)
    assert np.abs(forces(steps)).max() > 0.05
    assert {row["force"] for row in read_csv(tmp_path / "run.csv")} == {0.0}


def test_replay_notices_a_changed_input_a_lost_line_and_another_design(designs, tmp_path):
    log, design = tmp_path / "run.jsonl", designs / "halfspace"
    steps, _ = loop(design, log)
    lines = log.read_text().splitlines(keepends=True)
    assert msmpc("replay", designs / "nominal", log).returncode == 1
    steps[9]["inputs"]["force"] += 1e-3
    for changed, code, message in [
        ([*lines, lines[1][:50]], 0, "40 steps replayed"),
        ([*lines[:10], json.dumps(steps[9]) + "\n", *lines[11:]], 1, "k=9"),
        (lines[:10] + lines[11:], 1, "30 steps cannot be replayed"),
        ([*lines[:10], "{}\n"], 2, "line 11"),
        (lines[1:], 2, "not a run log"),
    ]:
        log.write_text("".join(changed))
        result = msmpc("replay", design, log)
        assert result.returncode == code
        assert message in result.stdout + result.stderr


def test_bad_arguments_are_refused_and_no_log_is_touched(designs, tmp_path):
    kept, new = tmp_path / "kept.jsonl", tmp_path / "new.jsonl"
    kept.write_text("mine")
    with private_wire() as wire:
        for arguments, message in [
            (["--log", kept], "never overwritten"),
            (["--log", new, "--solver", "osqp"], "takes no cones"),
            (["--log", new, "--budget", "nan"], "--budget"),
        ]:
            assert message in refusal(msmpc("run", designs / "halfspace", *arguments, *wire.flags))
    assert kept.read_text() == "mine"
    assert not new.exists()


def test_the_daemon_loads_no_heavy_library(designs):
    with private_wire() as wire:
        arguments = "run", designs / "halfspace", *wire.flags
        Process(*arguments).ready().__exit__()  # the first start may have to compile
        with Process(*arguments, program=(sys.executable, "-X", "importtime", "-m", "msmpc")).ready() as controller:
            loaded = {line.split("|")[-1].strip() for line in controller.stderr.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"cvxpy", "scipy", "pandas", "matplotlib"}


def test_the_hair_dryer_is_held_under_its_limit(real_logs, tmp_path):
    (tmp_path / "dryer.toml").write_text(
        f"[data]\nfile = {json.dumps(str(real_logs / 'hair_dryer.dat'))}\nperiod = 0.08\n"
        "[inputs.power]\ncolumn = 1\nmin = 3.4\nmax = 6.4\n[outputs.air]\ncolumn = 2\nsetpoint = 5.3\nmax = 5.5\n"
    )
    design = tmp_path / "dryer.npz"
    assert msmpc("design", tmp_path / "dryer.toml", "-o", design).returncode == 0
    steps, _ = loop(design, tmp_path / "run.jsonl", plant=[design], steps=1000)
    air = np.array([step["measured"]["air"] for step in steps[50:]])
    assert air.mean() == pytest.approx(5.3, abs=0.05)
    assert np.mean(air > 5.5) <= 0.1
