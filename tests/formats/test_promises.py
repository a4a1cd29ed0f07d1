"""The two promises to users: a program written against a release keeps working, and what they stored still opens."""

import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import msmpc
from controller import runlog
from controller.daemon import settings_file
from controller.daemon.audit import Designs, audit
from controller.runlog import find_runs
from controller.storage import designfile
from scripts.studies.lab.processes import PATIENCE, repeating
from scripts.studies.lab.processes import msmpc as command
from tests.formats.surface import command_surface, python_surface
from tests.operating import served_loop
from tests.peers import BareController, BarePlant

HERE = Path(__file__).parent


def recorded(kind):
    return pytest.mark.parametrize(
        "then", [pytest.param(json.loads(p.read_text()), id=p.stem) for p in sorted(HERE.glob(f"{kind}-*"))]
    )


def broken_calls(old, new):
    """How a call that fitted the old arguments could fail, or do something else, with the new."""
    by_name, places = {argument["name"]: argument for argument in new}, [argument["name"] for argument in new]
    for place, argument in enumerate(old):
        now = by_name.get(argument["name"])
        if now is None or (argument["named"] and not now["named"]):
            yield f"{argument['name']} is gone"
        elif argument["positional"] and not (now["positional"] and places[place : place + 1] == [argument["name"]]):
            yield f"{argument['name']} has moved"
        elif not argument["required"] and (now["required"] or now["default"] != argument["default"]):
            yield f"{argument['name']} has another default"
    known = {argument["name"] for argument in old}
    yield from (f"{now['name']} is new and required" for now in new if now["required"] and now["name"] not in known)


def lacking(old, new, path=""):
    """The keys of an old message that a new one lacks, or holds another kind of value under."""
    if old is not None and type(old) is not type(new):
        yield path
    elif isinstance(old, dict):
        for key, value in old.items():
            yield from lacking(value, new[key], f"{path}/{key}") if key in new else [f"{path}/{key}"]
    elif isinstance(old, list) and old:
        yield from lacking(old[0], new[0], path) if new else [path]


@recorded("surface")
def test_every_public_name_takes_the_calls_that_it_took(then):
    now = python_surface()
    for name, old in then["python"].items():
        assert set(old["members"]) <= set(now[name]["members"]) and set(old["bases"]) <= set(now[name]["bases"]), name
        for method, arguments in old["calls"].items():
            assert not list(broken_calls(arguments, now[name]["calls"][method])), (name, method)


@recorded("surface")
def test_every_command_takes_the_flags_that_it_took(then):
    for name, flags in then["commands"].items():
        assert name in msmpc.cli.COMMANDS
        now = command_surface(name)
        for flag, old in flags.items():
            new = now[flag]
            assert new["takes_value"] == old["takes_value"] and new["many"] >= old["many"], (name, flag)
            assert old["required"] or (not new["required"] and new["default"] == old["default"]), (name, flag)
        assert not [flag for flag in now.keys() - flags.keys() if now[flag]["required"]], name


def test_the_comparisons_notice_a_break():
    a, b = ({"name": name, "positional": True, "named": True, "required": False, "default": 1} for name in "ab")
    for new in ([a], [b, a], [a, b | {"default": 2}], [a, b, a | {"name": "c", "required": True}]):
        assert list(broken_calls([a, b], new))
    assert list(lacking({"a": [{"b": 1.0}], "c": 1}, {"a": [{"b": "1"}]})) == ["/a/b", "/c"]


@recorded("messages")
def test_a_released_plant_and_operator_are_answered_as_they_were(then):
    with served_loop() as loop, BarePlant(loop.wire) as plant, zmq.Context() as context:
        assert not list(lacking(then["command"], plant.ask(then["sample"])))
        with context.socket(zmq.REQ) as operator:
            operator.linger = 0
            operator.connect(loop.address)
            for request in then["requests"]:
                operator.send(msgpack.packb(request))
                assert operator.poll(int(PATIENCE * 1e3))
                reply = msgpack.unpackb(operator.recv())
                assert reply["error"] is None and not list(lacking(then["reply"], reply))


@recorded("messages")
def test_a_released_controller_drives_todays_plant(then, wire):
    heard, ends = [], {"samples": wire.samples, "commands": wire.commands}

    def answer():
        if (sample := controller.receive(0.05)) is not None:
            heard.append(sample)
            controller.send(then["command"] | {"run": sample["run"], "k": sample["k"], "inputs": {"u": 0.25}})

    with msmpc.PlantLink(0.5, {"u": 0.0}, lockstep=True, **ends) as link, BareController(wire) as controller:  # noqa: SIM117
        with repeating(answer):
            assert link.exchange(then["sample"]["measured"], setpoints=then["sample"]["setpoints"]) == {"u": 0.25}
    assert not list(lacking(then["sample"], heard[0]))


def test_there_is_a_file_of_every_stored_format():
    for name, module in (
        ("design-v{}.npz", designfile),
        ("run-v{}.jsonl", runlog),
        ("setpoints-v{}.json", settings_file),
    ):
        assert all((HERE / name.format(version)).exists() for version in range(1, module.FORMAT_VERSION + 1))


def test_a_released_design_keeps_the_fingerprint_that_its_logs_and_settings_name(tmp_path):
    design = msmpc.load_design(HERE / "design-v1.npz")
    msmpc.save_design(design, tmp_path / "saved again.npz")
    for found in (design, msmpc.load_design(tmp_path / "saved again.npz")):
        assert designfile.fingerprint(found) == "58e617be216863a8"


@pytest.mark.parametrize("path", sorted(HERE.glob("run-v*.jsonl")), ids=lambda path: path.name)
def test_a_stored_run_log_replays_and_is_reported(path):
    (run,) = find_runs([path])
    summary, faults = audit(run, Designs([HERE / "design-v1.npz"]), None)
    assert summary.startswith("40 steps replayed") and not faults
    assert json.loads(command("report", path, "--json").stdout)["runs"][0]["steps"] == 40


def test_a_log_of_an_earlier_control_law_opens_whole_and_replay_says_why_it_differs():
    log = HERE / "run-of-law-1.jsonl"
    assert json.loads(command("report", log, "--json").stdout)["runs"][0]["steps"] == 20
    done = command("replay", HERE / "design-v3.npz", log)
    assert done.returncode == 1 and "20 steps replayed" in done.stdout and "control law has changed" in done.stderr


def test_a_stored_design_gets_a_tuned_loop_with_its_own_weights():
    with np.load(HERE / "design-v3.npz") as stored:
        weight = json.loads(str(stored["description"]))["problem"]["inputs"]["u1"]["move_weight"]
    design = msmpc.load_design(HERE / "design-v3.npz")
    assert design.tolerance.gain == 1.5 and design.problem.inputs["u1"].move_weight == weight


def test_a_design_of_format_4_keeps_its_fingerprint_and_its_tuning():
    design = msmpc.load_design(HERE / "design-v4.npz")
    assert designfile.fingerprint(design) == "318a718652a2effe"
    assert design.tolerance.gain == 2 and design.tuning.noise.push == 0.01


def test_stored_designs_and_problems_open():
    for path in HERE.glob("design-v*.npz"):
        design = msmpc.load_design(path)
        readings = dict.fromkeys([*design.problem.outputs, *design.problem.disturbances])
        assert msmpc.Controller(design).step(readings).inputs.keys() == design.problem.inputs.keys()
    assert all(msmpc.load_problem(path).inputs for path in HERE.glob("problem-v*.toml"))
