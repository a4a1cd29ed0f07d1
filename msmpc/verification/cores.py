"""Sharing calls out over this machine's cores with joblib, in a way that can be interrupted at any moment."""

import gc
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager
from multiprocessing import resource_tracker
from typing import Any, TypeVar

import joblib

from protocol.errors import MsmpcError
from protocol.process.stopping import SIGNALS

CLEAN_UP_SECONDS = 0.2  # for a cancelled pool's threads; one that was writing to a killed worker never ends

T = TypeVar("T")


def on_cores(function: Callable[..., T], calls: Iterable[tuple[Any, ...]], jobs: int) -> Generator[T]:
    """Yield ``function(*call)`` for each call, in order. Closing the generator kills the workers."""
    if joblib.effective_n_jobs(jobs) == 1:  # no pool, so nothing to guard and no tracker to start
        yield from (function(*call) for call in calls)
        return
    parallel = joblib.Parallel(jobs, return_as="generator")
    try:
        with _quiet_if_cancelled(), ExitStack() as stack:
            with _signals_deferred(), _ctrl_c_withheld(jobs):
                results = stack.enter_context(closing(parallel(joblib.delayed(function)(*call) for call in calls)))
            yield from results
    except BrokenProcessPool as error:
        raise MsmpcError("a worker was killed, perhaps for lack of memory. Try fewer with --jobs.") from error


@contextmanager
def _quiet_if_cancelled() -> Iterator[None]:
    """Hide a cancelled pool's warnings and its threads' errors, which mean nothing to the user.

    Errors in other threads are kept back, and shown only if the pool ends normally. A cancelled pool's threads get
    a moment to release their semaphores, which would be reported as leaked if the process ended first.
    """
    failures: list[threading.ExceptHookArgs] = []
    report, threading.excepthook = threading.excepthook, failures.append
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="joblib")
            yield
    except BaseException:
        failures.clear()
        gc.collect()  # after a thread's error, only finalisers tell the others to end
        deadline = time.monotonic() + CLEAN_UP_SECONDS
        for thread in threading.enumerate():
            if thread is not threading.current_thread():
                thread.join(max(deadline - time.monotonic(), 0.0))
        raise
    finally:
        threading.excepthook = report
    for failure in failures:
        report(failure)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Put off the stop signals, since a pool that is interrupted while it starts cannot end its workers."""
    caught: list[int] = []
    own = SIGNALS if threading.current_thread() is threading.main_thread() else ()  # no other thread is interrupted
    # What is ignored, as SIGHUP is under nohup, must stay so: the workers inherit that, but not a handler.
    heeded = [number for number in own if signal.getsignal(number) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in heeded}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:  # also after an error, which the same signal may have caused by ending a worker
            signal.raise_signal(caught[0])


@contextmanager
def _ctrl_c_withheld(jobs: int) -> Iterator[None]:
    """Block Ctrl-C in the workers that start here. A terminal sends it to them too, and each would print a trace."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting a resource tracker unblocks the signal, so both start now: Python's, and joblib's with an idle pool.
    with joblib.Parallel(jobs):
        resource_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
