"""Reading messages from a subscriber socket, with as little as possible between the wire and the caller."""

import os
import select
from collections.abc import Callable
from functools import partial
from time import perf_counter, sleep
from typing import Any, Generic, TypeVar

import zmq
from zmq.backend import zmq_poll

from protocol.wire.drops import Drops
from protocol.wire.messages import BadMessage

POLLIN = int(zmq.POLLIN)  # pyzmq's flags are enums, which cost a microsecond at each use
_SELECT_LIMIT = 1024  # select() takes no higher descriptor
_give_way: Callable[[], None] = getattr(os, "sched_yield", partial(sleep, 0))

Message = TypeVar("Message")


class Inbox(Generic[Message]):
    """Decodes what arrives on ``socket``; what is not valid is counted in ``drops``."""

    def __init__(
        self, socket: "zmq.Socket[bytes]", decode: Callable[[Any], Message], drops: Drops, busy_poll: bool
    ) -> None:
        # Uncopied: a frame's size is not yet known, and this tells of further parts.
        self.take: Callable[[], zmq.Frame] = partial(socket.recv, 0, False)  # type: ignore[assignment]
        self._socket, self._timeout = socket, -1
        self._items: Any = [(socket, POLLIN)]
        self._descriptor = socket.fileno()
        self._decode = decode
        self._drops = drops
        self._busy_poll = busy_poll

    def pending(self) -> bool:
        return bool(zmq_poll(self._items, 0))

    def linger(self, until: float) -> None:
        """Wait for a message without going to sleep, but give way to any thread that wants the processor."""
        while not zmq_poll(self._items, 0) and perf_counter() < until:
            _give_way()

    def next_frame(self, deadline: float) -> "zmq.Frame | None":
        """Wait for a message until ``perf_counter()`` reaches ``deadline``. One that is there is always returned."""
        while True:
            left = deadline - perf_counter()
            milliseconds = int(left * 1e3)
            if milliseconds > 0 and not self._busy_poll:
                # Waiting within recv saves the system calls of a poll.
                if milliseconds != self._timeout:
                    self._socket.rcvtimeo = self._timeout = milliseconds
                try:
                    return self.take()
                except zmq.Again:
                    continue
            if zmq_poll(self._items, 0):
                return self.take()
            if left <= 0.0:
                return None
            if not self._busy_poll:
                self._nap(left)

    def message(self, frame: "zmq.Frame") -> Message | None:
        """What ``frame`` says, or None if it has to be dropped."""
        if frame.more:
            while self.take().more:
                pass
            self._drops.warn("multipart", "a message must be one frame")
            return None
        try:
            return self._decode(frame)
        except BadMessage as error:
            self._drops.warn(error.reason, str(error))
            return None

    def _nap(self, seconds: float) -> None:
        """ZeroMQ counts whole milliseconds, which is too coarse for a loop at 1 kHz."""
        if self._descriptor < _SELECT_LIMIT:
            select.select([self._descriptor], [], [], seconds)
        else:
            sleep(min(seconds, 5e-5))


def fast_sender(socket: "zmq.Socket[bytes]") -> Callable[[bytes], object]:
    """``socket.send`` without pyzmq's Python wrapper."""
    return zmq.backend.Socket.send.__get__(socket)
