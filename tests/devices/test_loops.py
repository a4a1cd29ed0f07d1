"""Each driver between a real server and the wire."""

import re
import signal
import time

import pytest

from msmpc.drivers.claim import Claim
from msmpc.formats.devicefile import load_device
from scripts.studies.lab.devices import PROTOCOLS, Lab, Recorder, is_blind
from scripts.studies.lab.oven import PASSWORD
from scripts.studies.lab.processes import PATIENCE, Process, msmpc, refusal, wait_until
from scripts.studies.lab.trials import SETPOINT, commission, endure
from tests.devices.stepping import PATIENT, written_to

UNPOLLED = ("mqtt", "serial")


@pytest.mark.parametrize("protocol", ["modbus", "opcua", "mqtt", "serial"])
def test_an_oven_is_identified_held_at_its_set_point_and_left_safe(protocol, tmp_path, wire):
    with Lab(protocol, tmp_path) as lab:
        figures = commission(lab, wire, rows=120, steps=60)
    assert figures["median"] == pytest.approx(SETPOINT, abs=0.5)
    assert figures["later beats"] <= 2


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_loop_outlives_a_server_that_freezes_sends_garbage_and_is_killed(protocol, tmp_path, wire):
    with Lab(protocol, tmp_path, relay=True) as lab:
        figures = endure(lab, wire)
    assert figures["range"] == (0, 100)
    assert figures["old writes"] <= (3 if protocol == "serial" else 1)  # what was already on its way
    assert "no answer from" in figures["warnings"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_read_back_bad_quality_and_the_mode(protocol, tmp_path, wire):
    with Lab(protocol, tmp_path) as lab:
        if protocol in UNPOLLED:
            lab.describe(PATIENT, ("[heartbeat]", f"max_age = {PATIENCE}\n[heartbeat]"))
        else:  # Modbus RTU waits an eighth of the time-out for a quiet line
            lab.describe(("[inputs.heat]", "timeout = 10\n[inputs.heat]"))
        checked = msmpc("bridge", lab.file, "--check")
        assert checked.returncode == 0 and "auto" in checked.stdout, checked.stderr
        assert not lab.events("heat") and not lab.events("beat")
        with Process("bridge", lab.file, *wire.flags).ready() as bridge, Recorder().on(wire) as controller:
            lab.panel(ceiling=25)
            controller.until(lambda sample: sample["applied"]["heat"] == 25)
            lab.panel(bad=True)
            wait_until(lambda: re.search("no reading of outputs.T: .*(number|status|exception)", bridge.stderr))
            assert all(map(is_blind, controller.next(2)))
            lab.panel(mode=0, heat=12)
            controller.until(lambda sample: sample.get("mode") == "track" and sample["applied"]["heat"] == 12)
            tracking = time.monotonic()
            if protocol in UNPOLLED:  # an earlier command may still be on its way, with its heartbeat
                tracking, _ = wait_until(lambda: lab.events("beat", tracking)[1:], "the heartbeat")[0]
            wait_until(lambda: len(set(lab.values("beat", tracking))) >= 3, "the heartbeat")
            assert bridge.stop() == 0
        assert not lab.events("heat", tracking)
        assert PASSWORD not in checked.stdout + checked.stderr


@pytest.fixture
def lab(tmp_path):
    with Lab("modbus", tmp_path) as made:
        yield made


@pytest.mark.parametrize(("safe", "number", "last"), [(7, signal.SIGTERM, 7), ('"hold"', signal.SIGINT, 40)])
def test_the_safe_input_is_written_on_exit(lab, wire, safe, number, last):
    lab.describe(PATIENT, ("safe = 0", f"safe = {safe}"), mode=False)
    with written_to(lab) as written, Process("bridge", lab.file, *wire.flags).ready() as bridge, Recorder().on(wire):
        wait_until(lambda: lab.values("heat")[-1:] == [40])
        assert bridge.stop(number) == 0
    assert written["heat"][-1] == last and set(written["heat"]) == {40, last}


def test_a_safe_input_that_the_device_refuses_gives_exit_code_1(lab, wire):
    lab.describe(PATIENT, ("holding:10", "holding:99"))
    with Process("bridge", lab.file, *wire.flags).ready() as bridge, Recorder().on(wire):
        wait_until(lambda: "inputs.heat cannot be written" in bridge.stderr, "the refusal")
        assert bridge.stop() == 1 and "was not written" in bridge.stderr


def test_a_device_that_starts_later_is_joined_and_a_long_period_does_not_delay_the_exit(lab, wire):
    lab.kill()
    unreachable = msmpc("bridge", lab.file, "--check")
    assert unreachable.returncode == 1 and "connection refused" in unreachable.stderr
    lab.describe(("period = 0.1", "period = 3600"), ("safe = 0", "safe = 7"))
    Claim(load_device(lab.file)).update(commanded=True)  # and it is dropped, like a bridge that was killed
    with Process("bridge", lab.file, *wire.flags).ready() as bridge:
        lab.start()
        with written_to(lab) as written:
            assert bridge.stop() == 0
    assert written["heat"][-1] == 7


@pytest.mark.parametrize("protocol", ["opcua", "mqtt"])
def test_a_wrong_password_or_certificate_gets_one_message(protocol, tmp_path, wire, monkeypatch):
    monkeypatch.setenv("OVEN_PASSWORD", "not-the-right-one")
    with Lab(protocol, tmp_path) as lab:
        for change, cause in (
            (('password_file = "password"', 'password_env = "OVEN_PASSWORD"'), "refused the user or the password"),
            (("server.pem", "stranger.pem"), "'s certificate is not"),
            (('"client.', '"stranger.'), "security.certificate"),
        ):
            lab.describe(change, PATIENT)
            message = refusal(msmpc("bridge", lab.file, "--steps", 3, *wire.flags))
            assert cause in message and message.count("\n") == 1
            assert "not-the-right-one" not in message and PASSWORD not in message
        assert not lab.events("heat")


def test_a_serial_device_that_only_replies_is_woken_with_the_safe_input(tmp_path, wire):
    with Lab("serial", tmp_path) as lab:
        lab.describe(("safe = 0", "safe = 7"), mode=False)
        lab.panel(replies=True)
        with Recorder().on(wire), Process("bridge", lab.file, *wire.flags):
            wait_until(lambda: lab.values("heat").count(40) > 3, "control")
        assert lab.values("heat")[0] == 7
