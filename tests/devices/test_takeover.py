"""When a bridge writes a live actuator, judged by what a Modbus server was sent."""

import signal

import pytest

from protocol.errors import MsmpcError
from scripts.studies.lab.devices import Lab, Recorder
from scripts.studies.lab.processes import Process, private_wire, wait_until
from tests.devices.stepping import PATIENT, stepped_bridge

SAFE_7 = ("safe = 0", "safe = 7\nrefresh = 0")  # so that each step in which the bridge drives shows as a write


@pytest.fixture
def lab(tmp_path):
    with Lab("modbus", tmp_path, period=0.02) as made:
        made.describe(PATIENT, SAFE_7, mode=False)
        yield made


def written_by_a_bridge_alone(lab, wire):
    with stepped_bridge(lab, wire) as bridge:
        return bridge.unanswered(3)["heat"] + bridge.leave()["heat"]


def test_it_takes_over_only_when_commanded(lab, wire):
    with stepped_bridge(lab, wire) as bridge:
        assert bridge.unanswered(6)["heat"] == []
        assert bridge.answered(3, mode="track")["heat"] == []
        assert bridge.unanswered(6)["heat"] == []
        assert bridge.answered(2)["heat"] == [40, 40]
        assert bridge.leave()["heat"] == [7]


def test_it_takes_over_at_once_when_the_last_bridge_died_while_driving(lab, wire):
    lab.describe(PATIENT, SAFE_7, ("period = 0.02", "period = 0.2"), mode=False)
    with Process("bridge", lab.file, *wire.flags).ready() as bridge, Recorder().on(wire):
        wait_until(lambda: 40 in lab.values("heat"), "the command")
        bridge.stop(signal.SIGKILL)
    assert written_by_a_bridge_alone(lab, wire) == [7] * 4
    assert written_by_a_bridge_alone(lab, wire) == []


def test_it_gives_up_an_input_that_something_else_drives_in_track(lab, wire):
    with stepped_bridge(lab, wire) as bridge:
        assert bridge.answered(1)["heat"] == [40]
        bridge.answered(2, mode="track")
        lab.panel(heat=25)
        bridge.answered(1, mode="track")
        assert bridge.sample["applied"]["heat"] == 25
        assert bridge.unanswered(8)["heat"] == bridge.leave()["heat"] == []


def test_a_second_bridge_stands_by_until_the_first_has_ended(lab, wire, caplog):
    other_name = lab.folder / "same device.toml"
    other_name.write_text(lab.file.read_text().replace("127.0.0.1", "localhost"))
    with stepped_bridge(lab, wire) as first, private_wire() as other:
        assert first.answered(1)["heat"] == [40]
        with stepped_bridge(lab, other, other_name) as second:
            assert second.answered(6, heat=60.0) == {"heat": [], "beat": []} and second.sample["mode"] == "track"
            assert "another bridge on this machine drives" in caplog.text
            first.leave()
            wait_until(lambda: second.answered(1, heat=60.0)["heat"] == [60], "the second bridge")


def test_what_the_controller_says_decides_the_heartbeat_and_the_writing(lab, wire):
    with stepped_bridge(lab, wire) as bridge:
        assert bridge.answered(2) == {"heat": [40, 40], "beat": [1, 2]}
        assert bridge.answered(2, status="safe") == {"heat": [7, 7], "beat": []}
        assert bridge.answered(2, mode="track") == {"heat": [], "beat": [3, 4]}
        assert bridge.answered(2, status="safe", mode="track") == {"heat": [], "beat": []}
        assert bridge.answered(2, status="safe", mode="track", shutdown=True) == {"heat": [7, 7], "beat": []}


def test_nothing_is_written_while_the_mode_has_never_been_read(lab, wire, caplog):
    lab.describe(PATIENT, ("holding:21", "holding:99"))
    with stepped_bridge(lab, wire) as bridge:
        assert bridge.answered(4)["heat"] == bridge.leave()["heat"] == [] and bridge.sample["mode"] == "track"
    assert "no reading of mode: Modbus exception 2" in caplog.text


def test_the_heartbeat_stops_while_an_input_is_refused(lab, wire, caplog, short_exit):
    lab.describe(PATIENT, ("holding:10", "holding:99"))
    with stepped_bridge(lab, wire) as bridge:
        assert bridge.answered(8)["beat"] == [1]
        with pytest.raises(MsmpcError, match="was not written"):
            bridge.leave()
    assert caplog.text.count("inputs.heat cannot be written") == 1
