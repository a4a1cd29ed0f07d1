"""Keeping clients that ask without a pause from taking the processor, or the turn of others."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

import anyio

from msmpc.console.loops.beat import until_beat
from msmpc.console.loops.loop import TURN_SECONDS
from msmpc.console.loops.polling import POLL_SECONDS
from protocol.errors import MsmpcError

PROMPT_ANSWERS = 10  # between two polls of the controller


class Ration:
    """Lets some requests through at once. Further ones, which would get the same answer, wait for the next poll."""

    def __init__(self) -> None:
        self._ends, self._left = 0.0, 0

    async def take(self) -> None:
        if (wait := self._ends - monotonic()) > 0 and self._left <= 0:
            await anyio.sleep(wait)
        if monotonic() >= self._ends:
            self._ends, self._left = monotonic() + until_beat(POLL_SECONDS, 0.0), PROMPT_ANSWERS
        self._left -= 1


class RestingQueue:
    """Lets one request work at a time, in order, and leaves as long for others after each as it took."""

    def __init__(self, what: str) -> None:
        self._what, self._lock, self._rested = what, anyio.Lock(), 0.0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        try:
            with anyio.fail_after(TURN_SECONDS):
                await self._lock.acquire()
        except TimeoutError:
            raise MsmpcError(f"{self._what} is still under way. Try again in a moment.") from None
        try:
            await anyio.sleep(max(self._rested - monotonic(), 0.0))
            began = monotonic()
            try:
                yield
            finally:
                self._rested = 2 * monotonic() - began
        finally:
            self._lock.release()
