"""Turning SIGTERM, SIGINT and SIGHUP into a flag that a loop looks at."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

_NAMES = ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK")  # Windows has the last in place of the third
SIGNALS = frozenset(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


def exit_on_signal() -> None:
    """Have a signal end the process with exit code 0, until the command's ``StopFlag`` takes over.

    Nothing is unwound, since a library that is being imported may swallow the exception. So open no output before.
    """
    for number in SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))


@contextmanager
def unwinding_signals() -> Iterator[None]:
    """Have each signal that would end the process on the spot raise SystemExit, so that ``finally`` blocks run.

    Only the main thread can arrange that; on any other this does nothing.
    """

    def leave(*_: object) -> None:
        sys.exit()

    def replace(old: Any, new: Any) -> None:
        with suppress(ValueError):
            for number in SIGNALS:
                if signal.getsignal(number) == old:
                    signal.signal(number, new)

    replace(signal.SIG_DFL, leave)
    try:
        yield
    finally:
        replace(leave, signal.SIG_DFL)


def leave_signals_to_others() -> None:
    """Block the stop signals in this helper thread, which may have started before the ``StopFlag``."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)


class StopFlag:
    """A context for the main thread, in which a signal sets ``requested`` and does nothing else.

    A handler is not enough, because ECOS swaps in its own for SIGINT while it solves. So the signals are blocked, and
    a thread waits for them. Threads started inside the block inherit that; a handler covers the earlier ones.
    Child processes inherit it too: start them before the block, unless they use a ``StopFlag`` themselves.
    """

    def __init__(self) -> None:
        self.requested = False
        self._handlers: dict[int, Any] = {}
        self._mask: set[Any] = set()
        self._leaving = False
        self._lock = threading.Lock()
        self._watcher = threading.Thread(target=self._watch, name="signals", daemon=True)

    def is_set(self) -> bool:
        """Return ``requested``, for callers that need a function."""
        return self.requested

    def __enter__(self) -> Self:
        self._handlers = {number: signal.signal(number, self._handle) for number in SIGNALS}
        if hasattr(signal, "pthread_sigmask"):
            self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
            self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._watcher.ident is not None:
            with self._lock:  # the watcher cannot end between these two lines
                self._leaving = True
                signal.pthread_kill(self._watcher.ident, signal.SIGTERM)
            self._watcher.join()
            signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.requested:
            gc.freeze()  # the process is about to end, and its last collections would take most of that time

    def _handle(self, *_: object) -> None:
        self.requested = True

    def _watch(self) -> None:
        while True:
            signal.sigwait(SIGNALS)
            with self._lock:
                if self._leaving:
                    return
                self.requested = True
