"""MQTT devices as they really behave, behind mosquitto."""

import json
import math
import signal
from contextlib import ExitStack
from itertools import count
from threading import Event

import msgpack
import pytest

from protocol.errors import MsmpcError
from protocol.wire.controller_codec import decode_sample
from scripts.studies.lab.devices import MOSQUITTO, Recorder, is_blind, require, require_libraries
from scripts.studies.lab.processes import PATIENCE, Process, free_port, wait_until
from tests.devices.stepping import stepped

SWITCH = "min = 0\nmax = 1\n"
STATE = 'readback = { address = "state" }\n'


class Home(ExitStack):
    """A broker, and a device on it that calls ``obey(topic, payload)`` for each command."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.port, self.commands, self.obey = folder, free_port(), [], lambda *_: None
        self._marks, self._last_mark = count(), None

    def start(self, settings=""):
        from paho.mqtt.client import CallbackAPIVersion, Client

        # The bridge logs in as nobody, and may not publish on `locked`.
        topics = "".join(f"topic {name}\n" for name in ("set", "fan", "+/+/+", "+/+/+/+", "read #"))
        (self.folder / "acl").write_text(f"{topics}user device\ntopic #\n")
        (self.folder / "conf").write_text(
            f"user root\nlistener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"acl_file {self.folder}/acl\n{settings}"
        )
        self.broker = self.enter_context(Process("-c", self.folder / "conf", program=[MOSQUITTO]))
        wait_until(lambda: "running" in self.broker.stderr, "the broker")
        self.client, subscribed = Client(CallbackAPIVersion.VERSION2), Event()
        self.client.username_pw_set("device")
        self.client.on_message, self.client.on_subscribe = self._on_message, lambda *_: subscribed.set()
        self.client.connect("127.0.0.1", self.port)
        self.client.subscribe([(topic, 0) for topic in ("set", "fan", "locked", "mark", "cmnd/#", "+/+/+/command")])
        self.client.loop_start()
        self.callback(self.client.disconnect)
        assert subscribed.wait(PATIENCE)
        return self

    def _on_message(self, _client, _data, message):
        if message.topic == "mark":
            self._last_mark = int(message.payload)
        else:
            self.commands.append((message.topic, message.payload.decode()))
            self.obey(*self.commands[-1])

    def settle(self):
        """Wait until the device has all that the broker has for it, and return its commands' payloads."""
        self.client.publish("mark", mark := next(self._marks))
        wait_until(lambda: self._last_mark == mark)
        return [payload for _, payload in self.commands]

    def describe(self, heat="", address="set", sensor="max_age = 600", period=1.0, timeout=PATIENCE):
        (self.folder / "device.toml").write_text(
            f'period = {period}\nurl = "mqtt://127.0.0.1:{self.port}"\ntimeout = {timeout}\n'
            f'[outputs.T]\naddress = "T"\n{sensor}\n[inputs.heat]\naddress = "{address}"\nsafe = 0\n{heat}'
        )
        return self.folder / "device.toml"

    def await_reading(self, bridge, inputs, value=21.5, **fields):
        """Publish one reading, and step until the controller has it."""
        self.client.publish("T", value)
        wait_until(lambda: bridge.command(inputs, **fields)["measured"]["T"] == value)


@pytest.fixture
def unstarted(tmp_path, monkeypatch):
    require_libraries("paho")
    require("Debian's mosquitto", MOSQUITTO)
    monkeypatch.setattr("msmpc.drivers.bridge.SETTLE_SECONDS", 0.0)
    with Home(tmp_path) as made:
        yield made


@pytest.fixture
def home(unstarted):
    return unstarted.start()


@pytest.mark.parametrize(
    ("address", "state", "keys", "words"),
    [
        ("oven/switch/heat/command", "oven/switch/heat/state", "", ("OFF", "ON")),
        ("cmnd/oven/Power1", "stat/oven/POWER1", "", ("OFF", "ON")),
        ("set", "state", STATE, ("off", "on")),
        ("set", "state", f"on = 255\noff = 0\n{STATE}", ("0", "255")),
        ("set", "state", f'on = "open"\noff = "shut"\n{STATE}', ("shut", "open")),
    ],
)
def test_a_switch_is_spoken_to_in_its_words_and_left_off(home, wire, address, state, keys, words, patient_exit):
    position = [words[1]]

    def obey(_, payload):  # like ESPHome, it ignores any other payload, and reports only a change
        if payload in words and payload != position[0]:
            position[0] = payload
            home.client.publish(state, payload, retain=True)

    home.obey = obey
    home.client.publish(state, position[0], retain=True)
    with stepped(home.describe(SWITCH + keys, address), wire) as bridge:
        wait_until(lambda: bridge.command({"heat": 0}, mode="track")["applied"] == {"heat": 1})
        for heat in (0.2, 0.9):
            wait_until(lambda heat=heat: bridge.command({"heat": heat}) and position == [words[round(heat)]])
        bridge.leave()
    assert position == [words[0]] and set(home.settle()) == set(words)


def test_a_switch_in_json_that_was_off_already_is_left_without_doubt(home, wire):
    home.client.publish("state", '{"state": "OFF", "power": 0}', retain=True)
    keys = f'{SWITCH}field = "state"\nreadback = {{ address = "state", field = "state" }}'
    home.settle()
    with stepped(home.describe(keys), wire) as bridge:
        home.await_reading(bridge, {"heat": 0}, mode="track")
        bridge.command({"heat": 0})
        bridge.leave()
    assert {json.loads(payload)["state"] for payload in home.settle()} == {"OFF"}


@pytest.mark.parametrize(
    ("address", "keys", "reported", "cause"),
    [
        ("locked", STATE, "80", "reads? back 80"),
        ("set", STATE, None, "no reading of inputs.heat.readback"),
        ("locked", "", None, "the broker has not passed inputs.heat on"),
        ("set", SWITCH, None, "may be a switch that ignores numbers|has not passed"),
        ("set", "", None, "may be a switch that ignores numbers|has not passed"),
        ("set", f"{SWITCH}readback = false", None, "may be a switch that ignores numbers"),
        ("oven/switch/heat/command", "max = 100\nreadback = false", None, "has a switch's topic"),
    ],
)
def test_the_exit_fails_without_reason_to_believe_it(home, wire, address, keys, reported, cause, short_exit):
    with stepped(home.describe(keys, address), wire) as bridge:
        if reported:
            home.client.publish("state", reported)
        home.await_reading(bridge, {"heat": 1})
        with pytest.raises(MsmpcError, match=cause):
            bridge.leave()


def test_a_retained_state_that_has_missed_a_change_does_not_confirm_the_exit(home, wire, short_exit):
    home.client.publish("state", "OFF", retain=True)
    home.settle()
    with stepped(home.describe(SWITCH + STATE), wire) as bridge:
        home.await_reading(bridge, {"heat": 0}, mode="track")
        bridge.command({"heat": 1})
        with pytest.raises(MsmpcError, match="last read back 0, before it was written"):
            bridge.leave()


def test_a_retained_command_shows_the_words_of_a_switch(home, wire, patient_exit):
    home.client.publish("set", "ON", retain=True)
    home.settle()
    with stepped(home.describe(SWITCH), wire) as bridge:
        home.await_reading(bridge, {"heat": 0}, mode="track")
        bridge.command({"heat": 0})
        bridge.leave()
    assert home.settle()[-1] == "OFF"


def test_without_a_read_back_the_exit_needs_a_living_device(home, wire, caplog, monkeypatch, short_exit):
    with stepped(home.describe(), wire) as bridge:
        bridge.command({"heat": 40})
        with pytest.raises(MsmpcError, match="has sent no reading"):
            bridge.leave()
        bridge.command({"heat": 40})  # which connects again
        home.await_reading(bridge, {"heat": 40})
        monkeypatch.setattr("msmpc.drivers.leaving.EXIT_SECONDS", PATIENCE)
        bridge.leave()
    assert home.settle()[-1] == "0" and "no read-back confirms it" in caplog.text


@pytest.mark.parametrize("ending", ["driving", "reading", "device in charge"])
def test_a_killed_bridge_leaves_the_safe_inputs_only_if_it_was_driving(home, wire, ending):
    file = home.describe('[inputs.fan]\naddress = "fan"\nsafe = 9\n[mode]\naddress = "mode"', period=0.1)
    home.client.publish("T", 20, retain=True)
    home.client.publish("mode", 1, retain=True)
    command = {"inputs": {"heat": 40.0, "fan": 3.0}, "mode": "track" if ending == "reading" else "auto"}
    with Process("bridge", file, *wire.flags).ready() as bridge, Recorder(lambda _: command).on(wire) as controller:
        home.client.publish("T", 20)
        controller.next(3)
        if ending != "reading":
            wait_until(lambda: ("fan", "3") in home.commands)
        if ending == "device in charge":
            home.client.publish("mode", 0)
            wait_until(lambda: home.broker.stderr.count("disconnected") == 2, "the withdrawal of the wills")
        home.settle()
        home.commands.clear()
        bridge.stop(signal.SIGKILL)
    if ending == "driving":
        wait_until(lambda: {("set", "0"), ("fan", "9")} <= set(home.commands), "the wills")
    else:
        wait_until(lambda: "closed its connection" in home.broker.stderr or "error" in home.broker.stderr)
        assert home.settle() == []


def test_a_broker_that_allows_no_second_connection_costs_only_the_will(unstarted, wire, caplog):
    home = unstarted.start("max_connections 2")
    with stepped(home.describe(), wire) as bridge:
        bridge.command({"heat": 40}, 10)
    assert home.settle() == ["40"] * 10 and caplog.text.count("no last will is set") == 1


def test_a_write_to_a_frozen_broker_is_reported(home, wire, caplog):
    with stepped(home.describe(timeout=0.5), wire) as bridge:
        wait_until(lambda: bridge.command({"heat": 40}) and home.settle())
        home.broker.send(signal.SIGSTOP)
        bridge.command({"heat": 41})
        home.broker.send(signal.SIGCONT)
    assert "inputs.heat cannot be written: it does not reply in time" in caplog.text


@pytest.mark.parametrize(("max_age", "holds"), [(6000, True), (600, False)])
def test_a_message_is_one_reading_and_holds_only_where_a_gap_would_blind(home, wire, max_age, holds):
    with stepped(home.describe(sensor=f"max_age = {max_age}", period=200), wire) as bridge:
        for _ in range(2):  # the same value again is a new reading
            home.await_reading(bridge, {"heat": 40})
            assert "last" not in bridge.sample and "age" not in bridge.sample
            for _ in range(15):
                sample = bridge.command({"heat": 40})
                assert is_blind(sample)
                seen = decode_sample(msgpack.packb(sample)).measured["T"]
                assert seen == 21.5 if holds else math.isnan(seen)
