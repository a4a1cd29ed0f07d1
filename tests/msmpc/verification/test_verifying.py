"""``verify`` as a Python program calls it."""

import dataclasses
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from controller.storage.designfile import save_design
from msmpc.verification.verifying import verify
from protocol.errors import InputError
from scripts.studies.lab.processes import msmpc
from tests.msmpc.verification.test_closed_loop import SYSTEM, Oven, oven_design

SHORT = {"trials": 3, "steps": 150, "stress": False}


def test_it_gives_what_the_command_prints_from_any_thread_and_prints_nothing(tmp_path, capfd):
    save_design(oven_design(), path := tmp_path / "oven.npz")
    with ThreadPoolExecutor() as threads:
        result = threads.submit(verify, path, seed=2, setpoints={"T": 104}, jobs=2, **SHORT).result()
    assert capfd.readouterr() == ("", "")
    options = path, "--trials", 3, "--steps", 150, "--no-stress", "--seed", 2, "--set", "T=104", "--jobs", 1
    assert result.verdict == "pass" and repr(result) == msmpc("verify", *options).stdout.strip()
    assert result.to_dict() == json.loads(msmpc("verify", *options, "--json").stdout)


def test_a_system_is_judged_and_follows_the_schedules_forecast(tmp_path):
    (schedule := tmp_path / "door.csv").write_text("time,door\n0,0\n20,-130\n290,-130\n")
    assert verify(oven_design(), SYSTEM, jobs=1, **SHORT).rms_errors["T"] < 2
    assert verify(oven_design(), SYSTEM, schedule=schedule, jobs=1, **SHORT).rms_errors["T"] > 8


def test_a_function_makes_a_plant_for_each_trial_and_an_object_serves_them_all():
    made, shared = [], Oven()
    result = verify(oven_design(), lambda seed: made.append(Oven(seed)) or made[-1], jobs=2, **SHORT)
    assert result.verdict == "pass" and [oven.reads for oven in made[1:]] == [151] * 3
    assert verify(oven_design(), shared, **SHORT).plant == "the given Oven" and shared.reads == 451


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": 3}, "verify takes a design"),
        ({"trials": 0}, "trials: 0 is not allowed"),
        ({"steps": 2.5}, "steps: 2.5 is not allowed"),
        ({"jobs": True}, "jobs: True is not allowed"),
        ({"setpoints": {"t": 1}}, 'no output "t"'),
        ({"setpoints": [1]}, "Give a dict"),
        ({"schedule": {"T": 1}}, "dict is not a path"),
        ({"repeat": 5}, "no schedule to repeat"),
        ({"plant": Oven, "scheduler": "tcp://127.0.0.1:x"}, "cannot go to a cluster"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        verify(**{"design": oven_design()} | arguments)


def test_a_design_from_a_model_is_not_told_to_look_at_its_log():
    given = dataclasses.replace(
        oven_design(), identified=dataclasses.replace(oven_design().identified, estimator="known")
    )
    result = verify(given, jobs=1, **SHORT)
    assert result.verdict == "pass" and "drawn from the design's tolerance" in repr(result)
    assert " log" not in repr(replace(result, verdict="fail", diverged=1))
