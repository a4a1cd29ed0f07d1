"""The commissioning page's commands, and the checks of the commissioning study that do not depend on load."""

import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from scripts.studies import commissioning
from scripts.studies.lab.processes import ROOT, Process, msmpc, wait_until
from tests.system.records import whole_lines

STEPS_A_SECOND = 100


@pytest.fixture(scope="module")
def design():
    return commissioning.oven_design()


def test_the_pages_commands_run_in_order(wire, tmp_path):
    page = (ROOT / "docs/how-to/commission.md").read_text()
    lines = re.findall(r"```sh\n(.*?)```|\| `(msmpc set .*?)` \|", page, re.S)
    shutil.copytree(ROOT / "examples/commissioning", tmp_path, dirs_exist_ok=True)
    operator, log, said = ("--operator", f"ipc://{wire.folder}/operator"), tmp_path / "run.jsonl", {}
    private = dict.fromkeys(["watch", "set", "reload"], operator) | dict.fromkeys(["plant", "record"], wire.flags)
    private["run"] = (*wire.flags, *operator)
    with ExitStack() as running:
        for line in "\n".join(block or cell for block, cell in lines).split("\n"):
            words = shlex.split(line)
            if words[:1] == ["sleep"]:
                until = len(whole_lines(log)) + STEPS_A_SECOND * int(words[1])
                wait_until(lambda until=until: len(whole_lines(log)) >= until, line, poll=0.2)
            elif words[:1] != ["msmpc"]:
                subprocess.run(line, shell=True, cwd=tmp_path, check=True)
            elif words[-1] == "&":
                running.enter_context(Process(*words[1:-1], *private[words[1]], cwd=tmp_path)).ready()
            else:
                done = msmpc(*words[1:], *private.get(words[1], ()), cwd=tmp_path)
                assert done.returncode == 0, (line, done.stdout, done.stderr)
                said[words[1]] = done.stdout
    assert "track, as the operator asks" in said["watch"] and "carried over: T.max = 62" in said["reload"]


def test_nothing_winds_up_in_track_and_the_report_charges_it_nothing(design):
    figures = commissioning.wind_up(design)
    assert figures["steps in track beyond the limit"] >= 300 and figures["steps to reach the set-point"] < 45
    assert figures["undershoot"] <= figures["largest dip at rest"]
    assert figures["violations in the report"] <= figures["violations in auto"] < 10


def test_a_kill_during_a_change_leaves_the_old_settings_or_the_new(design):
    assert commissioning.crashes(design, 3)["restarts with the old or the new settings"] == 3


def test_with_one_input_in_manual_the_other_keeps_the_limits_that_it_can():
    within, beyond = commissioning.manual().values()
    assert within["q1 held"] and beyond["q1 held"]
    assert max(within["T1 violated"], within["T2 violated"], beyond["T2 violated"]) <= 0.1 < beyond["T1 violated"]


def test_a_dithered_run_restores_the_design(design):
    old, relearned, *violated = commissioning.relearning(design).values()
    assert relearned < 1.03 < old and max(violated) <= 0.11
