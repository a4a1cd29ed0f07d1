import gc
import logging
import math
import random
import threading
from contextlib import contextmanager

import msgpack
import pytest
import zmq

from controller.daemon.operator import endpoint as operator_endpoint
from controller.daemon.operator import tasks
from controller.daemon.operator.messages import MAX_REQUEST_BYTES
from controller.daemon.settings_file import SettingsFiles
from controller.runlog import Step
from protocol.errors import InputError
from protocol.process.realtime import no_collection
from scripts.studies.lab.processes import PATIENCE, wait_until
from tests.bad_messages import mutated
from tests.operating import served_loop, small_loop, small_sample
from tests.peers import BarePlant


class Caller:
    """An operator in bare pyzmq and msgpack. With a ``serve`` it also does the daemon's part while it waits."""

    def __init__(self, socket, serve):
        self.socket, self._serve = socket, serve or (lambda: None)

    def send(self, message):
        self.socket.send(message if isinstance(message, bytes) else msgpack.packb({"v": 1} | message))

    def receive(self):
        wait_until(lambda: self._serve() or self.socket.poll(1), "a reply")
        return msgpack.unpackb(self.socket.recv())

    def ask(self, message):
        self.send(message)
        return self.receive()

    def set(self, **setpoints):
        return self.ask({"type": "set", "setpoints": setpoints})

    def status(self):
        return self.ask({"type": "status"})["status"]


@contextmanager
def calling(loop, serve=None, kind=zmq.DEALER):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.sndhwm = 0, 0
        socket.connect(loop.address)
        yield Caller(socket, serve)


@pytest.fixture
def by_hand():
    with small_loop() as loop, calling(loop, loop.serve_operator) as caller:
        yield loop, caller


def aims(status):
    return {name: (aim["value"], aim["source"]) for name, aim in status["setpoints"].items()}


def test_a_set_point_moves_the_next_input():
    with served_loop() as loop, BarePlant(loop.wire) as plant, calling(loop, kind=zmq.REQ) as caller:
        assert abs(plant.ask(small_sample(0))["inputs"]["u"]) < 0.05
        reply = caller.set(a=-1, b=-0.5)
        assert (reply["error"], reply["warning"]) == (None, None)
        assert aims(reply["status"]) == {"a": (-1.0, "operator"), "b": (-0.5, "operator")}
        assert plant.ask(small_sample(1))["inputs"]["u"] < -0.5
        assert aims(caller.ask({"type": "reset"})["status"]) == {"a": (0.0, "design"), "b": (0.0, "design")}


def test_the_plants_set_point_is_refused_and_outranks_an_earlier_one():
    with served_loop() as loop, BarePlant(loop.wire) as plant, calling(loop) as caller:
        assert "no sample has arrived" in caller.set(b=0.1)["warning"]
        plant.ask(small_sample(0, setpoints={"b": 0.2}))
        assert "the plant sends" in caller.set(a=0.5, b=0.3)["error"]
        assert aims(caller.status()) == {"a": (0.0, "design"), "b": (0.2, "plant")}


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"z": 1}, 'no output "z"'),
        ({"c": 1}, "does not track"),
        ({"b": math.nan}, "finite"),
        ({"b": -math.inf}, "finite"),
    ],
)
def test_a_change_is_all_or_nothing(by_hand, bad, cause):
    loop, caller = by_hand
    assert cause in caller.set(a=0.5, **bad)["error"]
    assert loop.daemon.supervisor.settings.values == {}
    assert not list(loop.wire.folder.glob("*.json"))


def test_the_status_counts_violations_and_shows_missing_readings():
    readings = [0.0, 1.5, None, 1.2, 0.3]
    with served_loop() as loop, BarePlant(loop.wire) as plant, calling(loop) as caller:
        for k, a in enumerate(readings):
            plant.ask(small_sample(k, measured={"a": a, "b": 0.0, "c": 0.0, "stranger": 1.0}))
            status = caller.status()
    assert [limit[key] for limit in status["limits"] for key in ("name", "violated", "read")] == ["a <= 1", 2, 4]
    assert [None if math.isnan(row[0]) else row[0] for row in status["trend"]] == readings
    assert status["steps"] == sum(status["statuses"].values()) == 5
    assert list(status["last"]["measured"]) == ["a", "b", "c"]


def test_lately_forgets_old_violations(by_hand):
    loop, caller = by_hand
    step = Step(0, 0.0, "r", 0, dict.fromkeys("abc", 0.0), {}, {}, {"u": 0.0}, "optimal", {}, "ok", *[0.0] * 8, False)
    for k in range(2000):
        loop.daemon.tally.add(step, [k < 1000])
        loop.serve_operator()
    (limit,) = caller.status()["limits"]
    assert (limit["violated"], limit["read"], limit["violated_lately"]) == (1000, 2000, 0)
    assert 500 <= limit["read_lately"] <= 550


BAD = [
    b"",
    b"\xc1",
    b"\x91" * 10_000,
    b"\x83\xa1v\x01\xa4type\xa6status\xa1x" + b"\x91" * 15_000,
    b"\x83\xa1v\x01\xa4type\xa3set\xa9setpoints\x81\xa2\xff\xfe\x01",
    b"\x83\xa1v\x01\xa4type\xa3set\xa9setpoints\xdf\xff\xff\xff\xff",
    bytes(MAX_REQUEST_BYTES + 1),
    bytes(1_000_000),
    {"type": "steps", "since": 0.5},
    {"v": 2, "type": "status"},
    {"type": "stop"},
    {"type": "set", "setpoints": {"a": "1"}},
    {"type": "set", "setpoints": {"a": True}},
    {"type": "set", "setpoints": [1]},
    {"type": "set", "parameters": {"a": [1.0]}},
    {"type": "set", "mode": "manual"},
]


def test_bad_requests_are_counted_and_leave_no_garbage(by_hand, caplog):
    loop, caller = by_hand
    caplog.set_level(logging.ERROR, "msmpc")
    assert caller.status()["bad_requests"] == 0
    while gc.collect():  # a finaliser may leave more for the next pass
        pass
    with no_collection():
        assert all(caller.ask(bad)["error"] for bad in BAD)
        assert caller.set(z=1)["error"] and caller.set()["error"] and not caller.set(a=0.5)["error"]
        caller.socket.send_multipart([b"x"] * 500)
        caller.socket.send_multipart([b"x", msgpack.packb({"v": 1, "type": "reset"})])
        assert ["one frame" in caller.receive()["error"] for _ in range(2)] == [True, True]
        assert caller.status()["bad_requests"] == len(BAD) + 2
        assert gc.collect() == 0
    assert loop.daemon.supervisor.settings.values == {"a": 0.5}


def test_mutated_requests_each_get_an_answer(by_hand):
    loop, caller = by_hand
    rng, good = random.Random(0), msgpack.packb({"v": 1, "type": "set", "id": 7, "setpoints": {"a": 0.5, "b": 1}})
    refused = sum(bool(caller.ask(mutated(good, rng))["error"]) for _ in range(300))
    assert 200 < refused < 300
    assert all(map(math.isfinite, loop.daemon.supervisor.settings.values.values()))


def test_serving_under_a_flood_stops_when_its_slice_is_used(by_hand, monkeypatch):
    loop, caller = by_hand
    clock = iter(range(10**6))
    monkeypatch.setattr(operator_endpoint, "perf_counter", lambda: next(clock) * operator_endpoint.SLICE_SECONDS / 4)
    caller.socket.send_multipart([b"x"] * 5000)
    assert loop.socket.poll(int(PATIENCE * 1e3))
    loop.serve_operator()
    assert next(clock) <= 6
    assert loop.socket.poll(0)


def test_a_client_that_floods_and_never_reads_starves_neither_plant_nor_operator():
    with served_loop() as loop, BarePlant(loop.wire) as plant, calling(loop) as flood, calling(loop) as caller:
        for _ in range(20_000):
            flood.send({"type": "status"})
        assert [plant.ask(small_sample(k))["status"] for k in range(50)] == ["optimal"] * 50
        assert caller.set(a=0.25)["error"] is None


def test_a_change_is_confirmed_only_once_it_is_on_disk(by_hand, monkeypatch):
    loop, caller = by_hand
    disk, write = threading.Event(), SettingsFiles.write
    monkeypatch.setattr(SettingsFiles, "write", lambda *arguments: disk.wait(PATIENCE) and write(*arguments))
    monkeypatch.setattr(tasks, "SAVE_SECONDS", PATIENCE)
    caller.send({"type": "set", "id": 1, "setpoints": {"a": 0.5}})
    overtaking = caller.ask({"type": "status", "id": 2})
    assert (overtaking["id"], aims(overtaking["status"])["a"]) == (2, (0.5, "operator"))
    disk.set()
    assert caller.receive()["id"] == 1
    assert "0.5" in next(loop.wire.folder.glob("*.json")).read_text()


def test_a_stalled_disk_gives_a_warning(by_hand, monkeypatch):
    _, caller = by_hand
    disk = threading.Event()
    monkeypatch.setattr(SettingsFiles, "write", lambda *_: disk.wait(PATIENCE))
    monkeypatch.setattr(tasks, "SAVE_SECONDS", 0.01)
    assert "would not survive a restart" in caller.set(a=0.5)["warning"]
    disk.set()


def test_a_full_disk_gives_a_warning_and_the_change_holds(by_hand, monkeypatch):
    def refuse(*_):
        raise InputError("no room")

    loop, caller = by_hand
    monkeypatch.setattr(SettingsFiles, "write", refuse)
    monkeypatch.setattr(tasks, "SAVE_SECONDS", PATIENCE)
    assert caller.set(a=0.5)["warning"].endswith("no room")
    assert loop.daemon.supervisor.settings.values["a"] == 0.5
