"""Every fault of a plant file in turn, between a real plant and a real controller."""

import json
from itertools import count
from typing import get_args

import pytest

from plant_sim.spec import AnyFault
from scripts.studies.lab.processes import Process, msmpc, read_csv, wait_until
from tests.system.records import BOUND, check_inputs, sources_of, steps_of

FAULTS = [
    {"kind": "loss", "messages": "commands"},
    {"kind": "loss", "messages": "samples"},
    {"kind": "loss", "messages": "both", "rate": 0.4},
    {"kind": "delay", "messages": "commands", "seconds": 0.7},
    {"kind": "delay", "messages": "samples", "seconds": 1.2},
    {"kind": "jitter", "messages": "both", "seconds": 0.9},
    {"kind": "reorder", "messages": "both", "rate": 0.5},
    {"kind": "duplicate", "messages": "both"},
    {"kind": "dropout"},
    {"kind": "dropout", "signal": "x3"},
    {"kind": "dropout", "rate": 0.5},
    {"kind": "bias", "signal": "x3", "size": 0.5},
    {"kind": "spike", "size": 3, "rate": 0.3},
    {"kind": "spike", "signal": "x2", "size": 1e99},
    {"kind": "stuck_sensor"},
    {"kind": "stuck_sensor", "value": -9999},
    {"kind": "quantisation", "size": 0.2},
    {"kind": "saturation", "min": -0.2},
    {"kind": "stuck_actuator"},
    {"kind": "stuck_actuator", "value": 4},
    {"kind": "gain", "factor": -1},
    {"kind": "force", "signal": "x2", "size": 5},
    {"kind": "noise", "factor": 5},
    {"kind": "mass", "factor": 4},
    {"kind": "spring", "factor": 0.2},
    {"kind": "damping", "factor": 0},
    {"kind": "stiffening", "size": 1000},
]
CALM, FAULTY, RESUMED_WITHIN = 15, 15, 5  # steps
CYCLE = CALM + FAULTY
STEPS = CYCLE * len(FAULTS) + CALM


def campaign(folder, wire, design_file, plant_options, run_options=()):
    """The plant has no limits of its own, so it hides no fault of the controller's."""
    text = "[link]\ntrue_arrival = true\n"
    for place, fault in enumerate(FAULTS):
        timed = fault | {"start": (place * CYCLE + CALM) / 2, "end": (place + 1) * CYCLE / 2}
        text += "[[faults]]\n" + "".join(f"{key} = {json.dumps(v)}\n" for key, v in timed.items())
    folder.mkdir(exist_ok=True)
    (folder / "plant.toml").write_text(text)
    logs = ("--log", "plant.csv", "--timing", "timing.csv")
    with (
        Process("run", design_file, "--log", "run.jsonl", *wire.flags, *run_options, cwd=folder).ready() as controller,
        Process("plant", "plant.toml", "--steps", STEPS, *logs, *wire.flags, *plant_options, cwd=folder) as plant,
    ):
        assert plant.wait() == 0 and controller.stop() == 0
        assert "Traceback" not in plant.stderr + controller.stderr and "Warning" not in controller.stderr
    steps = steps_of(folder / "run.jsonl")
    forced = FAULTS.index({"kind": "stuck_actuator", "value": 4}) * CYCLE + CALM
    rows = read_csv(folder / "plant.csv")
    assert all(abs(row["force"]) <= BOUND for row in rows[:forced] + rows[forced + FAULTY + 1 :])
    return steps, sources_of(folder / "timing.csv")


def settled(k):
    return k >= CYCLE and RESUMED_WITHIN <= k % CYCLE < CALM


def check_replay(design_file, folder):
    result = msmpc("replay", design_file, folder / "run.jsonl")
    assert result.returncode == 0, result.stderr


def test_the_campaign_has_every_kind_of_fault():
    assert {fault["kind"] for fault in FAULTS} == {kind.__struct_config__.tag for kind in get_args(AnyFault)}


def test_in_lockstep_control_resumes_after_each_fault_and_the_run_repeats(tmp_path, wire, design_file):
    steps, sources = campaign(tmp_path / "first", wire, design_file, ["--lockstep"])
    check_inputs(steps)
    status = {step["k"]: step["status"] for step in steps}
    for k in filter(settled, range(STEPS)):
        assert sources[k] == "command" and status[k] in ("optimal", "softened"), (k, FAULTS[k // CYCLE - 1])
    assert set(sources) == {"command", "plan", "safe"} and {"safe", "softened"} <= set(status.values())
    check_replay(design_file, tmp_path / "first")
    campaign(tmp_path / "again", wire, design_file, ["--lockstep"])
    assert (tmp_path / "again/plant.csv").read_bytes() == (tmp_path / "first/plant.csv").read_bytes()


@pytest.mark.parametrize("budget", [100.0, 1e-4, 1e-7], ids=["never late", "perhaps late", "always late"])
def test_in_real_time_every_input_is_allowed_and_the_run_replays(tmp_path, wire, design_file, budget):
    """A loaded machine loses samples of its own, so only a step that ends a stretch of answered ones is judged."""

    def attempt():
        folder = tmp_path / str(next(attempts))
        steps, _ = campaign(folder, wire, design_file, ["--speed", 250], ["--budget", budget])
        if steps:
            check_inputs(steps)
            check_replay(design_file, folder)
        answered = {step["k"] for step in steps}
        return [s for s in steps if settled(s["k"]) and answered.issuperset(range(s["k"] - RESUMED_WITHIN, s["k"]))]

    attempts = count()
    judged = wait_until(attempt, "a run with steps to judge")
    if budget > 1:
        assert {step["status"] for step in judged} - {"softened"} == {"optimal"}
    elif budget < 1e-6:
        assert any(step.get("cause") == "late" for step in judged)
