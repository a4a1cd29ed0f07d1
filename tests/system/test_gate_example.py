"""The fault campaign of examples/gate."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import msmpc
from scripts.studies.lab.devices import require
from scripts.studies.lab.processes import PATIENCE, ROOT, environment

EXAMPLE = ROOT / "examples/gate"


@pytest.fixture(scope="module")
def oven(tmp_path_factory):
    msmpc.save_design(msmpc.design(EXAMPLE / "problem.toml"), path := tmp_path_factory.mktemp("gate") / "oven.npz")
    return path


@pytest.mark.parametrize(("seconds", "failed"), [(60, []), (90, ["safe_steps=9"])])
def test_the_campaign_fails_only_if_a_need_is_not_met(oven, tmp_path, seconds, failed):
    require("bash and timeout", shutil.which("bash") and shutil.which("timeout"))
    scenario = tmp_path / "outage.toml"
    scenario.write_text((EXAMPLE / "scenarios/outage.toml").read_text().replace("= 60", f"= {seconds}"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [EXAMPLE / "campaign.sh", oven, EXAMPLE / "plant.toml", tmp_path / "results", scenario]
    done = subprocess.run(command, env=environment() | {"PATH": path}, capture_output=True, timeout=PATIENCE)
    assert done.returncode == bool(failed), done.stderr
    cases = list(ElementTree.parse(tmp_path / "results/outage.xml").iter("testcase"))
    assert len(cases) == 4 and [case.get("name") for case in cases if case.find("failure") is not None] == failed
    page = (tmp_path / "results/outage.html").read_text()
    assert "the run had an outage" in page and ("Every need is met" in page) != bool(failed)
