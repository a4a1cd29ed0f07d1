"""Calls spread over this machine's cores by joblib, which may be interrupted at any moment."""

import gc
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from multiprocessing import resource_tracker
from typing import Any, TypeVar

import joblib
from joblib.externals.loky.backend import resource_tracker as loky_tracker
from joblib.externals.loky.process_executor import TerminatedWorkerError

from protocol.errors import MsmpcError
from protocol.process.stopping import SIGNALS

FEEDER_SECONDS = 0.2  # a feeder that was writing to a killed worker never ends

T = TypeVar("T")


def on_cores(function: Callable[..., T], calls: Iterable[tuple[Any, ...]], jobs: int) -> Generator[T]:
    """``function(*call)`` for each call, in order. Closing the generator kills the workers; use the main thread."""
    if joblib.effective_n_jobs(jobs) == 1:  # no pool, so nothing to guard and no tracker to start
        yield from (function(*call) for call in calls)
        return
    parallel = joblib.Parallel(jobs, return_as="generator")
    try:
        with _quiet_if_cancelled(), ExitStack() as stack:
            with _signals_deferred(), _ctrl_c_withheld():
                results = stack.enter_context(closing(parallel(joblib.delayed(function)(*call) for call in calls)))
            yield from results
    except TerminatedWorkerError as error:
        raise MsmpcError("a worker was killed, perhaps for lack of memory. Try fewer with --jobs.") from error


@contextmanager
def _quiet_if_cancelled() -> Iterator[None]:
    """A cancelled pool kills its workers, and then has three ways to alarm the user over nothing.

    It warns of the calls that it dropped. Its manager thread raises ``KeyError`` if it had not yet queued one of them.
    And its feeder thread, if the process ends first, leaves a semaphore half released, which is reported as a leak.
    """
    previous = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if failure.exc_type is not KeyError or getattr(failure.thread, "name", "") != "ExecutorManagerThread":
            previous(failure)

    threading.excepthook = hook
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="joblib")
            yield
    except BaseException:
        gc.collect()  # after that KeyError, only the queue's finaliser tells the feeder to end
        for thread in threading.enumerate():
            if thread.name == "QueueFeederThread":
                thread.join(FEEDER_SECONDS)
        raise
    finally:
        threading.excepthook = previous


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """A pool that is interrupted while it starts cannot end its workers."""
    caught: list[int] = []
    # What is ignored, as SIGHUP is under nohup, must stay so: the workers inherit that, but not a handler.
    heeded = [number for number in SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in heeded}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:  # also after an error, which the same signal may have caused by ending a worker
            signal.raise_signal(caught[0])


@contextmanager
def _ctrl_c_withheld() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too, and each would print a traceback. Those started here never get it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # now, since starting a tracker unblocks the signal
    loky_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
