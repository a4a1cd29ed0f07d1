"""Asking the system to leave a loop undisturbed. A refusal is a warning, never an error."""

import gc
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

logger = logging.getLogger("msmpc")


def tune_thread(cpu: int | None, priority: int | None) -> None:
    """Pin the calling thread and give it a real-time priority. Call it last, once sockets and logs are open."""
    if cpu is not None:
        _pin(cpu)
    if priority is not None:
        _prioritise(priority)


def allowed_cpus(thread: int = 0) -> set[int]:
    """Return the CPUs on which a thread may run, by default the calling one. It is empty if the system cannot say."""
    return os.sched_getaffinity(thread) if hasattr(os, "sched_getaffinity") else set()


def step_aside(cpus: set[int]) -> None:
    """Move the calling thread to these CPUs, and just below the real-time priority of the main thread, the loop's.

    Any lower, another process could stall the loop while this thread has the interpreter's lock.
    """
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, cpus)
        if priority := os.sched_getparam(os.getpid()).sched_priority:
            os.sched_setscheduler(0, os.SCHED_FIFO if priority > 1 else os.SCHED_OTHER, os.sched_param(priority - 1))


@contextmanager
def no_collection() -> Iterator[None]:
    """Switch off the cycle collector, for a loop that makes no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def fine_timers() -> None:
    """Ask Windows for timers of 1 ms. It otherwise rounds the end of each wait up to 15.6 ms."""
    if os.name == "nt":
        import ctypes

        with suppress(OSError, AttributeError):
            ctypes.CDLL("winmm").timeBeginPeriod(1)


def _pin(cpu: int) -> None:
    try:
        os.sched_setaffinity(0, {cpu})
    except AttributeError:
        logger.warning("--cpu %d was refused: this system cannot pin a thread. Running unpinned.", cpu)
    except (OSError, OverflowError, ValueError):
        allowed = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
        logger.warning("--cpu %d was refused: this process may use CPUs %s. Running unpinned.", cpu, allowed)


def _prioritise(priority: int) -> None:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    except (AttributeError, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) else "this system has no such scheduling"
        logger.warning(
            "--priority %d was refused (%s): it needs CAP_SYS_NICE or an rtprio limit. Running at normal priority.",
            priority,
            cause,
        )
        return
    # ZeroMQ's thread carries the loop's messages and the others can hold the GIL: a loop that
    # outranked them could starve itself.
    with suppress(OSError):
        for thread in set(map(int, os.listdir("/proc/self/task"))) - {threading.get_native_id()}:
            os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority + 1))
