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
# Stands in for msmpc: every command succeeds, but for the one that is named in FAILING, in the first scenario.
STAND_IN = """#!/bin/sh
if [ "$1" = run ]; then trap 'exit 0' TERM; echo ready; while :; do sleep 0.05; done; fi
case "$*" in "$FAILING "*/network.*) exit 1 ;; esac
"""


def campaign(design, results, scenarios, programs, **variables):
    require("bash and timeout", shutil.which("bash") and shutil.which("timeout"))
    variables = environment() | variables | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    files = [EXAMPLE / f"scenarios/{name}.toml" for name in scenarios]
    command = [EXAMPLE / "campaign.sh", design, EXAMPLE / "plant.toml", results, *files]
    return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=PATIENCE)


def test_the_oven_meets_its_needs_in_an_outage(tmp_path):
    msmpc.save_design(msmpc.design(EXAMPLE / "problem.toml"), tmp_path / "oven.npz")
    done = campaign(tmp_path / "oven.npz", tmp_path / "results", ["outage"], Path(sys.executable).parent)
    assert done.returncode == 0, done.stdout + done.stderr
    suites = ElementTree.parse(tmp_path / "results/outage.xml").getroot()
    assert (suites.get("tests"), suites.get("failures"), suites.get("errors")) == ("4", "0", "0")
    page = (tmp_path / "results/outage.html").read_text()
    assert "the run had an outage" in page and "Every need is met" in page


@pytest.mark.parametrize(("failing", "code"), [("report", 1), ("plant", 1), ("nothing", 0)])
def test_one_scenario_that_fails_fails_the_job_and_the_rest_still_run(tmp_path, failing, code):
    (tmp_path / "msmpc").write_text(STAND_IN)
    (tmp_path / "msmpc").chmod(0o755)
    done = campaign("oven.npz", tmp_path / "results", ["network", "sensor"], tmp_path, FAILING=failing)
    assert done.returncode == code and (tmp_path / "results/sensor.txt").exists()
