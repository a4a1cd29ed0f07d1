"""Warnings on standard error, from a thread of their own: a terminal or pipe that stalls must not stall a loop."""

import logging
import queue
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.process.stopping import SIGNALS

MAX_WAITING = 1000
CLOSE_SECONDS = 0.2


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING)

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        with suppress(queue.Full):
            self.lines.put_nowait(f"{prefix}{record.getMessage()}\n")

    def write_lines(self) -> None:
        if hasattr(signal, "pthread_sigmask"):  # signals are for the thread that waits for them
            signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        while (line := self.lines.get()) is not None:
            with suppress(OSError, ValueError, AttributeError):
                _write(line)


def _write(line: str) -> None:
    stream = sys.stderr
    if sys.stderr is not sys.__stderr__:  # a live display is in charge of it
        stream.write(line)
        return
    # Past the buffer, whose lock a stalled write would still hold when the interpreter shuts down.
    with open(stream.fileno(), "wb", buffering=0, closefd=False) as raw:
        raw.write(line.encode(stream.encoding, "backslashreplace"))


@contextmanager
def log_to_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("msmpc"), _Handler()
    thread = threading.Thread(target=handler.write_lines, name="warnings", daemon=True)
    thread.start()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with suppress(queue.Full):
            handler.lines.put_nowait(None)
        thread.join(CLOSE_SECONDS)
