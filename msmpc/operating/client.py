"""The client of a running controller's operator endpoint."""

from collections.abc import Mapping
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Any

import msgspec
import zmq

from controller.daemon.operator.messages import (
    MAX_REQUEST_BYTES,
    VERSION,
    DaemonStatus,
    Excerpt,
    Reply,
    Request,
    TwinSettings,
)
from controller.wording import quoted
from protocol.errors import InputError, MsmpcError
from protocol.transport.inbox import wait_for_news
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets

PATIENCE_SECONDS = 5.0
RELOAD_SECONDS = 300.0  # the largest designs take that long to load on a small computer
_POLL_SECONDS = 0.05
_ASK_AGAIN_SECONDS = 1.0  # a request is lost if the controller restarts just then


class OperatorClient(Sockets):
    """Sends an operator's requests. It connects whenever a controller appears, and again after each restart."""

    def __init__(self, address: str, security: Security | None = None) -> None:
        self.address = address
        super().__init__(security)
        with self.closed_on_error():
            self._socket = self.connect(zmq.DEALER, address)
        self._id, self._attachment = 0, b""  # the second frame of the last reply

    def status(self, timeout: float = PATIENCE_SECONDS) -> DaemonStatus | None:
        """Return the controller's status, or None if none answers in time."""
        reply = self._read(Request(v=VERSION, type="status"), timeout)
        return None if reply is None else reply.status

    def steps(self, since: int, timeout: float = PATIENCE_SECONDS, resume: bool = False) -> Excerpt | None:
        """Return recent steps from the one numbered ``since`` on, or None if no controller answers in time.

        With ``resume`` they begin at a checkpoint: the last one up to ``since``, or else the oldest.
        """
        reply = self._read(Request(v=VERSION, type="steps", since=since, resume=resume), timeout)
        return None if reply is None else reply.excerpt

    def design(self, timeout: float = PATIENCE_SECONDS) -> tuple[TwinSettings, bytes] | None:
        """Return the running design's file with the daemon's settings, or None if no controller answers in time."""
        reply = self._read(Request(v=VERSION, type="design"), timeout)
        return None if reply is None or reply.twin is None else (reply.twin, self._attachment)

    def status_or_error(self, timeout: float = PATIENCE_SECONDS) -> DaemonStatus:
        if (status := self.status(timeout)) is None:
            raise MsmpcError(self.nobody_answers())
        return status

    def change(self, values: Mapping[str, float | None], timeout: float = PATIENCE_SECONDS, **others: Any) -> Reply:
        """Set all these values or none; None withdraws one. ``others`` are the request's `mode` and `dither`."""
        return self._command(Request(v=VERSION, type="set", parameters=dict(values), **others), timeout)

    def reset(self, timeout: float = PATIENCE_SECONDS, **others: Any) -> Reply:
        return self._command(Request(v=VERSION, type="reset", **others), timeout)

    def reload(self, timeout: float = PATIENCE_SECONDS, force: bool = False) -> Reply:
        return self._command(Request(v=VERSION, type="reload", force=force), timeout)

    def reject(self, timeout: float = PATIENCE_SECONDS) -> Reply:
        """Drop the design that `run --adapt` proposes."""
        return self._command(Request(v=VERSION, type="reject"), timeout)

    def nobody_answers(self) -> str:
        return (
            f"{self.address}: no controller answers. `msmpc run` opens this endpoint only when it is given "
            f"--operator {self.address}. If it has another, give that here with --operator."
        )

    def _read(self, request: Request, timeout: float) -> Reply | None:
        if (reply := self._ask(request, timeout)) is not None and reply.error is not None:
            raise MsmpcError(f"{self.address}: the controller refuses: {reply.error}")
        return reply

    def _command(self, request: Request, timeout: float) -> Reply:
        # Ask for the status first: a hung controller would apply the change on waking, after the operator has given up.
        controller = self.status_or_error(timeout).controller
        reply, number, until = self._ask(request, timeout), self._id, monotonic() + RELOAD_SECONDS
        # A reload may take long. Wait for it as long as the same controller still answers requests for its status.
        while reply is None and request.type == "reload" and monotonic() < until:
            reply = self._ask(Request(v=VERSION, type="status"), timeout, also=number)
            if reply is None or reply.id == number:
                break
            if reply.status is None or reply.status.controller != controller:
                until = 0.0
            reply = self._ask(None, timeout, also=number)
        if reply is None:
            raise MsmpcError(
                f"{self.address}: the controller did not confirm the change, so it may or may not be in force. "
                "Look with `msmpc watch --once`."
            )
        if reply.error is not None:
            raise InputError(f"{reply.error} Nothing was changed.")
        return reply

    def _ask(self, request: Request | None, timeout: float, also: int = 0) -> Reply | None:
        """Send a request, if any. Return its reply or that to the earlier one numbered ``also``; None on a time-out."""
        frame, deadline, send_at = b"", monotonic() + timeout, inf
        if request is not None:
            request.id = self._id = self._id + 1
            frame, send_at = msgspec.msgpack.encode(request), 0.0
        if len(frame) > MAX_REQUEST_BYTES:
            raise InputError(f"the request has more than {MAX_REQUEST_BYTES} bytes. Check the names.")
        while (now := monotonic()) < deadline:
            self.poll_events()
            if now >= send_at:
                with suppress(zmq.Again):  # not connected yet
                    self._socket.send(frame, zmq.DONTWAIT)
                    send_at = now + _ASK_AGAIN_SECONDS if request and request.type in ("status", "steps") else inf
            if not self._socket.poll(0):
                wait_for_news([self._socket.fileno()], _POLL_SECONDS)
                continue
            first, *others = self._socket.recv_multipart()
            if (reply := self._decode(first)).id in (self._id, also, 0):  # any other answers one that was given up
                self._attachment = b"".join(others)
                return reply
        return None

    def _decode(self, frame: bytes) -> Reply:
        try:
            return msgspec.msgpack.decode(frame, type=Reply)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise MsmpcError(
                f"{self.address}: the answer makes no sense ({quoted(str(error))}). Check that this is the --operator "
                "of `msmpc run`, and that both sides have the same version of msmpc."
            ) from error
