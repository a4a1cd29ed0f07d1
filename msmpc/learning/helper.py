"""A thread for work that could outlast a period, which stands still while the loop answers a sample."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from controller.daemon.worker import Worker

_PAUSE_SECONDS, _PAUSE_SHARE = 3e-3, 0.4  # enough for a step, and at most this share of the period
_LOOK_SECONDS = 2e-4  # between two function calls of the thread while a sample is due

Result = TypeVar("Result")


class Helper:
    """Does work in another thread, or at once where there is time for it.

    A step lets go of the interpreter's lock some twenty times, in NumPy, the core and the socket. Beside a thread that
    computes, it would have to win the lock back each time, which can add up to a whole period. Even to receive a
    sample it may wait that long, so the thread also stands still while one is due.
    """

    def __init__(self) -> None:
        self._worker, self._paused_until = Worker("helper"), 0.0
        self._due = 0.0, 0.0  # the times between which the next sample is expected

    def submit(self, work: Callable[[], Result], at_once: bool) -> Future[Result]:
        """Return the future of the work's result. With ``at_once``, as in lockstep, it is done already."""
        if not at_once:
            return self._worker.submit(partial(self._giving_way, work))
        done: Future[Result] = Future()
        done.set_result(work())
        return done

    def pause(self, period: float) -> None:
        """Have the thread stand still from its next function call on, for as long as a step may take."""
        now, pause = time.perf_counter(), min(_PAUSE_SECONDS, _PAUSE_SHARE * period)
        self._paused_until, self._due = now + pause, (now + period - pause / 2, now + period + pause)

    def close(self) -> None:
        self._worker.close()

    def _giving_way(self, work: Callable[[], Result]) -> Result:
        sys.settrace(self._on_call)
        try:
            return work()
        finally:
            sys.settrace(None)

    def _on_call(self, *_: object) -> None:
        now, (first, last) = time.perf_counter(), self._due
        if now < self._paused_until:
            time.sleep(self._paused_until - now)
        elif first < now < last:
            time.sleep(_LOOK_SECONDS)
