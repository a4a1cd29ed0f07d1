"""A thread for work that must not delay a step."""

import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

from protocol.process.realtime import allowed_cpus, step_aside
from protocol.process.stopping import leave_signals_to_others

CLOSE_SECONDS = 0.2

Result = TypeVar("Result")


class Worker:
    """Does jobs in turn. Unlike an executor's thread, one that hangs does not keep the process from ending.

    Make it before the loop's thread is pinned: it then keeps the process's own CPUs.
    """

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._cpus = allowed_cpus()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    def submit(self, job: Callable[[], Result]) -> Future[Result]:
        """Queue a job, and return the future of its result."""
        future: Future[Result] = Future()
        self._jobs.put((future, job))
        if self._thread.ident is None:
            self._thread.start()
        return future

    def close(self) -> None:
        """Wait a moment for the jobs that are left."""
        self._jobs.put(None)
        if self._thread.is_alive():
            self._thread.join(CLOSE_SECONDS)

    def _work(self) -> None:
        leave_signals_to_others()
        while self._do_next():
            pass

    def _do_next(self) -> bool:
        """Do one job, or return False at the end. As a call of its own, it keeps no job in memory while waiting."""
        if (item := self._jobs.get()) is None:
            return False
        future, job = item
        step_aside(self._cpus)
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
        return True


def collect_garbage() -> None:
    """Collect reference cycles if the collector is off, as it is in the loop. A job that makes any ends with this."""
    if not gc.isenabled():
        gc.collect()
