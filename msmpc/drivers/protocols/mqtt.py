"""MQTT 3.1.1.

Each connection has a new client and a clean session, and commands go at QoS 0 and are not retained. So neither paho nor
the broker keeps one to deliver later.
"""

import json
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from math import inf, isfinite
from time import monotonic
from typing import Any

from paho.mqtt.client import MQTTMessage

from controller.wording import quoted
from msmpc.drivers.credentials import Credentials
from msmpc.drivers.driver import Driver, Failed, Location, Results, SlotPath, host_and_port
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.messages import NOT_A_NUMBER, LatestMessages, parse_number, plain_number
from msmpc.drivers.protocols.mqtt_session import Broker, Session, tls_context
from protocol.errors import InputError

MQTT_PORT, MQTT_TLS_PORT = 1883, 8883
LARGEST_PAYLOAD = 256_000  # bytes; parsing a larger one would hold up the tick

_SWITCH_WORDS = (("OFF", "ON"), ("off", "on"), ("Off", "On"))
# The command topics of ESPHome's switches and Tasmota's relays, each with the topic of its state.
_SWITCH_TOPICS = {r"(.+/switch/[^/]+)/command": r"\1/state", r"cmnd/(.+)/(?i:power)(\d*)": r"stat/\1/POWER\2"}


class Mqtt(Driver):
    keys = ("security", "type", "field", "on", "off", "max_age")
    polled = False
    _session: Session | None = None

    def configure(self) -> Location:
        given = Credentials(self.spec.security, self.folder)
        encrypted = self.spec.url.lower().startswith("mqtts") or given.server_certificate or given.certificate
        address = host_and_port(self.spec.url, MQTT_TLS_PORT if encrypted else MQTT_PORT)
        self._broker = Broker(address, tls_context(given) if encrypted else None, given)
        if not encrypted:
            given.refuse_clear_text(address[0], "Use mqtts://")
        self._latest = LatestMessages()
        self._topics: dict[str, list[Point]] = {}
        self._wills: dict[str, Session] = {}  # by topic, since a connection has only one will
        self._words = {point: point.words for point in self.points.written if point.words}
        self._sent: dict[Point, tuple[float, float]] = {}  # each point's last raw number, and since when
        self._continuous: set[Point] = set()  # those that have been sent something other than 0 and 1
        self._recognise_switches()
        return Location(*address)

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        topic = point.address
        if not 0 < len(topic) < 10_000 or not topic.isprintable() or {"+", "#"} & set(topic):
            raise InputError(f"{quoted(topic)} is not one topic. Give its whole name, without + or #.")
        return [_path(point)]

    def kind(self, point: Point) -> str | None:
        return "bool" if point in self._words else super().kind(point)

    def message_of(self, point: Point) -> Hashable:
        return point.address

    def is_echo(self, point: Point) -> bool:
        return any(_path(point) == _path(written) for written in self.points.written)

    def doubt(self, point: Point) -> str | None:
        results, times = self._latest.results([point])
        if all(monotonic() - times.get(sensor, -inf) > sensor.max_age for sensor in self.points.measured.values()):
            return "the device has sent no reading within max_age"
        raw, since = self._sent[point]
        if point in self.to_read and (results[point] != raw or times[point] < since):
            return f"the broker has not passed {point.key} on; check its access rules, or give a `readback`"
        readback = next((self.points.readbacks.get(name) for name, p in self.points.inputs.items() if p is point))
        if point in self._words or not (readback is None or self.is_echo(readback)):
            return None
        if _state_topic(point):
            return f"{point.key} has a switch's topic, but is sent numbers; give min = 0 and max = 1"
        if _may_be_switch(point) and point not in self._continuous:
            return f"{point.key} may be a switch that ignores numbers; give a `readback`, or `on` and `off`"
        return None

    def open(self, timeout: float) -> None:
        topics: dict[str, list[Point]] = {}
        for point in self.to_read:
            topics.setdefault(point.address, []).append(point)
        self._topics = topics
        self._session = session = Session(self._on_message)
        session.connect(self._broker, timeout)
        session.client.subscribe([(topic, 0) for topic in topics])
        for points, granted in zip(topics.values(), session.reply(timeout), strict=True):
            for point in points if granted.is_failure else ():
                self._latest.put(point, Failed("the broker refused the subscription"), age=inf)

    def read(self) -> Results:
        assert self._session is not None
        if not self._session.is_alive():
            raise ConnectionError("the connection was closed")
        results, self.times = self._latest.results(self.to_read)
        return results

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        assert self._session is not None
        for point, raw in raws.items():
            if point not in self._sent or self._sent[point][0] != raw:
                self._sent[point] = raw, monotonic()
            if raw not in (0, 1):
                self._continuous.add(point)
        for topic, payload in self._payloads(raws).items():
            self._session.client.publish(topic, payload)
        self._session.synchronise(self.timeout)
        return {}

    def set_will(self, raws: Mapping[Point, float], timeout: float) -> None:
        """Keep a further connection open for each topic, since a will can only be set when one is made."""
        wanted = self._payloads(raws)
        for topic, session in list(self._wills.items()):
            if session.will != (topic, wanted.get(topic)) or not session.is_alive():
                del self._wills[topic]
                session.end()
                if session.is_alive():
                    session.join(timeout)
        missing = [(topic, payload) for topic, payload in wanted.items() if topic not in self._wills]
        try:
            for will in missing:
                self._wills[will[0]] = session = Session(will=will)
                session.connect(self._broker, timeout)
                assert self._session is not None
                self._session.synchronise(timeout)  # a broker may allow a user only one connection, and drop the first
        except Exception:
            self.set_will({}, timeout)
            raise

    def close(self) -> None:
        if self._session is not None:
            self._session.end()
        self._session = None

    def _recognise_switches(self) -> None:
        """Give each input on a well-known switch's topic its words, and by default the read-back of its state."""
        for name, point in self.points.inputs.items():
            if (state := _state_topic(point)) and _may_be_switch(point):
                self._words.setdefault(point, _SWITCH_WORDS[0])
                if self.points.readbacks.get(name) is point:
                    self.points.readbacks[name] = readback = replace(point, key=f"{point.key}.readback", address=state)
                    self.points.read.append(readback)

    def _on_message(self, message: MQTTMessage) -> None:
        for point in self._topics.get(message.topic, ()):
            if (text := payload_text(message.payload, point.field)) is None:
                continue
            if words := next((pair for pair in _SWITCH_WORDS if text in pair), None):
                for name, readback in self.points.readbacks.items():  # a switch is spoken to as it speaks
                    if readback is point and _may_be_switch(self.points.inputs[name]):
                        self._words.setdefault(self.points.inputs[name], words)
            if not message.retain:
                self._latest.put(point, text_number(text, point.words))
            elif not self.is_echo(point):
                self._latest.put_undated(point, text_number(text, point.words))

    def _payloads(self, raws: Mapping[Point, float]) -> dict[str, str]:
        """Return each topic's payload. The fields of one topic share a message."""
        items: dict[str, Any] = {}
        for point, raw in raws.items():
            table, (*path, last) = items, _path(point)
            for part in path:
                table = table.setdefault(part, {})
            table[last] = self._words[point][raw >= 0.5] if point in self._words else plain_number(raw)
        return {topic: item if isinstance(item, str) else json.dumps(item) for topic, item in items.items()}


def payload_text(payload: bytes | bytearray, field: str | None) -> str | Failed | None:
    """Return the text of a message or of its field, or None if it is JSON without it: a topic may carry others too."""
    if len(payload) > LARGEST_PAYLOAD:
        return Failed(f"the message has more than {LARGEST_PAYLOAD:,} bytes")
    if not field:
        if payload.lstrip().startswith(b"{"):
            return Failed("the message is JSON; name its `field`")
        return payload.decode(errors="replace").strip()
    try:
        item = json.loads(payload, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        return Failed("the message is not JSON")
    for part in field.split("."):
        if isinstance(item, list):
            item = {str(place): entry for place, entry in enumerate(item)}
        if not isinstance(item, dict) or part not in item:
            return None
        item = item[part]
    return str(item) if isinstance(item, str | bool) else NOT_A_NUMBER


def text_number(text: str | Failed, words: tuple[str | int, str | int] | None = None) -> float | Failed:
    """Return the number that a text stands for. ``words`` are the device's own for 0 and 1."""
    if isinstance(text, Failed):
        return text
    known = [str(word).lower() for word in words or ()]
    return float(known.index(text.lower())) if text.lower() in known else parse_number(text)


def _path(point: Point) -> tuple[str, ...]:
    return (point.address, *point.field.split(".")) if point.field else (point.address,)


def _state_topic(point: Point) -> str | None:
    """Return the topic on which a well-known switch reports its state, if the point is such a switch's command."""
    found = ((re.fullmatch(command, point.address), state) for command, state in _SWITCH_TOPICS.items())
    return next((match.expand(state) for match, state in found if match and not point.field), None)


def _may_be_switch(point: Point) -> bool:
    """Return whether an input's limits leave room for it to be a switch. A dimmer's state may be ON too."""
    return all(0 <= (limit - point.offset) / point.scale <= 1 for limit in (point.low, point.high) if isfinite(limit))
