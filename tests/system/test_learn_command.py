"""``msmpc learn`` against plants on the wire."""

import re
import shlex
import signal
import sys
from pathlib import Path

import pytest

import msmpc
from controller.assess.gains import PlantResponses
from controller.data.load import load_log
from msmpc.commands.learn import command
from protocol.errors import InputError
from scripts.studies.lab.processes import ROOT, Process, read_csv, wait_until
from tests.peers import BarePlant, sample

PROBLEM = """
[inputs.force]
min = -2.5
max = 2.5
safe = -0.25
[outputs.x3]
max = 0.5
shutdown = 1.0
"""


def reading(k, x3, applied=1.0):
    return sample(k, measured={"x3": x3}, applied={"force": applied}, lockstep=True)


def test_a_shutdown_and_a_signal_leave_the_plant_safe_and_the_log_goes_on(tmp_path, wire):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    arguments = ("learn", "problem.toml", "-o", "design.npz", "--log", "log.csv", *wire.flags)
    with BarePlant(wire) as plant:
        with Process(*arguments, cwd=tmp_path) as learn:
            answers = [plant.ask(reading(k, x3)) for k, x3 in enumerate([0.0, 0.1, 1.2])]
            assert learn.wait() == 1 and "beyond its shutdown" in learn.stderr and "keeps 3 rows" in learn.stderr
        assert [answer["inputs"]["force"] for answer in answers] == [1.0, 1.0, -0.25]
        assert answers[-1]["shutdown"] and answers[-1]["status"] == "safe"
        with Process(*arguments, cwd=tmp_path) as learn:
            plant.ask(reading(3, 0.2))
            learn.send(signal.SIGTERM)
            assert learn.wait() == 1 and "going on from the 3 rows" in learn.stdout
    assert [row["x3"] for row in read_csv(tmp_path / "log.csv")] == [0.0, 0.1, 1.2, 0.2]
    assert not (tmp_path / "design.npz").exists()


def test_an_input_without_a_range_is_refused(tmp_path, monkeypatch):
    (tmp_path / "problem.toml").write_text(PROBLEM.replace("max = 2.5", ""))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"problem.toml: inputs.force.max: this is missing"):
        command(Path("problem.toml"), Path("design.npz"), Path("log.csv"))
    assert not (tmp_path / "log.csv").exists()


def test_the_tutorials_command_learns_the_tclab_after_running_out_of_steps(tmp_path, wire):
    example = ROOT / "examples/tclab"
    # The order is given only to save the search for it.
    problem = (example / "problem.toml").read_text() + "[model]\norder = 4\nnonlinear = false"
    (tmp_path / "problem.toml").write_text(problem)
    tutorial = Path(ROOT, "docs/learn/tutorial.md").read_text(encoding="utf-8")
    first, *_ = (shlex.split(line) for line in re.findall(r"^msmpc (.*)", tutorial, re.M))
    assert first[0] == "learn"
    with Process(*wire.flags, program=(sys.executable, example / "adapter.py", "--emulator", "--lockstep")):
        with Process(*first, "--steps", 12, *wire.flags, cwd=tmp_path) as learn:
            assert learn.wait(600) == 1 and "all 12 steps are used up" in learn.stderr
        with Process(*first, *wire.flags, cwd=tmp_path) as learn:
            wait_until(lambda: "going on from the 12 rows" in learn.stdout)
            assert learn.wait(600) == 0 and "verdict: pass" in learn.stdout
    log = load_log(msmpc.load_problem(tmp_path / "problem.toml"))
    assert 45 < max(log.outputs[:, 0]) < 60 and max(log.outputs[:, 1]) < 60
    responses = PlantResponses.of(msmpc.load_design(tmp_path / "design.npz").identified)
    assert (responses.gains * responses.units).ravel() == pytest.approx([0.6, 0.05, 0.1, 0.3], abs=0.03)
