"""A thread for the device's I/O, so that the loop keeps time whatever the device does."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")


class DeviceWorker:
    """Runs one job at a time, with no backlog: only the newest job waits, and none begins after its deadline."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: tuple[Callable[[], object], float, Future] | None = None
        threading.Thread(target=self._serve, name="device", daemon=True).start()

    def submit(self, job: Callable[[], T], deadline: float) -> "Future[T]":
        """Queue a job, to begin by the ``perf_counter`` time ``deadline``. A dropped job's future is cancelled."""
        future: Future[T] = Future()
        with self._changed:
            if self._waiting is not None:
                self._waiting[2].cancel()
            self._waiting = job, deadline, future
            self._changed.notify()
        return future

    def _serve(self) -> None:
        while True:
            with self._changed:
                while self._waiting is None:
                    self._changed.wait()
                (job, deadline, future), self._waiting = self._waiting, None
            if perf_counter() > deadline:
                future.cancel()
                continue
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
