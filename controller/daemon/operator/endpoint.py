"""Answering ``watch`` and ``set`` from the control thread, in slices too short to delay a step."""

import logging
from collections import deque
from time import monotonic, perf_counter
from typing import NamedTuple, Protocol

import msgspec
import zmq

from controller.daemon.operator.messages import MAX_REQUEST_BYTES, VERSION, Reply, Request
from controller.daemon.operator.status import Observer
from controller.daemon.setpoints import Setpoints
from controller.wording import quoted
from protocol.errors import InputError
from protocol.wire.drops import Drops

SLICE_SECONDS = 100e-6  # after this long, a chore begins no further frame
SAVE_SECONDS = 2.0  # for which the reply to a change waits for the disk
MAX_WAITING = 16
# ZeroMQ holds this many messages for each client, and cuts the connection of one that sends a larger frame.
QUEUE, CUT_BYTES = 16, 4 * MAX_REQUEST_BYTES

_UNSAVED = "the change is in force, but would not survive a restart of the controller"
_UNHEARD = "no sample has arrived yet. Where the plant sends a set-point, it will take the place of this one."

logger = logging.getLogger("msmpc")


class Keeper(Protocol):
    """Saves set-points in the background."""

    def save(self, setpoints: dict[str, float]) -> int:
        """Returns at once, with a ticket."""

    def outcome(self, ticket: int) -> tuple[bool, str | None]:
        """Whether that save has ended, and why it failed."""


class _Waiting(NamedTuple):
    route: list[zmq.Frame]
    id: int
    ticket: int
    until: float


class OperatorEndpoint:
    """``socket`` is a bound ROUTER, which never blocks a send. Give ``chore`` to ``Daemon.serve``."""

    def __init__(self, socket: "zmq.Socket[bytes]", observer: Observer, setpoints: Setpoints, keeper: Keeper) -> None:
        self._socket, self._observer, self._setpoints, self._keeper = socket, observer, setpoints, keeper
        self._drops = Drops()
        self._route: list[zmq.Frame] = []  # the frames so far of a message that has more
        self._waiting: deque[_Waiting] = deque()
        self._decode = msgspec.msgpack.Decoder(Request).decode
        self._encode = msgspec.msgpack.Encoder(enc_hook=lambda number: number.item()).encode

    def chore(self) -> None:
        until = perf_counter() + SLICE_SECONDS
        self._observer.look()
        if self._waiting:
            self._confirm()
        while self._socket.getsockopt(zmq.EVENTS) & 1:  # type: ignore[operator]
            self._take(self._socket.recv(copy=False))
            if perf_counter() >= until:
                return

    def _take(self, frame: zmq.Frame) -> None:
        """Frame by frame, because one message may have any number of them."""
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
            self._send(route, Reply(v=VERSION, id=request.id, status=self._observer.status(self._drops.counts.total())))
            return
        try:
            self._change(route, request)
        except InputError as error:
            self._send(route, Reply(v=VERSION, id=request.id, error=str(error)))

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

    def _change(self, route: list[zmq.Frame], request: Request) -> None:
        setpoints = self._setpoints
        if len(self._waiting) >= MAX_WAITING:
            raise InputError(f"{MAX_WAITING} changes are waiting for the disk already. Try again in a moment.")
        if request.type == "reset":
            setpoints.reset()
            logger.info("the operator's set-points are dropped.")
        elif request.setpoints:
            setpoints.set(request.setpoints)
            logger.info("the operator set %s.", spelled(request.setpoints))
        else:
            raise InputError("`setpoints` is empty. Give at least one name and value.")
        ticket = self._keeper.save(setpoints.by_operator)
        self._waiting.append(_Waiting(route, request.id, ticket, monotonic() + SAVE_SECONDS))

    def _confirm(self) -> None:
        """Reply to the oldest change once it is on disk, so that no crash can undo what an operator was told."""
        waiting = self._waiting[0]
        ended, failure = self._keeper.outcome(waiting.ticket)
        if not ended and monotonic() < waiting.until:
            return
        self._waiting.popleft()
        status, warning = self._observer.status(self._drops.counts.total()), None
        if failure or not ended:
            warning = f"{_UNSAVED}: {failure or 'the disk has not taken it yet.'}"
        elif status.last is None and self._setpoints.by_operator:
            warning = _UNHEARD
        self._send(waiting.route, Reply(v=VERSION, id=waiting.id, warning=warning, status=status))

    def _send(self, route: list[zmq.Frame], reply: Reply) -> None:
        self._socket.send_multipart([*route, self._encode(reply)])


def spelled(setpoints: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:.10g}" for name, value in setpoints.items())
