import time

import msgpack
import pytest

from protocol.errors import InputError
from protocol.transport import controller_link, inbox
from protocol.transport.controller_link import ControllerLink
from protocol.wire.messages import Command
from protocol.wire.sequence import MAX_JUMP
from scripts.studies.lab.processes import PATIENCE, repeating, wait_until
from tests.peers import BarePlant, enqueue, sample


def link_on(wire, **options):
    return ControllerLink(wire.samples, wire.commands, period=0.5, measured=["x1", "x3"], inputs=["force"], **options)


def reply(link, arrival, force=1.0):
    link.answer(Command(arrival.sample.run, arrival.sample.k, {"force": force}, {}, "optimal", "c"))


def next_arrival(link):
    return wait_until(lambda: link.receive(0.02), "a sample")


def next_answer(link, plant):
    """The link works only within ``receive``."""
    return wait_until(lambda: link.receive(0.005) or plant.receive(0), "an answer")


def first_step(link, plant, run="r"):
    assert wait_until(lambda: link.receive(0.005) or plant.subscribed(0.005)) is True
    plant.send(sample(0, run=run))
    arrival = next_arrival(link)
    reply(link, arrival)
    assert arrival.reset and next_answer(link, plant)["run"] == run


@pytest.fixture
def pair(wire):
    with link_on(wire) as link, BarePlant(wire) as plant:
        first_step(link, plant)
        yield link, plant


@pytest.mark.parametrize("busy_poll", [False, True])
@pytest.mark.parametrize("timeout", [0.0, 0.0004, 0.02])
def test_receive_waits_out_its_timeout(wire, busy_poll, timeout):
    with link_on(wire, busy_poll=busy_poll) as link:
        began = time.perf_counter()
        assert link.receive(timeout) is None
        assert time.perf_counter() - began >= timeout


def test_a_repeat_gets_the_same_command_and_is_not_shown(pair):
    link, plant = pair
    plant.send(sample(1))
    reply(link, next_arrival(link), 0.7)
    first = plant.receive()
    plant.send(sample(1, measured={"x1": 9.0, "x3": 9.0}))
    assert next_answer(link, plant) == first
    assert first["inputs"] == {"force": 0.7}


def test_of_the_samples_that_wait_the_newest_is_shown(pair):
    link, _ = pair
    enqueue(link._inbox, *map(sample, (1, 2, 4, 3)))
    assert link.receive(0).sample.k == 4
    assert link.dropped == {"overtaken": 2, "old": 1}


@pytest.mark.parametrize(
    ("later", "age", "expected"),
    [(None, {}, (7, 11.5)), (7, {}, (7, 11.5)), (8, {"x3": 2}, (8, 2)), (8, {}, (8, None))],
    ids=["missing", "repeated", "newer", "undated"],
)
def test_a_dated_reading_is_not_lost_when_its_sample_is_overtaken(pair, later, age, expected):
    link, _ = pair
    first = sample(1, measured={"x1": 0, "x3": 7}, age={"x3": 10})
    rest = [sample(k, measured={"x1": k, "x3": later}, age=age) for k in (2, 4)]
    enqueue(link._inbox, first, *rest)
    newest = link.receive(0).sample
    assert newest.measured["x1"] == 4 and (newest.measured["x3"], newest.age.get("x3")) == expected


def test_a_reset_is_not_lost_when_its_sample_is_overtaken(pair):
    link, _ = pair
    enqueue(link._inbox, *(sample(k, run="restarted") for k in range(3)))
    arrival = link.receive(0)
    assert (arrival.sample.k, arrival.reset) == (2, True)


@pytest.mark.parametrize(("last", "reset"), [(MAX_JUMP, False), (MAX_JUMP + 1, True)])
def test_overtaken_samples_count_towards_the_bound_on_a_jump(pair, last, reset):
    link, _ = pair
    enqueue(link._inbox, sample(MAX_JUMP // 2), sample(last))
    arrival = link.receive(0)
    assert (arrival.sample.k, arrival.reset) == (last, reset)


def test_an_answer_that_came_before_the_plant_listened_is_sent_again(wire, monkeypatch):
    monkeypatch.setattr(controller_link, "RESEND_SECONDS", PATIENCE)
    with link_on(wire) as link, BarePlant(wire) as plant:
        assert plant.out.recv() == b"\x01"  # its other socket subscribes only once it is read
        plant.send(sample(0))
        reply(link, next_arrival(link))
        assert next_answer(link, plant)["k"] == 0


def test_bad_messages_are_counted_by_reason_and_logged_once(pair, caplog):
    link, plant = pair
    for _ in range(20):
        for message in (b"\xc1", sample(1, v=2), sample(1, pad=bytes(70_000)), sample(1, period=1.0)):
            plant.send(message)
        plant.send(sample(1, measured={"X1": 0.0, "x3": 0.0}))
        plant.out.send_multipart([b"topic", msgpack.packb(sample(1))])
    plant.send(sample(2))
    arrival = next_arrival(link)
    assert (arrival.sample.k, arrival.reset) == (2, False)
    assert link.dropped == {"malformed": 20, "wrong_version": 20, "oversized": 20, "misfit": 40, "multipart": 20}
    assert len(caplog.records) == 6
    assert "period is 1 s, not 0.5 s" in caplog.text and "lacks 'x1'" in caplog.text


def test_a_flood_does_not_hold_receive(pair):
    link, plant = pair
    plant.out.sndhwm = 1000
    plant.send(sample(1))
    with repeating(lambda: plant.send(b"\xc1")):
        assert next_arrival(link).sample.k == 1
        wait_until(lambda: link.receive(0.01) is None and link.dropped.get("malformed", 0) > 100)


def test_a_restarted_plant_gets_an_answer_at_once_and_no_stale_one(wire):
    with link_on(wire) as link:
        for run in ("first", "second"):
            with BarePlant(wire) as plant:
                first_step(link, plant, run)
            link.receive(0.15)


def test_a_connection_that_was_cut_for_a_huge_frame_comes_back(wire, monkeypatch):
    monkeypatch.setattr("protocol.transport.sockets.CLIENT_CUT_BYTES", 100_000)
    with link_on(wire) as link, BarePlant(wire) as plant:
        first_step(link, plant)
        plant.send(bytes(200_000))
        assert wait_until(lambda: plant.send(sample(1)) or link.receive(0.02), timeout=PATIENCE).sample.k == 1
        assert "oversized" not in link.dropped


def test_a_wrong_commands_endpoint_is_named(wire, monkeypatch, caplog):
    monkeypatch.setattr(controller_link, "UNHEARD_SECONDS", 0.05)
    with BarePlant(wire) as plant:
        wire.commands += "-mistyped"
        with link_on(wire) as link:
            assert plant.subscribed()
            plant.send(sample(0))
            reply(link, next_arrival(link))
            wait_until(lambda: plant.send(sample(0)) or link.receive(0.01) or caplog.text)
    assert "mistyped: samples arrive, but no plant listens" in caplog.text


def test_one_endpoint_for_both_is_refused(wire):
    wire.commands = wire.samples
    with pytest.raises(InputError, match="the same"):
        link_on(wire)


def test_the_parameters_of_an_overtaken_sample_are_not_lost(pair):
    link, _ = pair
    earlier = sample(1, parameters={"x3": [1, 2, 3], "x3.max": 1, "force.max": 1})
    enqueue(link._inbox, earlier, sample(2, parameters={"x3.max": None}))
    assert link.receive(0).sample.parameters == {"x3": [2, 3], "x3.max": None, "force.max": 1}


@pytest.mark.parametrize("waiting", [(), (1,), (1, 2)])
def test_expecting_a_sample_changes_neither_the_timeout_nor_which_is_shown(pair, waiting):
    link, _ = pair
    link.receive(0)
    enqueue(link._inbox, *map(sample, waiting))
    began = time.perf_counter()
    arrival = link.receive(0.02, expected=began + 0.01)
    assert (arrival.sample.k == waiting[-1]) if waiting else (not arrival and time.perf_counter() - began >= 0.02)


@pytest.mark.parametrize(("arriving", "shown"), [((1,), 1), ((2, 3), 3)])
def test_a_sample_that_comes_while_it_is_polled_for_is_shown(pair, monkeypatch, arriving, shown):
    link, _ = pair
    link.receive(0)
    monkeypatch.setattr(controller_link, "POLL_LAG", PATIENCE)
    monkeypatch.setattr(inbox, "_give_way", lambda: enqueue(link._inbox, *map(sample, arriving)))
    monkeypatch.setattr(inbox, "wait_for_news", lambda *_: False)
    assert link.receive(PATIENCE, expected=time.perf_counter() + PATIENCE / 2).sample.k == shown
