"""MQTT 3.1.1, through paho.

Each connection has a new client and a clean session, and commands go at QoS 0 and are not retained. So neither paho nor
the broker keeps one to deliver later.
"""

import json
import os
import socket
import ssl
import threading
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from math import inf
from queue import Empty, SimpleQueue
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from controller.wording import quoted
from msmpc.drivers.credentials import Credentials
from msmpc.drivers.driver import (
    Driver,
    Failed,
    Location,
    Refused,
    Results,
    SlotPath,
    drop_unsent_on_close,
    host_and_port,
)
from msmpc.drivers.points import Point
from msmpc.drivers.protocols.messages import NOT_A_NUMBER, LatestMessages, parse_number, plain_number
from protocol.errors import InputError

MQTT_PORT, MQTT_TLS_PORT = 1883, 8883
KEEPALIVE_SECONDS = 10
LARGEST_PAYLOAD = 256_000  # bytes; parsing a larger one would hold up the tick

_NOT_AUTHORISED = (134, 135)  # reason codes
_UNUSED_TOPIC = "msmpc/unused"


class Mqtt(Driver):
    keys = ("security", "type", "field", "max_age")
    polled = False
    _session: "_Session | None" = None

    def configure(self) -> Location:
        self._credentials = given = Credentials(self.spec.security, self.folder)
        encrypted = self.spec.url.lower().startswith("mqtts") or given.server_certificate or given.certificate
        self._address = host_and_port(self.spec.url, MQTT_TLS_PORT if encrypted else MQTT_PORT)
        self._tls = _tls_context(given) if encrypted else None
        if not encrypted:
            given.refuse_clear_text(self._address[0], "Use mqtts://")
        return Location(*self._address)

    def slots(self, point: Point, written: bool) -> Collection[SlotPath]:
        topic = point.address
        if not 0 < len(topic) < 10_000 or not topic.isprintable() or {"+", "#"} & set(topic):
            raise InputError(f"{quoted(topic)} is not one topic. Give its whole name, without + or #.")
        return [_path(point)]

    def open(self, timeout: float) -> None:
        self._session = session = _Session(self.to_read)
        client = session.client
        client.connect_timeout = timeout
        if self._credentials.user:
            client.username_pw_set(self._credentials.user, self._credentials.password)
        try:
            session.connect(self._address, self._tls, timeout)
            answer = session.reply(timeout)
        except ssl.SSLCertVerificationError as error:
            raise Refused(
                f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')}). Give the certificate "
                "of its authority as security.server_certificate, and in `url` the name that it was issued for."
            ) from None
        except ssl.SSLError as error:
            if "ALERT" in (reason := error.reason or "") and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason):
                raise Refused(
                    f"the broker wants a client certificate that it trusts ({reason}). Check security.certificate."
                ) from None
            raise ConnectionError(f"TLS failed ({reason}); the port may not use it") from None
        if answer.value in _NOT_AUTHORISED:
            raise Refused("the broker refused the user or the password. Check them under [security].")
        if answer.is_failure:
            raise ConnectionError(f"the broker answered {quoted(str(answer))}")
        client.subscribe([(topic, 0) for topic in session.topics])
        for points, granted in zip(session.topics.values(), session.reply(timeout), strict=True):
            for point in points if granted.is_failure else ():
                session.latest.put(point, Failed("the broker refused the subscription"))

    def read(self) -> Results:
        assert self._session is not None
        if not self._session.is_alive():
            raise ConnectionError("the connection was closed")
        return self._session.latest.results(self.to_read)

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed]:
        session = self._session
        assert session is not None
        session.latest.forget(raws)
        for topic, payload in _payloads(raws).items():
            session.client.publish(topic, json.dumps(payload))
        # The reply to this shows that the broker has the commands, so they cannot pile up in front of a frozen broker.
        session.client.unsubscribe(_UNUSED_TOPIC)
        session.reply(self.timeout)
        return {}

    def close(self) -> None:
        if self._session is not None:
            self._session.end()
        self._session = None


class _TlsSocket(ssl.SSLSocket):
    """A TLS socket that limits the handshake's time and keeps the broker's last alert. paho does neither."""

    handshake_timeout = 0.0
    alert: ssl.SSLError | None = None

    def do_handshake(self, block: bool = False) -> None:
        self.settimeout(self.handshake_timeout)
        super().do_handshake(block)

    def recv(self, buflen: int = 1024, flags: int = 0) -> bytes:
        try:
            return super().recv(buflen, flags)
        except ssl.SSLError as error:
            if "ALERT" in (error.reason or ""):
                self.alert = error
            raise


class _Session(threading.Thread):
    """One connection, and the thread that serves it."""

    def __init__(self, points: Sequence[Point]) -> None:
        super().__init__(name="mqtt", daemon=True)
        self.latest = LatestMessages()
        self.topics: dict[str, list[Point]] = {}
        for point in points:
            self.topics.setdefault(point.address, []).append(point)
        self._replies: SimpleQueue[Any] = SimpleQueue()  # None once the connection has ended
        self._socket: Any = None
        self.client = Client(CallbackAPIVersion.VERSION2, f"msmpc{os.urandom(8).hex()}", reconnect_on_failure=False)
        self.client.on_connect = self.client.on_subscribe = self.client.on_unsubscribe = self._on_acknowledgement
        self.client.on_message = self._on_message
        self.client.on_socket_register_write = lambda *_: None  # only this thread then writes to the socket

    def connect(self, address: tuple[str, int], tls: ssl.SSLContext | None, timeout: float) -> None:
        if tls is not None:
            _TlsSocket.handshake_timeout = timeout
            self.client.tls_set_context(tls)
        self.client.connect(*address, keepalive=KEEPALIVE_SECONDS)
        self._socket = self.client.socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        drop_unsent_on_close(self._socket)
        self.start()

    def run(self) -> None:
        with suppress(Exception):  # paho raises whatever parsing a malformed packet leads to
            while self.client.loop() == MQTTErrorCode.MQTT_ERR_SUCCESS:
                pass
        with suppress(OSError):
            self._socket.close()
        # Break the reference cycle, so that the client and its own sockets are freed with the session.
        self.client.on_connect = self.client.on_subscribe = self.client.on_unsubscribe = self.client.on_message = None
        self._replies.put(None)

    def reply(self, timeout: float) -> Any:
        try:
            if (reply := self._replies.get(timeout=timeout)) is not None:
                return reply
        except Empty:
            raise TimeoutError from None
        raise getattr(self._socket, "alert", None) or ConnectionError("the broker closed the connection")

    def end(self) -> None:
        if self.is_alive():
            self.client.disconnect()

    def _on_acknowledgement(self, _client: Any, _data: Any, _packet: Any, reasons: Any, _properties: Any) -> None:
        self._replies.put(reasons)

    def _on_message(self, _client: Any, _data: Any, message: MQTTMessage) -> None:
        for point in self.topics.get(message.topic, ()):
            if message.retain and point.max_age < inf:
                self.latest.put(point, Failed("its only message is a retained one, of unknown age"))
            elif (result := parse_payload(message.payload, point.field)) is not None:
                self.latest.put(point, result)


def parse_payload(payload: bytes | bytearray, field: str | None) -> float | Failed | None:
    """Return a message's number, or None if it is JSON without the field: a topic may carry other messages too."""
    if len(payload) > LARGEST_PAYLOAD:
        return Failed(f"the message has more than {LARGEST_PAYLOAD:,} bytes")
    if not field:
        if payload.lstrip().startswith(b"{"):
            return Failed("the message is JSON; name its `field`")
        return parse_number(payload.decode(errors="replace"))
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
    return parse_number(str(item)) if isinstance(item, str | bool) else NOT_A_NUMBER


def _path(point: Point) -> tuple[str, ...]:
    return (point.address, *point.field.split(".")) if point.field else (point.address,)


def _payloads(raws: Mapping[Point, float]) -> dict[str, Any]:
    """Return each topic's payload. The fields of one topic share a message."""
    payloads: dict[str, Any] = {}
    for point, raw in raws.items():
        table, (*path, last) = payloads, _path(point)
        for part in path:
            table = table.setdefault(part, {})
        table[last] = plain_number(raw)
    return payloads


def _tls_context(given: Credentials) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=given.server_certificate)
    except ssl.SSLError:
        raise InputError("security.server_certificate: this is no certificate. Give one in PEM form.") from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the broker's own certificate will do as well
    context.sslsocket_class = _TlsSocket
    if given.certificate is not None:
        try:
            context.load_cert_chain(given.certificate, given.key, password="")
        except ssl.SSLError:
            raise InputError(
                "security.key: it is not the certificate's key. Give both in PEM form, the key without a passphrase."
            ) from None
    return context
