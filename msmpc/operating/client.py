"""The operator's end of the operator endpoint."""

from time import monotonic
from typing import Literal, Self

import msgspec
import zmq

from controller.daemon.operator.messages import MAX_REQUEST_BYTES, VERSION, Reply, Request, Status
from controller.wording import quoted
from protocol.errors import InputError, MsmpcError
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets

PATIENCE_SECONDS = 5.0
_POLL_MS = 50
_ASK_AGAIN_SECONDS = 1.0  # a request is lost if the controller restarts just then


class OperatorClient:
    """It connects whenever a controller appears, and again after each restart."""

    def __init__(self, address: str, security: Security | None = None) -> None:
        self.address = address
        self._sockets = Sockets(security)
        try:
            self._socket = self._sockets.connect(zmq.DEALER, address)
        except BaseException:
            self._sockets.close()
            raise
        self._id = 0

    def status(self, timeout: float = PATIENCE_SECONDS) -> Status | None:
        """None if no controller answers in time."""
        reply = self._ask("status", {}, timeout)
        if reply is not None and reply.status is None:
            raise MsmpcError(f"{self.address}: the controller refuses: {reply.error}")
        return None if reply is None else reply.status

    def status_or_error(self, timeout: float = PATIENCE_SECONDS) -> Status:
        if (status := self.status(timeout)) is None:
            raise MsmpcError(self.nobody_answers())
        return status

    def change(self, setpoints: dict[str, float] | None, timeout: float = PATIENCE_SECONDS) -> Reply:
        """Set these, all or none; with None, drop all that an operator has set. The reply has the new status."""
        # A controller that hangs would carry out a change when it wakes, long after the operator has given up.
        self.status_or_error(timeout)
        reply = self._ask("reset" if setpoints is None else "set", setpoints or {}, timeout)
        if reply is None:
            raise MsmpcError(
                f"{self.address}: the controller did not confirm the change, so it may or may not be in force. "
                "Look with `msmpc watch --once`."
            )
        if reply.error is not None:
            raise InputError(f"{reply.error} Nothing was changed.")
        return reply

    def nobody_answers(self) -> str:
        return (
            f"{self.address}: no controller answers. `msmpc run` opens this endpoint only when it is given "
            f"--operator {self.address}. If it has another, give that here with --operator."
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.close()

    def _ask(
        self, kind: Literal["status", "set", "reset"], setpoints: dict[str, float], timeout: float
    ) -> Reply | None:
        self._id += 1
        frame = msgspec.msgpack.encode(Request(v=VERSION, type=kind, id=self._id, setpoints=setpoints))
        if len(frame) > MAX_REQUEST_BYTES:
            raise InputError(f"the request has more than {MAX_REQUEST_BYTES} bytes. Check the names.")
        deadline, send_at = monotonic() + timeout, 0.0
        while monotonic() < deadline:
            self._sockets.tend()
            due = monotonic() >= send_at
            events = self._socket.poll(_POLL_MS, zmq.POLLIN | zmq.POLLOUT if due else zmq.POLLIN)
            if events & zmq.POLLIN:
                reply = self._decode(self._socket.recv_multipart()[-1])
                if reply.id in (self._id, 0):  # any other answers a request that was given up
                    return reply
            elif events & zmq.POLLOUT and self._sent(frame):
                send_at = monotonic() + _ASK_AGAIN_SECONDS if kind == "status" else deadline
        return None

    def _sent(self, frame: bytes) -> bool:
        try:
            self._socket.send(frame, zmq.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def _decode(self, frame: bytes) -> Reply:
        try:
            return msgspec.msgpack.decode(frame, type=Reply)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise MsmpcError(
                f"{self.address}: the answer makes no sense ({quoted(str(error))}). Check that this is the --operator "
                "of `msmpc run`, and that both sides have the same version of msmpc."
            ) from error
