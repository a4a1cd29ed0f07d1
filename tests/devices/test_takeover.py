"""When a bridge writes a live actuator, judged by what a Modbus server was sent."""

import signal
import time

import pytest

from scripts.studies.lab.devices import Lab, Recorder
from scripts.studies.lab.processes import Process, private_wire, wait_until


@pytest.fixture
def lab(tmp_path):
    with Lab("modbus", tmp_path, period=0.05) as made:
        made.describe(("safe = 0", "safe = 7"), mode=False)
        yield made


def bridge_on(lab, wire, *options, file=None):
    return Process("bridge", file or lab.file, *wire.flags, *options).ready()


def written_by_a_bridge_alone(lab, wire):
    began = time.monotonic()
    with bridge_on(lab, wire, "--steps", 5) as bridge:
        assert bridge.wait() == 0
    return set(lab.values("heat", began))


def test_it_takes_over_when_commanded_or_when_the_last_bridge_died_while_driving(lab, wire):
    with bridge_on(lab, wire) as bridge, Recorder(lambda _: None).on(wire) as controller:
        controller.next(6)
        controller.answer = lambda _: {"inputs": {"heat": 40.0}, "mode": "track"}
        controller.next(3)
        controller.answer = lambda _: None
        controller.next(6)
        assert not lab.events("heat")
        controller.answer = lambda _: {"inputs": {"heat": 40.0}}
        wait_until(lambda: 40 in lab.values("heat"), "the command")
        bridge.stop(signal.SIGKILL)
    assert 7 in written_by_a_bridge_alone(lab, wire)
    assert written_by_a_bridge_alone(lab, wire) == set()


def test_it_gives_up_an_input_that_something_else_drives_in_track(lab, wire):
    with bridge_on(lab, wire) as bridge, Recorder().on(wire) as controller:
        wait_until(lambda: 40 in lab.values("heat"), "the command")
        controller.answer = lambda _: {"inputs": {"heat": 40.0}, "mode": "track"}
        controller.next(3)
        for heat in (25, 30):
            lab.panel(heat=heat)
            controller.until(lambda sample, heat=heat: sample["applied"]["heat"] == heat)
        controller.next(3)
        controller.answer, began = lambda _: None, time.monotonic()
        controller.next(6)
        assert bridge.stop() == 0
    assert not lab.events("heat", began)


def test_a_second_bridge_stands_by_until_the_first_has_ended(lab, wire):
    other_name = lab.folder / "same device.toml"
    other_name.write_text(lab.file.read_text().replace("127.0.0.1", "localhost"))
    with bridge_on(lab, wire) as first, Recorder().on(wire), private_wire() as other:
        wait_until(lambda: 40 in lab.values("heat"), "the command")
        with (
            bridge_on(lab, other, file=other_name) as second,
            Recorder(lambda _: {"inputs": {"heat": 60.0}}).on(other) as controller,
        ):
            assert {sample.get("mode") for sample in controller.next(6)} == {"track"}
            assert 60 not in lab.values("heat") and "another bridge on this machine drives" in second.stderr
            assert first.stop() == 0
            wait_until(lambda: 60 in lab.values("heat"), "the second bridge")
