"""A log file that can never hold up the loop that writes it."""

import logging
import os
import stat
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Self

from protocol.errors import InputError

MAX_WAITING_BYTES = 3 * 2**20
FLUSH_SECONDS = 0.05
CLOSE_SECONDS = 0.3
UNHURRIED_CLOSE_SECONDS = 5.0

logger = logging.getLogger("msmpc")


def check_new_log(path: Path) -> None:
    """Refuse a path at which a log would replace something, or cannot be made. A pipe or a device will do."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Give the name of a file for the log.")
    if os.path.lexists(path) and not _is_stream(path):
        raise InputError(f"{path}: this file exists, and a log is never overwritten. Move it, or choose another name.")
    if not os.path.isdir(path.parent):
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another path.")


class LineLog:
    """Appends lines to a new file from a thread of its own. When the disk is slow or full, lines are dropped.

    The thread wakes on a timer, not for each line, and does little but one ``write``: so the loop pays for no system
    call and next to never waits for the interpreter's lock.

    ``close`` waits ``CLOSE_SECONDS`` for the disk, or ``UNHURRIED_CLOSE_SECONDS`` as long as ``hurried()`` is false.
    """

    def __init__(self, path: Path, hurried: Callable[[], bool] = lambda: True) -> None:
        check_new_log(path)
        self._path, self._hurried = path, hurried
        # Opening a pipe waits for its reader, so that is left to the thread.
        self._descriptor = None if _is_stream(path) else _create(path)
        self._created = self._descriptor is not None
        self._lines: deque[bytes] = deque()
        # Each count has one writer, the loop or the thread, so none needs a lock.
        self._offered_lines = self._queued_bytes = self._refused_lines = 0
        self._written_lines = self._taken_bytes = self._failed_lines = 0
        self._warned = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="log", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        """Lines that are lost. After ``close``, that is every line not in the file."""
        if self._closing.is_set():
            return self._offered_lines - self._written_lines
        return self._refused_lines + self._failed_lines

    def write(self, line: bytes) -> None:
        """Hand over one line, with its line feed."""
        self._offered_lines += 1
        if self._queued_bytes - self._taken_bytes > MAX_WAITING_BYTES:
            self._refused_lines += 1
            self._warn("the disk is too slow")
            return
        self._queued_bytes += len(line)
        self._lines.append(line)

    def close(self) -> None:
        """Write what waits, if the disk takes it in time. A file that was never given a line is removed."""
        if self._closing.is_set():
            return
        self._closing.set()
        deadline = monotonic() + UNHURRIED_CLOSE_SECONDS
        self._thread.join(CLOSE_SECONDS)
        while self._thread.is_alive() and not self._hurried() and monotonic() < deadline:
            self._thread.join(FLUSH_SECONDS)
        if self.dropped:
            self._warn("the disk is too slow")
        if self._created and not self._offered_lines:
            with suppress(OSError):
                self._path.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self) -> None:
        while not self._closing.wait(FLUSH_SECONDS):
            self._flush()
        self._flush()
        if self._descriptor is not None:
            with suppress(OSError):
                os.close(self._descriptor)

    def _flush(self) -> None:
        count = len(self._lines)
        if not count:
            return
        data = b"".join([self._lines.popleft() for _ in range(count)])
        done = 0
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._path, os.O_WRONLY)
            while done < len(data):
                done += os.write(self._descriptor, data[done:])
        except OSError as error:
            whole = data.count(b"\n", 0, done)
            self._failed_lines += count - whole
            count = whole
            self._cut_back(done - data.rfind(b"\n", 0, done) - 1)
            self._warn(error.strerror or "it cannot be written")
        self._written_lines += count
        self._taken_bytes += len(data)

    def _cut_back(self, extra: int) -> None:
        """Remove half a line, so that the next one does not continue it once there is room again."""
        if extra and self._descriptor is not None:
            with suppress(OSError):
                os.ftruncate(self._descriptor, os.fstat(self._descriptor).st_size - extra)

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            logger.warning("%s: lines of the log are being dropped (%s). The loop is not affected.", self._path, cause)


def _is_stream(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def _create(path: Path) -> int:
    try:
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND | getattr(os, "O_BINARY", 0), 0o666)
    except OSError as error:
        raise InputError(f"{path}: cannot create the log ({error.strerror}). Choose another path.") from error
