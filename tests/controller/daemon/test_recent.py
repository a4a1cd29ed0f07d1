"""What the endpoint hands to the console: recent steps, the design, timing, the history, and keys that only watch."""

from dataclasses import replace
from functools import cache

import pytest
import zmq

from controller.daemon.operator import recent
from controller.runlog import find_runs
from controller.storage.designfile import fingerprint, load_design, save_design
from msmpc.commands import keys
from msmpc.operating.client import OperatorClient
from protocol.errors import InputError
from protocol.transport.security import load_security
from protocol.transport.sockets import Sockets
from scripts.studies.lab.processes import PATIENCE, private_wire, wait_until
from tests.operating import oven_design, oven_loop

oven = cache(oven_design)


def all_steps(client, since, resume=False):
    excerpt = client.steps(since, PATIENCE, resume)
    return excerpt.steps + (all_steps(client, excerpt.steps[-1].n + 1) if excerpt.more else [])


def test_the_status_and_the_steps_agree_with_the_run_log(tmp_path):
    with oven_loop(oven(), log=tmp_path / "run.jsonl") as loop:
        loop.oven.steps(100)
        loop.operator.change({"T": 0.25})
        with pytest.raises(InputError):
            loop.operator.change({"heat": 7.0})
        loop.oven.steps(100)
        command = loop.oven.steps(150, parameters={"T.max": 0.9})
        wait_until(lambda: sum(loop.operator.status().histogram.counts) == 350)
        status, steps = loop.operator.status(), all_steps(loop.operator, 0)
        assert len(loop.operator.steps(0).steps) < 200
        assert [step.n for step in all_steps(loop.operator, 340)] == list(range(340, 350))
        assert all_steps(loop.operator, 2**63) == []
    logged = list(find_runs([tmp_path / "run.jsonl"])[0].steps())
    assert [(s.n, s.measured, s.inputs) for s in steps] == [(s.n, s.measured, s.inputs) for s in logged]
    assert steps[100].parameters == logged[100].parameters != {}
    assert (status.log, status.planned, status.trend_k[-1]) == (str(tmp_path / "run.jsonl"), command["plan"], 349)
    assert len(status.slowest) == 10 and all(slow.latency_s == logged[slow.n].latency_s for slow in status.slowest)
    for edge, below in zip(status.histogram.edges_s, range(10**6), strict=False):
        least, most = (sum(step.latency_s < factor * edge for step in logged) for factor in (0.99, 1.01))
        assert least <= sum(status.histogram.counts[:below]) <= most
    assert [(change.n, change.source, change.text, bool(change.refused)) for change in status.changes] == [
        (100, "operator", "set T=0.25", False),
        (100, "operator", "set heat=7", True),
        (200, "plant", "set T.max=0.9", False),
    ]


def test_a_plant_that_ramps_a_set_point_leaves_the_operators_changes_in_the_history():
    with oven_loop(oven()) as loop:
        loop.operator.change({"T.max": 0.8}, mode="auto")
        for k in range(80):
            loop.oven.step(setpoints={"T": k / 200})
        changes = loop.operator.status().changes
    assert changes[0].text == "set T.max=0.8 and the mode to auto" and changes[-1].text == "set T.setpoint=0.395"


def test_old_steps_go_and_a_checkpoint_has_every_parameter(monkeypatch):
    monkeypatch.setattr(recent, "KEPT_STEPS", 120)
    monkeypatch.setattr(recent, "LONGEST_GAP", 30)
    with oven_loop(oven()) as loop:
        loop.operator.change({"T": 0.25})
        loop.oven.steps(200)
        assert all_steps(loop.operator, -5)[0].n == 80
        oldest, newer = (all_steps(loop.operator, since, resume=True)[0] for since in (0, 170))
    assert 80 <= oldest.n < newer.n <= 170 < newer.n + 50
    assert newer.checkpoint.after == newer.k - 1 and newer.parameters["T.setpoint"].value == 0.25


def test_the_design_that_is_handed_out_is_the_one_that_runs(tmp_path):
    with oven_loop(oven()) as loop:
        save_design(oven(gain=0.3), loop.design_file)
        for reloads, design in enumerate((oven(), oven(gain=0.3))):
            settings, content = loop.operator.design(PATIENCE)
            (tmp_path / "copy.npz").write_bytes(content)
            assert fingerprint(load_design(tmp_path / "copy.npz")) == fingerprint(design)
            assert (settings.reloads, settings.fingerprint) == (reloads, loop.operator.status().fingerprint)
            loop.operator.reload()


@pytest.fixture
def keyring(tmp_path):
    keys.command([tmp_path / "daemon", tmp_path / "allowed/desk"])
    keys.command([tmp_path / "allowed/wall"], watch_only=True)
    own = load_security(tmp_path / "daemon.key_secret", [tmp_path / "allowed"])
    clients = (tmp_path / f"allowed/{name}.key_secret" for name in ("desk", "wall"))
    return own, *(load_security(key, None, tmp_path / "daemon.key") for key in clients)


@pytest.mark.parametrize("with_operator", [True, False])
def test_a_key_that_may_only_watch_changes_nothing(keyring, with_operator):
    own, desk, wall = keyring
    own = own if with_operator else replace(own, allowed=own.watchers)
    with oven_loop(oven(), security=own, client=wall) as loop:
        watcher = loop.operator
        loop.oven.steps(3)
        assert watcher.status().watch_only and len(watcher.steps(0).steps) == 3 and watcher.design(PATIENCE)
        for change in (lambda: watcher.change({"T": 0.1}), lambda: watcher.change({}, mode="track")):
            with pytest.raises(InputError, match="may only watch"):
                change()
        for change in (watcher.reset, watcher.reload):
            with pytest.raises(InputError, match="may only watch"):
                change()
        status = watcher.status()
        assert (status.parameters, status.mode, status.reloads, status.bad_requests) == ({}, "auto", 0, 4)
        if with_operator:
            with OperatorClient(loop.address, desk) as operator:
                status = operator.change({"T": 0.1}).status
            assert status.setpoints["T"].value == 0.1 and not status.watch_only


def test_a_plant_does_not_admit_a_key_that_may_only_watch(keyring, caplog):
    own, desk, wall = keyring
    with private_wire() as wire, Sockets(own) as plant, Sockets(desk) as friend, Sockets(wall) as watcher:
        commands = plant.bind(zmq.PULL, wire.commands)
        watcher.connect(zmq.PUSH, wire.commands)
        wait_until(lambda: "may only watch" in caplog.text, "the refusal")
        friend.connect(zmq.PUSH, wire.commands).send(b"allowed")
        assert commands.poll(int(PATIENCE * 1e3)) and commands.recv() == b"allowed"
