"""Answering ``watch``, ``set`` and ``reload`` from the control thread, in slices too short to delay a step."""

import logging
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import msgspec
import zmq

from controller.daemon.operator.messages import MAX_REQUEST_BYTES, VERSION, Reply, Request
from controller.daemon.operator.status import StatusBoard
from controller.daemon.operator.tasks import Task
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.drops import Drops

SLICE_SECONDS = 100e-6  # after this long, no further frame is read in this round
MAX_WAITING = 16
# ZeroMQ holds this many messages for each client, and cuts the connection of one that sends a larger frame.
QUEUE, CUT_BYTES = 16, 4 * MAX_REQUEST_BYTES

logger = logging.getLogger("msmpc")


class _Waiting(NamedTuple):
    route: list[zmq.Frame]
    id: int
    task: Task


class OperatorEndpoint:
    """Answers requests on a bound ROUTER socket, which never blocks a send."""

    def __init__(self, socket: "zmq.Socket[bytes]", board: StatusBoard, task_of: Callable[[Request], Task]) -> None:
        self._socket, self._board, self._task_of = socket, board, task_of
        self._drops = Drops()
        self._route: list[zmq.Frame] = []  # the frames so far of a message that has more
        self._waiting: list[_Waiting] = []
        self._decode = msgspec.msgpack.Decoder(Request).decode
        self._encode = msgspec.msgpack.Encoder(enc_hook=lambda number: number.tolist()).encode

    def serve(self) -> bool:
        """Advance the waiting tasks and read new requests. Return whether any task is still under way."""
        until = perf_counter() + SLICE_SECONDS
        self._board.refresh()
        self._waiting = [waiting for waiting in self._waiting if self._goes_on(waiting)]
        while self._socket.getsockopt(zmq.EVENTS) & 1:  # type: ignore[operator]
            self._take(self._socket.recv(copy=False))
            if perf_counter() >= until:
                break
        return bool(self._waiting)

    def _take(self, frame: zmq.Frame) -> None:
        """Take one frame, and handle the request if it is the last. A message may have any number of frames."""
        if frame.more:
            if len(self._route) < 3:
                self._route.append(frame)
            return
        route, self._route = self._route, []
        if len(route) > 2 or any(map(len, route[1:])):  # the client's identity, and a REQ socket's empty frame
            self._drops.warn("operator", "a request must be one frame")
            return
        try:
            request = self._request(frame)
        except InputError as error:
            self._drops.warn("operator", str(error))
            self._send(route, Reply(v=VERSION, error=str(error)))
            return
        if request.type == "status":
            self._confirm(route, request.id, [])
        elif len(self._waiting) >= MAX_WAITING:
            busy = f"{MAX_WAITING} changes are under way already. Try again in a moment."
            self._send(route, Reply(v=VERSION, id=request.id, error=busy))
        elif self._goes_on(waiting := _Waiting(route, request.id, self._task_of(request))):
            self._waiting.append(waiting)

    def _request(self, frame: zmq.Frame) -> Request:
        if len(frame) > MAX_REQUEST_BYTES:
            raise InputError(f"a request of {len(frame)} bytes, where one may have {MAX_REQUEST_BYTES}")
        try:
            request = self._decode(frame.bytes)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise InputError(f"not a request: {quoted(str(error))}") from None
        if request.v != VERSION:
            raise InputError(f"`v` is not {VERSION}. Use the same version of msmpc on both sides.")
        return request

    def _goes_on(self, waiting: _Waiting) -> bool:
        """Take a task one stage further, and return whether it goes on. If it has ended, reply."""
        try:
            next(waiting.task)
        except StopIteration as end:
            self._confirm(waiting.route, waiting.id, end.value)
        except InputError as error:
            self._send(waiting.route, Reply(v=VERSION, id=waiting.id, error=str(error)))
        except Exception as error:  # no request is worth stopping the plant for
            logger.error("an operator's request has failed: %s", repr(error))
            self._send(waiting.route, Reply(v=VERSION, id=waiting.id, error=f"it failed with {error!r}."))
        else:
            return True
        return False

    def _confirm(self, route: list[zmq.Frame], number: int, warnings: list[str]) -> None:
        status = self._board.status(self._drops.counts.total())
        self._send(route, Reply(v=VERSION, id=number, warning="\n".join(warnings) or None, status=status))

    def _send(self, route: list[zmq.Frame], reply: Reply) -> None:
        self._socket.send_multipart([*route, self._encode(reply)])
