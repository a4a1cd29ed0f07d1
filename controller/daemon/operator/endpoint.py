"""Answering ``watch``, ``set`` and ``reload`` from the control thread, in slices too short to delay a step."""

import logging
from collections.abc import Callable, Generator
from time import perf_counter
from typing import NamedTuple

import msgspec
import zmq

from controller.daemon.operator.handout import DesignHandout
from controller.daemon.operator.messages import MAX_REQUEST_BYTES, VERSION, Reply, Request
from controller.daemon.operator.status import StatusBoard
from controller.daemon.operator.tasks import Task
from controller.wording import quoted
from protocol.errors import InputError
from protocol.transport.security import Security
from protocol.wire.drops import Drops

SLICE_SECONDS = 100e-6  # after this long, no further frame is read in this round
MAX_WAITING = 16
# ZeroMQ holds this many messages for each client, and cuts the connection of one that sends a larger frame.
QUEUE, CUT_BYTES = 16, 64 * MAX_REQUEST_BYTES
WATCH_ONLY = "this key may only watch. Ask for one that `msmpc keys` made without --watch-only."

logger = logging.getLogger("msmpc")


class _Waiting(NamedTuple):
    route: list[zmq.Frame]
    request: Request
    task: Generator[None, None, list[bytes]]  # it returns the frames of its reply


class OperatorEndpoint:
    """Answers requests on a bound ROUTER socket, which never blocks a send."""

    def __init__(
        self,
        socket: "zmq.Socket[bytes]",
        security: Security,
        board: StatusBoard,
        handout: DesignHandout,
        task_of: Callable[[Request], Task],
    ) -> None:
        self._socket, self._board, self._handout, self._task_of = socket, board, handout, task_of
        self._operators = {key.decode() for key in security.allowed - security.watchers} if security.allowed else None
        self._expects_more = False  # a client is about to ask for the rest of an excerpt
        self._drops = Drops()
        self._route: list[zmq.Frame] = []  # the frames so far of a message that has more
        self._waiting: list[_Waiting] = []
        self._decode = msgspec.msgpack.Decoder(Request).decode
        self._encode = msgspec.msgpack.Encoder(enc_hook=lambda number: number.tolist()).encode

    def serve(self) -> bool:
        """Advance the waiting tasks and read new requests. Return whether there is more to do soon."""
        until, self._expects_more = perf_counter() + SLICE_SECONDS, False
        self._board.refresh()
        self._waiting = [waiting for waiting in self._waiting if self._goes_on(waiting)]
        while self._socket.getsockopt(zmq.EVENTS) & 1:  # type: ignore[operator]
            self._take(self._socket.recv(copy=False))
            if perf_counter() >= until:
                break
        return bool(self._waiting) or self._expects_more

    def _take(self, frame: zmq.Frame) -> None:
        """Take one frame, and handle the request if it is the last. A message may have any number of frames."""
        if frame.more:
            if len(self._route) < 3:
                self._route.append(frame)
            return
        frames, self._route = self._route, []
        route = frames[:2] if len(frames) > 1 and not len(frames[1]) else frames[:1]  # a REQ socket adds an empty frame
        try:
            if len(frames) > len(route):
                raise InputError("a request must be one frame")
            request = self._request(frame)
        except InputError as error:
            self._drops.warn("operator", str(error))
            self._refuse(route, 0, str(error))
            return
        watch_only = self._operators is not None and frame.get("User-Id") not in self._operators
        self._handle(route, request, watch_only)

    def _handle(self, route: list[zmq.Frame], request: Request, watch_only: bool) -> None:
        if request.type == "status":
            self._send(route, [self._status(request.id, [], watch_only)])
        elif request.type == "steps":
            excerpt = self._board.recent.excerpt(request.since, request.resume)
            self._expects_more |= excerpt.more
            self._send(route, [self._encode(Reply(v=VERSION, id=request.id, excerpt=excerpt))])
        elif watch_only and request.type != "design":
            self._drops.warn("operator", "a key that may only watch has asked for a change")
            self._refuse(route, request.id, WATCH_ONLY)
        # The two kinds are counted apart, so that those who watch cannot keep an operator out.
        elif sum((w.request.type == "design") == (request.type == "design") for w in self._waiting) >= MAX_WAITING:
            self._refuse(route, request.id, f"{MAX_WAITING} requests are under way already. Try again in a moment.")
        else:
            task = self._hand_out(request) if request.type == "design" else self._carry_out(request)
            if self._goes_on(waiting := _Waiting(route, request, task)):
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

    def _hand_out(self, request: Request) -> Generator[None, None, list[bytes]]:
        settings, design = yield from self._handout.packed()
        return [self._encode(Reply(v=VERSION, id=request.id, twin=settings)), design]

    def _carry_out(self, request: Request) -> Generator[None, None, list[bytes]]:
        after = self._board.last_step
        try:
            warnings = yield from self._task_of(request)
        except InputError as error:
            self._board.history.note_request(request, after, str(error))
            raise
        self._board.history.note_request(request, after, None)
        return [self._status(request.id, warnings)]

    def _goes_on(self, waiting: _Waiting) -> bool:
        """Take a task one stage further, and return whether it goes on. If it has ended, reply."""
        try:
            next(waiting.task)
        except StopIteration as end:
            self._send(waiting.route, end.value)
        except InputError as error:
            self._refuse(waiting.route, waiting.request.id, str(error))
        except Exception as error:  # no request is worth stopping the plant for
            logger.error("an operator's request has failed: %s", repr(error))
            self._refuse(waiting.route, waiting.request.id, f"it failed with {error!r}.")
        else:
            return True
        return False

    def _status(self, number: int, warnings: list[str], watch_only: bool = False) -> bytes:
        status = self._board.status(self._drops.counts.total())
        status.watch_only = watch_only
        return self._encode(Reply(v=VERSION, id=number, warning="\n".join(warnings) or None, status=status))

    def _refuse(self, route: list[zmq.Frame], number: int, reason: str) -> None:
        self._send(route, [self._encode(Reply(v=VERSION, id=number, error=reason))])

    def _send(self, route: list[zmq.Frame], frames: list[bytes]) -> None:
        self._socket.send_multipart([*route, *frames], copy=len(frames) == 1)  # a design may have many megabytes
