"""`verify` on a reactor that a linear model cannot describe."""

import json
import shutil

import pytest

from scripts.studies.lab.processes import msmpc, private_wire
from scripts.studies.lab.reactors import EXAMPLE, cluster, design_both


@pytest.fixture(scope="module")
def designs(tmp_path_factory):
    with private_wire() as wire:
        return design_both(tmp_path_factory.mktemp("reactor"), wire)


def verified(design, plant, *options):
    result = msmpc("verify", design, "--plant", plant, "--trials", 8, "--steps", 150, "--json", *options)
    assert result.stdout, result.stderr
    return json.loads(result.stdout)


def test_the_runaway_fails_and_the_sound_design_passes_here_and_on_a_cluster(designs, fmi2, fmi3):
    sound, runaway = designs
    with cluster() as address:
        for design, plant, verdict, jobs in (
            (sound, EXAMPLE / "reactor.py", "pass", 1),
            (runaway, fmi2, "fail", 2),
        ):
            here = verified(design, plant, "--jobs", jobs)
            assert here["verdict"] == verdict
            assert verified(design, plant, "--scheduler", address) == here
    assert verified(sound, fmi3, "--jobs", 1, "--no-stress")["verdict"] == "pass"  # its second input stays put


def test_a_fault_in_the_users_code_comes_back_from_a_worker_as_one_message(designs, tmp_path):
    model = shutil.copy(EXAMPLE / "reactor.py", tmp_path)
    with open(model, "a") as file:
        file.write("Reactor.write = lambda self, inputs: inputs['colant']\n")
    result = msmpc("verify", designs[0], "--plant", model, "--trials", 2, "--jobs", 2, "--no-stress")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "reactor.py, line" in result.stderr and "KeyError: 'colant'" in result.stderr
