"""Warnings on standard error, from a thread of their own: a terminal or pipe that stalls must not stall a loop."""

import logging
import queue
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.process.stopping import leave_signals_to_others

_MAX_WAITING_LINES = 1000
_DRAIN_SECONDS = 0.2

# Control characters but for the tab and the line feed, and the marks that reverse the direction of text.
_OBEYED = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

logger = logging.getLogger("msmpc")


def harmless(text: str) -> str:
    """Escape each character that a terminal would obey. The escapes are JSON's, so JSON keeps its meaning."""
    return _OBEYED.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


class _QueuedHandler(logging.Handler):
    def __init__(self, last_resort: bool) -> None:
        super().__init__()
        self._last_resort = last_resort
        self._lines: queue.Queue[str | None] = queue.Queue(_MAX_WAITING_LINES)
        self._thread = threading.Thread(target=self._write_lines, name="warnings", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._last_resort and not self._is_only_outlet():
            return
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        with suppress(queue.Full):
            self._lines.put_nowait(f"{prefix}{record.getMessage()}\n")

    def finish(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(_DRAIN_SECONDS)

    def _is_only_outlet(self) -> bool:
        handlers = [*logger.handlers, *(logging.root.handlers if logger.propagate else ())]
        return handlers[:1] == [self] and all(
            isinstance(item, _QueuedHandler) and item._last_resort for item in handlers
        )

    def _write_lines(self) -> None:
        leave_signals_to_others()
        while (line := self._lines.get()) is not None:
            with suppress(OSError, ValueError, AttributeError):
                _write(harmless(line))


def _write(line: str) -> None:
    stream = sys.stderr
    if sys.stderr is not sys.__stderr__:  # something else is in charge of it, such as a live display
        stream.write(line)
        return
    # Bypass the buffer, whose lock a stalled write would still hold when the interpreter shuts down.
    with open(stream.fileno(), "wb", buffering=0, closefd=False) as raw:
        raw.write(line.encode(stream.encoding, "backslashreplace"))


@contextmanager
def warnings_to_stderr(*, last_resort: bool = False) -> Iterator[None]:
    """Send msmpc's log to standard error; with ``last_resort``, only while the program has no logging of its own."""
    handler = _QueuedHandler(last_resort)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.finish()
