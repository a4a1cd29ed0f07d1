"""One connection to an MQTT broker, through paho."""

import os
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from controller.wording import quoted
from msmpc.drivers.credentials import Credentials
from msmpc.drivers.driver import Refused, drop_unsent_on_close
from protocol.errors import InputError

KEEPALIVE_SECONDS = 10

_NOT_AUTHORISED = (134, 135)  # reason codes
_UNUSED_TOPIC = "msmpc/unused"


class Broker(NamedTuple):
    """Where a broker is, and how to log in."""

    address: tuple[str, int]
    tls: ssl.SSLContext | None
    credentials: Credentials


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


class Session(threading.Thread):
    """One connection, and the thread that serves it.

    ``will`` is a topic and its payload, which the broker publishes if the connection ends other than by ``end``.
    """

    def __init__(
        self, on_message: Callable[[MQTTMessage], None] = lambda _: None, will: tuple[str, str] | None = None
    ) -> None:
        super().__init__(name="mqtt", daemon=True)
        self.will = will
        self._replies: SimpleQueue[Any] = SimpleQueue()  # None once the connection has ended
        self._socket: Any = None
        self.client = Client(CallbackAPIVersion.VERSION2, f"msmpc{os.urandom(8).hex()}", reconnect_on_failure=False)
        self.client.on_connect = self.client.on_subscribe = self.client.on_unsubscribe = self._on_acknowledgement
        self.client.on_message = lambda _client, _data, message: on_message(message)
        self.client.on_socket_register_write = lambda *_: None  # only this thread then writes to the socket
        if will is not None:
            self.client.will_set(*will)

    def connect(self, broker: Broker, timeout: float) -> None:
        client = self.client
        client.connect_timeout = timeout
        if broker.credentials.user:
            client.username_pw_set(broker.credentials.user, broker.credentials.password)
        if broker.tls is not None:
            _TlsSocket.handshake_timeout = timeout
            client.tls_set_context(broker.tls)
        try:
            client.connect(*broker.address, keepalive=KEEPALIVE_SECONDS)
            self._socket = client.socket()
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.will is None:  # otherwise all that it sends is the withdrawal of the will, which must arrive
                drop_unsent_on_close(self._socket)
            self.start()
            answer = self.reply(timeout)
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

    def synchronise(self, timeout: float) -> None:
        """Wait until the broker has all that was sent, so that commands cannot pile up in front of a frozen one."""
        self.client.unsubscribe(_UNUSED_TOPIC)
        try:
            self.reply(timeout)
        except TimeoutError:
            self.end()  # the late reply would be taken for that to the next request
            raise

    def end(self) -> None:
        if self.is_alive():
            self.client.disconnect()

    def _on_acknowledgement(self, _client: Any, _data: Any, _packet: Any, reasons: Any, _properties: Any) -> None:
        self._replies.put(reasons)


def tls_context(given: Credentials) -> ssl.SSLContext:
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
