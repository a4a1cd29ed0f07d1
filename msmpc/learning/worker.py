"""A process for work that must never disturb a control loop, such as a redesign.

A job is a call of a module's function. Its arguments and its result travel as msgpack, and are rebuilt from the
function's type annotations: numbers, text, arrays, structs, dataclasses, and containers of those.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar, get_type_hints

from msmpc.learning.calls import Call, Message, pack, read_frames, unpack, write_frame
from protocol.errors import InputError, MsmpcError
from protocol.process.realtime import allowed_cpus, step_aside
from protocol.process.stopping import leave_signals_to_others

STALL_SECONDS = 30.0  # without any computing, after which a job counts as hung
MOST_CPU_SECONDS = 900.0  # for one job. It is CPU time, so that a busy machine does not change the outcome
IDLE_SECONDS = 60.0  # after which a process with no job ends, and gives its memory back
NICENESS = 10

# The process leaves the loop's CPU and its real-time policy before it imports anything large or starts a thread.
_START = """
import os, sys
for step in (
    lambda: os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0)),
    lambda: os.sched_setaffinity(0, set(map(int, sys.argv[2:]))),
    lambda: os.nice(int(sys.argv[1])),
):
    try:
        step()
    except (AttributeError, OSError):
        pass
from msmpc.learning.calls import serve
serve()
"""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

Result = TypeVar("Result")
_Job = tuple["Future[Any]", Callable[..., Any], tuple[Any, ...], bool]


class WorkerError(MsmpcError):
    """A job was lost: its process crashed, hung or could not start, or its function failed unexpectedly."""


class Jobs(Protocol):
    """Whatever does jobs: a ``WorkerProcess``, or ``InProcess``."""

    def submit(self, function: Callable[..., Result], *arguments: Any, awaited: bool = False) -> Future[Result]: ...


class InProcess:
    """Does each job at once in the caller's thread, for simulations."""

    def submit(self, function: Callable[..., Result], *arguments: Any, awaited: bool = False) -> Future[Result]:
        """Call the function, and return a future that is already done."""
        future: Future[Result] = Future()
        try:
            future.set_result(function(*arguments))
        except MsmpcError as error:
            future.set_exception(error)
        except Exception as error:
            future.set_exception(WorkerError(f"it failed with {error!r:.300}"))
        return future


class WorkerProcess:
    """Does jobs in turn in another interpreter, at low priority and away from the loop's CPU.

    The process starts with the first job and ends when it has long been idle, or with its parent. After a crash or a
    hang the next job gets a new one. A thread does all the starting and waiting, so no method but ``close`` blocks.
    Make the worker before the loop's thread is pinned: it then knows the other CPUs.

    Example:
        >>> with WorkerProcess() as worker:
        ...     job = worker.submit(fit, problem, log, "next.npz")
        ...     while not job.done():
        ...         step()
        ...     summary = job.result()
    """

    def __init__(self, stall_seconds: float = STALL_SECONDS, most_cpu_seconds: float = MOST_CPU_SECONDS) -> None:
        self._stall_seconds, self._most_cpu_seconds = stall_seconds, most_cpu_seconds
        self._cpus = allowed_cpus()
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._process: _Process | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._work, name="worker", daemon=True)

    def __enter__(self) -> "WorkerProcess":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(self, function: Callable[..., Result], *arguments: Any, awaited: bool = False) -> Future[Result]:
        """Queue a call, and return its future, which may be polled or waited for.

        The arguments must not change meanwhile. The future raises the function's own ``InputError``, or else a
        ``WorkerError``. ``awaited`` says that the loop stands still until the job is done, as in lockstep, so that
        there is no reason to lower its priority.
        """
        future: Future[Result] = Future()
        self._jobs.put((future, function, arguments, awaited))
        if self._thread.ident is None:
            self._thread.start()
        return future

    def close(self) -> None:
        """End the process at once. Jobs that are not done fail."""
        self._closed = True
        self._jobs.put(None)
        if (process := self._process) is not None:
            process.kill()
        if self._thread.is_alive():
            self._thread.join(1.0)

    def _work(self) -> None:
        leave_signals_to_others()
        step_aside(_spare_cpus(self._cpus))
        while self._do_next():
            pass
        self._end_process()

    def _do_next(self) -> bool:
        """Do one job, or return False at the end. As a call of its own, it keeps no job in memory while waiting."""
        try:
            job = self._jobs.get(timeout=None if self._process is None else IDLE_SECONDS)
        except Empty:
            self._end_process()
            return True
        if job is None:
            return False
        future, function, arguments, awaited = job
        try:
            answer = self._answer(Call(function.__module__, function.__name__, list(map(pack, arguments))), awaited)
            if answer.error is None:
                future.set_result(unpack(answer.result, get_type_hints(function)["return"]))
            else:
                future.set_exception((InputError if answer.bad_input else WorkerError)(answer.error))
        except Exception as error:
            self._end_process()
            cause = str(error) if isinstance(error, WorkerError) else f"the worker failed with {error!r:.300}"
            future.set_exception(WorkerError(cause))  # a new one, since a traceback would keep the job in a cycle
        return True

    def _answer(self, call: Call, awaited: bool) -> Message:
        niceness = 0 if awaited else NICENESS
        if self._process is not None and (self._process.has_ended() or self._process.niceness != niceness):
            self._end_process()
        if self._process is None and not self._closed:
            self._process = _Process(niceness, _spare_cpus(self._cpus))
        if self._process is None or self._closed:
            raise WorkerError("the worker was closed")
        self._process.send(call)
        while True:
            try:
                message = self._process.messages.get(timeout=self._stall_seconds)
            except Empty:
                raise WorkerError(f"the worker hung for {self._stall_seconds:g} s, and was ended") from None
            if message is None:
                raise WorkerError(f"the worker ended unexpectedly, with code {self._process.kill()}")
            if message.done:
                return message
            if message.cpu_seconds > self._most_cpu_seconds:
                raise WorkerError(f"the worker computed for over {self._most_cpu_seconds:g} s, and was ended")

    def _end_process(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.close()


class _Process:
    """One interpreter, and the messages from it. None follows the last."""

    def __init__(self, niceness: int, cpus: set[int]) -> None:
        self.niceness = niceness
        self.messages: SimpleQueue[Message | None] = SimpleQueue()
        # A group of its own keeps the terminal's Ctrl-C away.
        apart: Any = {"creationflags": 0x200} if os.name == "nt" else {"process_group": 0}
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(niceness), *map(str, cpus)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            **apart,
        )
        threading.Thread(target=self._listen, name="worker's messages", daemon=True).start()

    def send(self, call: Call) -> None:
        """Send a call from a thread of its own, since a process that hangs would never take all of it."""
        threading.Thread(target=self._write, args=(pack(call),), name="worker's call", daemon=True).start()

    def has_ended(self) -> bool:
        return self._child.poll() is not None

    def kill(self) -> int:
        """End the process, and return its exit code."""
        self._child.kill()
        return self._child.wait()

    def close(self) -> None:
        assert self._child.stdin is not None
        with suppress(OSError):
            self._child.stdin.close()

    def _write(self, data: bytes) -> None:
        assert self._child.stdin is not None
        with suppress(OSError, ValueError):  # the listener notices that the process is gone
            write_frame(self._child.stdin, data)

    def _listen(self) -> None:
        assert self._child.stdout is not None
        with self._child.stdout as pipe, suppress(OSError, ValueError):
            for frame in read_frames(pipe):
                self.messages.put(unpack(frame, Message))
        self.messages.put(None)


def _spare_cpus(allowed: set[int]) -> set[int]:
    """Return the allowed CPUs without those to which the main thread is pinned, if that leaves any."""
    return allowed - allowed_cpus(os.getpid()) or allowed
