"""Reading messages from a subscriber socket, with as little as possible between the wire and the caller."""

import os
import select
from collections.abc import Callable
from functools import partial
from math import inf
from time import perf_counter, sleep, thread_time
from typing import Any, Generic, TypeVar

import zmq
from zmq.backend import zmq_poll

from protocol.wire.drops import Drops
from protocol.wire.messages import BadMessage

POLLIN = int(zmq.POLLIN)  # pyzmq's flags are enums, which cost a microsecond at each use
_SELECT_LIMIT = inf if os.name == "nt" else 1024  # select() takes no higher descriptor
_give_way: Callable[[], None] = getattr(os, "sched_yield", partial(sleep, 0))

Message = TypeVar("Message")


class Inbox(Generic[Message]):
    """Decodes the messages that arrive on ``socket``, and counts the invalid ones in ``drops``."""

    def __init__(
        self, socket: "zmq.Socket[bytes]", decode: Callable[[Any], Message], drops: Drops, busy_poll: bool
    ) -> None:
        # The frame is not copied, since it may be huge, and only a Frame tells whether more parts follow.
        self.take: Callable[[], zmq.Frame] = partial(socket.recv, int(zmq.DONTWAIT), False)  # type: ignore[assignment]
        self._items: Any = [(socket, POLLIN)]
        self.pending: Callable[[], object] = partial(zmq_poll, self._items, 0)  # true if a message or a part waits
        self._descriptors = [socket.fileno()]
        self._decode = decode
        self._drops = drops
        self._busy_poll = busy_poll
        self.spun = 0.0  # ``thread_time()`` after the last look that found nothing and was not followed by a sleep

    def spin(self, until: float) -> "zmq.Frame | None":
        """Wait for a message without going to sleep, but give way to any thread that wants the processor."""
        while not zmq_poll(self._items, 0):
            if perf_counter() >= until:
                return None
            self.spun = thread_time()
            _give_way()
        return self.take()

    def stays_empty(self, until: float) -> bool:
        """Sleep until that time unless a message comes, and return whether none did. A busy poll returns False."""
        if self._busy_poll or self.pending():
            return False
        left = until - perf_counter()
        return left <= 0.0 or not wait_for_news(self._descriptors, left)

    def next_frame(self, deadline: float) -> "zmq.Frame | None":
        """Wait for a message until ``perf_counter()`` reaches ``deadline``. One that is there is always returned."""
        while True:
            left = deadline - perf_counter()
            if zmq_poll(self._items, 0):
                return self.take()
            if left <= 0.0:
                return None
            if self._busy_poll:
                self.spun = thread_time()
            elif wait_for_news(self._descriptors, left):
                try:
                    return self.take()
                except zmq.Again:  # a peer came or went
                    pass

    def message(self, frame: zmq.Frame) -> Message | None:
        """Decode the frame that was taken last, or return None if it has to be dropped."""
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


def wait_for_news(descriptors: list[int], seconds: float) -> bool:
    """Return whether one of ZeroMQ's descriptors fired in time. They fire only for new events, so poll first.

    ZeroMQ's own waits will not do. They count whole milliseconds, which is too coarse at 1 kHz, and they start again
    after each handled signal, so that a timer can keep them from ever ending.
    """
    if max(descriptors) < _SELECT_LIMIT:
        return bool(select.select(descriptors, [], [], seconds)[0])
    if seconds < 1e-3:
        sleep(min(seconds, 5e-5))
        return False
    poller = select.poll()
    for descriptor in descriptors:
        poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(int(seconds * 1e3)))


def fast_sender(socket: "zmq.Socket[bytes]") -> Callable[[bytes], object]:
    """Return ``socket.send`` without pyzmq's Python wrapper."""
    return zmq.backend.Socket.send.__get__(socket)
