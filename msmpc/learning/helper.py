"""A thread for work that could outlast a period, which stands still while the loop answers a sample."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from controller.daemon.worker import Worker

_PAUSE_SECONDS, _PAUSE_SHARE = 3e-3, 0.4  # enough for a step, and at most this share of the period

Result = TypeVar("Result")


class Helper:
    """Does work in another thread, or at once where there is time for it.

    A step lets go of the interpreter's lock some twenty times, in NumPy, the core and the socket. Beside a thread that
    computes, it would have to win the lock back each time, which can add up to a whole period.
    """

    def __init__(self) -> None:
        self._worker, self._paused_until = Worker("helper"), 0.0

    def submit(self, work: Callable[[], Result], at_once: bool) -> Future[Result]:
        """Return the future of the work's result. With ``at_once``, as in lockstep, it is done already."""
        if not at_once:
            return self._worker.submit(partial(self._giving_way, work))
        done: Future[Result] = Future()
        done.set_result(work())
        return done

    def pause(self, period: float) -> None:
        """Have the thread stand still from its next function call on, for as long as a step may take."""
        self._paused_until = time.perf_counter() + min(_PAUSE_SECONDS, _PAUSE_SHARE * period)

    def close(self) -> None:
        self._worker.close()

    def _giving_way(self, work: Callable[[], Result]) -> Result:
        sys.settrace(self._on_call)
        try:
            return work()
        finally:
            sys.settrace(None)

    def _on_call(self, *_: object) -> None:
        if (left := self._paused_until - time.perf_counter()) > 0:
            time.sleep(left)
