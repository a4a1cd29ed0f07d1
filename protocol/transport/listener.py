"""A passive end of the wire, which receives every sample and cannot send."""

from time import perf_counter

import zmq

from protocol.transport.inbox import Inbox
from protocol.transport.security import Security
from protocol.transport.sockets import Sockets
from protocol.wire.controller_codec import decode_sample
from protocol.wire.drops import Drops
from protocol.wire.messages import Sample

POLL_SECONDS = 0.1


class Listener(Sockets):
    """Connects to a plant, whenever that appears. Messages that are not valid samples are counted in ``drops``."""

    def __init__(self, samples: str, security: Security | None = None) -> None:
        self.drops = Drops()
        super().__init__(security)
        with self.closed_on_error():
            self._inbox = Inbox(self.connect(zmq.SUB, samples), decode_sample, self.drops, busy_poll=False)
        self._next_poll = 0.0

    def receive(self, timeout: float) -> Sample | None:
        """Return the next message if it comes in time and is a sample. Keep the timeout at 0.1 s or less."""
        now = perf_counter()
        if now >= self._next_poll:
            self._next_poll = now + POLL_SECONDS
            self.poll_events()
        frame = self._inbox.next_frame(now + timeout)
        return None if frame is None else self._inbox.message(frame)
