"""ZeroMQ sockets with safe options. An address beyond loopback needs keys, or an explicit "insecure"."""

import errno
import logging
import os
import socket as net
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Self

import zmq

from protocol.errors import InputError
from protocol.transport.endpoints import Endpoint, check_free, check_reach, in_use, parse_endpoint
from protocol.transport.security import Security

LINGER_MS = 100  # for the last message to leave
RECONNECT_MS = 20
# TCP doubles its pause at each retry, so after an outage it would stay silent for about as long again. A connection
# whose data or whose opening goes unacknowledged for this long is given up instead, and made anew.
UNACKNOWLEDGED_MS, CONNECT_MS = 2000, 900
_WINDOWS_TCP_MAXRT = 5
# Past these sizes ZeroMQ cuts the connection. They lie far above the messages' own limits, so that an oversized message
# is merely counted. A listener is stricter, since it has many peers and they come back by themselves.
LISTENER_CUT_BYTES = 4 * 2**20
CLIENT_CUT_BYTES = 256 * 2**20

logger = logging.getLogger("msmpc")


class Sockets:
    """Opens sockets of any type and closes them together. They belong to one thread. Each end of the wire is one.

    With keys, ``bind`` admits only the allowed clients and ``connect`` accepts only the named server.
    """

    def __init__(self, security: Security | None = None) -> None:
        self._security = security or Security()
        self._context = zmq.Context()
        self._sockets: list[zmq.Socket[bytes]] = []
        self._connections: list[_Connection] = []
        self._files: list[str] = []
        self._authenticator: Any = None

    def bind(
        self, socket_type: int, address: str, *, cut_bytes: int = LISTENER_CUT_BYTES, queue: int = 1000
    ) -> "zmq.Socket[bytes]":
        """Open a listening socket. It queues ``queue`` messages a peer, and cuts off one that exceeds ``cut_bytes``."""
        endpoint, security = parse_endpoint(address), self._security
        secured = bool(security.allowed)
        check_reach(endpoint, secured=secured, insecure=security.insecure, key_flags="--key and --allow")
        check_free(endpoint)
        socket = self._open(socket_type, endpoint, cut_bytes)
        socket.sndhwm = socket.rcvhwm = queue
        if secured:
            self._authenticate()
            socket.curve_server = True
            socket.curve_secretkey = security.secret
        try:
            socket.bind(endpoint.address)
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise in_use(endpoint) from error
            remedy = (
                "Choose a folder that exists and can be written"
                if endpoint.file
                else "Give an IP address of this machine"
            )
            raise InputError(f"{address}: cannot listen there ({zmq.strerror(error.errno or 0)}). {remedy}.") from error
        if endpoint.file:
            self._files.append(os.path.abspath(endpoint.file))
        return socket

    def connect(self, socket_type: int, address: str) -> "zmq.Socket[bytes]":
        """Open a socket to a peer that need not be there yet. Until it is, a send drops its message or blocks."""
        endpoint, security = parse_endpoint(address), self._security
        secured = security.server is not None
        check_reach(endpoint, secured=secured, insecure=security.insecure, key_flags="--key and --server-key")
        socket = self._open(socket_type, endpoint, CLIENT_CUT_BYTES)
        socket.immediate = socket_type != zmq.SUB
        socket.reconnect_ivl = RECONNECT_MS
        if secured:
            socket.curve_serverkey = security.server
            socket.curve_publickey = security.public
            socket.curve_secretkey = security.secret
        self._connections.append(_Connection(socket, endpoint.address))
        try:
            socket.connect(endpoint.address)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            raise InputError(f"{address}: cannot connect to it ({cause}). Give the peer's own address.") from error
        return socket

    def poll_events(self) -> None:
        """Revive connections that ZeroMQ has given up, and say why one is refused. Call it a few times a second."""
        for connection in self._connections:
            connection.poll_events()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Close all the sockets if the block raises. It is for a constructor, whose caller cannot close them."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        while self._files:
            with suppress(OSError):
                os.unlink(self._files.pop())
        while self._connections:
            self._connections.pop().close()
        while self._sockets:
            self._sockets.pop().close()
        if self._authenticator is not None:
            self._authenticator.stop()
            self._authenticator = None
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, socket_type: int, endpoint: Endpoint, cut_bytes: int) -> "zmq.Socket[bytes]":
        socket = self._context.socket(socket_type)
        self._sockets.append(socket)
        socket.linger = 0 if socket_type == zmq.SUB else LINGER_MS
        socket.maxmsgsize = cut_bytes
        socket.ipv6 = endpoint.address.startswith("tcp://[")
        # A peer that loses power does not close its connection, and a subscriber would wait for it for ever.
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 1
        socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 1, 3
        socket.connect_timeout = CONNECT_MS
        if _can_limit_retransmission():
            socket.tcp_maxrt = UNACKNOWLEDGED_MS
        if socket_type == zmq.SUB:
            socket.subscribe(b"")
        return socket

    def _authenticate(self) -> None:
        """Start the ZAP handler. Without one, CURVE admits any client that knows the server's public key."""
        if self._authenticator is not None:
            return
        from zmq.auth.thread import ThreadAuthenticator  # it loads asyncio, which only this case should wait for

        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.configure_curve_callback(credentials_provider=_AllowList(self._security))
        self._authenticator.start()


@cache
def _can_limit_retransmission() -> bool:
    """Return whether the system has that TCP option. If not, setting it makes ZeroMQ drop connections silently."""
    option = _WINDOWS_TCP_MAXRT if os.name == "nt" else getattr(net, "TCP_USER_TIMEOUT", None)
    if option is None:
        return False
    try:
        with net.socket() as probe:
            probe.setsockopt(net.IPPROTO_TCP, option, 1)
    except OSError:
        return False
    return True


class _AllowList:
    def __init__(self, security: Security) -> None:
        self._keys, self._watchers = security.allowed - security.watchers, security.watchers
        self._warned = False

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._keys and not self._warned:
            self._warned = True
            why = "may only watch an operator endpoint" if key in self._watchers else "is not in --allow"
            logger.warning("refused a client whose key %s: %s", why, key.decode())
        return key in self._keys


class _Connection:
    """Watches one connecting socket: after a protocol error or a refused key, ZeroMQ never tries again."""

    _REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL

    def __init__(self, socket: "zmq.Socket[bytes]", address: str) -> None:
        self._socket, self._address = socket, address
        failed = self._REFUSED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        channel = f"inproc://monitor-{id(self)}"
        socket.monitor(channel, failed | zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        self._events = socket.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # a full queue would block ZeroMQ's own thread
        self._events.connect(channel)
        self._down = False
        self._failures = 0

    def poll_events(self) -> None:
        was_down = self._down
        while self._events.poll(0):
            # pyzmq's own parser would load asyncio.
            (event,) = struct.unpack_from("=H", self._events.recv_multipart()[0])
            self._down = event not in (zmq.EVENT_CONNECTED, zmq.EVENT_HANDSHAKE_SUCCEEDED)
            was_down = was_down and self._down
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._failures = 0
            elif self._down and event != zmq.EVENT_DISCONNECTED:
                self._note_failure()
        if was_down:  # for a whole round, so the messages that came before have been read
            with suppress(zmq.ZMQError):
                self._socket.disconnect(self._address)
            self._socket.connect(self._address)
            self._down = False

    def _note_failure(self) -> None:
        self._failures += 1
        if self._failures == 3:  # one may be a peer that was just closing
            logger.warning(
                "%s refuses the connection. Check that the endpoints are not swapped, that both sides use keys or "
                "neither does, that --server-key is its key, and that its --allow has ours.",
                self._address,
            )

    def close(self) -> None:
        self._socket.monitor(None, 0)
        self._events.close(0)
