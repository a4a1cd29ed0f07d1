"""A log that can never hold up the loop that writes it."""

import logging
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from time import monotonic
from typing import Any

from protocol.errors import InputError
from protocol.process.activity import Meter, Span
from protocol.process.logfiles import LogFiles, check_new_log, is_stream, parts

MAX_WAITING_BYTES = 3 * 2**20
FLUSH_SECONDS = 0.05
HURRIED_CLOSE_SECONDS = 0.3
UNHURRIED_CLOSE_SECONDS = 5.0
_STAMP_BYTES = 2 * 72  # kept free in a part, for the stamps of the lines that are being written and that wait

Amend = Callable[[int, bool], bytes]
Stamp = Callable[[bytes, Span], bytes]

logger = logging.getLogger("msmpc")


@dataclass(slots=True)
class _Part:
    header: bytes
    amend: Amend | None = None
    stamp: Stamp | None = None
    stamped: int = 0  # bytes that the stamps have added
    offered: int = 0  # lines after the header, whether they were written or not
    earlier: int = 0  # the same for parts before it in the same file


class LineLog(AbstractContextManager["LineLog"]):
    """Appends lines to a new file from a thread of its own. When the disk is slow or full, lines are dropped.

    The thread wakes on a timer, not for each line, and does little but one ``write``: so the loop pays for no system
    call and hardly ever waits for the GIL.

    A log is a series of parts, a file each. A new one is due once the present one holds ``rotate`` bytes, or was
    deleted, truncated or moved; the caller then calls ``start_part``. ``keep`` files are left, the live one included.
    With ``append``, the first part is a file that exists and has its header.

    ``close`` waits briefly for the disk, or up to ``UNHURRIED_CLOSE_SECONDS`` while ``hurried()`` is false.
    """

    def __init__(
        self,
        path: Path,
        hurried: Callable[[], bool] = lambda: True,
        *,
        rotate: int | None = None,
        keep: int | None = None,
        append: bool = False,
    ) -> None:
        if not append:
            check_new_log(path)
        if rotate is not None and is_stream(path):
            raise InputError(f"{path}: a pipe or a device cannot be rotated. Give a file, or leave out --rotate.")
        if rotate is not None and (earlier := parts(path)):
            raise InputError(f"{earlier[0]}: this is part of an earlier log of that name. Move it, or choose another.")
        self._path, self._hurried, self._rotate = path, hurried, rotate or sys.maxsize
        self._files = LogFiles(path, keep, append)
        self._queue: deque[bytes | _Part] = deque()
        self._newest = self._on_disk = _Part(b"")  # as the loop sees it, and as the thread does
        # Each count has one writer, the loop or the thread, so none needs a lock.
        self._offered_lines = self._queued_bytes = self._refused_lines = self._part_bytes = 0
        self._taken_bytes = self._failed_lines = self._amended_losses = 0
        self._begun, self._warned = append, False
        self._write: Span | None = None  # the last one, until a line has been stamped with it
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="log", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        """Lines that the disk did not take. After ``close``, that includes those that were still waiting."""
        if self._closing.is_set():
            return self._offered_lines - self._files.written
        return self._refused_lines + self._failed_lines

    @property
    def vanished(self) -> int:
        """Lines of parts that something else deleted or truncated."""
        return self._files.vanished

    @property
    def new_part_due(self) -> bool:
        """Whether the caller should call ``start_part``. That is also so before the first part."""
        if not self._begun or self._part_bytes >= self._rotate:
            return True
        return self._on_disk is self._newest and self._files.displaced

    @property
    def free_bytes(self) -> int:
        """Bytes that the present part can take without exceeding ``rotate``."""
        part = self._newest
        return self._rotate - self._part_bytes - (0 if part.stamp is None else part.stamped + _STAMP_BYTES)

    def start_part(self, header: bytes, amend: Amend | None = None, stamp: Stamp | None = None) -> None:
        """Begin a new file with ``header``, for the lines from here on. A header is never dropped.

        When the part ends, and whenever lines are lost, the log's thread overwrites the header with ``amend(lines
        offered to the part, whether it has ended)``, which must be as long. That works on a full disk too.
        It replaces the first line of each write with ``stamp(line, the write before)``, timed by ``perf_counter``.
        """
        self._begun, self._newest = True, _Part(header, amend, stamp)
        self._queued_bytes += len(header)
        self._part_bytes = min(len(header), self._rotate - 1)  # so that each part has a line
        self._queue.append(self._newest)

    def write(self, line: bytes) -> None:
        """Queue one line, with its line feed."""
        self._offered_lines += 1
        self._newest.offered += 1
        if self._queued_bytes - self._taken_bytes > MAX_WAITING_BYTES:
            self._refused_lines += 1
            self._warn("the disk is too slow")
            return
        self._queued_bytes += len(line)
        self._part_bytes += len(line)
        self._queue.append(line)

    def close(self) -> None:
        """Write the queued lines, if the disk takes them in time. A file that was never given anything is removed."""
        if self._closing.is_set():
            return
        self._closing.set()
        deadline = monotonic() + UNHURRIED_CLOSE_SECONDS
        self._thread.join(HURRIED_CLOSE_SECONDS)
        while self._thread.is_alive() and not self._hurried() and monotonic() < deadline:
            self._thread.join(FLUSH_SECONDS)
        if self.dropped:
            self._warn("the disk is too slow")
        if not (self._begun or self._offered_lines or self._files.displaced or is_stream(self._path)):
            with suppress(OSError):
                self._path.unlink()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self) -> None:
        with Meter() as meter:
            while not self._closing.wait(FLUSH_SECONDS):
                self._timed_flush(meter)
        self._flush()
        self._amend(ended=True)
        self._files.close()

    def _timed_flush(self, meter: Meter) -> None:
        """Flush, and note for how long that waited for anything but a processor."""
        has_lines = bool(self._queue)
        meter.read()
        self._flush()
        used = meter.read()
        waited = max(used.end - used.start - used.queued - (used.cpu if used.cpu > 0.0 else 0.0), 0.0)
        if (has_lines or waited > FLUSH_SECONDS) and (self._write is None or waited > self._write.seconds):
            self._write = Span("write", used.start, used.end, waited)

    def _flush(self) -> None:
        self._files.inspect()
        waiting: list[Any] = [self._queue.popleft() for _ in range(len(self._queue))]
        for kind, items in groupby(waiting, type):
            if kind is not _Part:
                self._append(list(items))
                continue
            for part in items:
                self._begin(part)
                self._append([])
                self._taken_bytes += len(part.header)
        if (losses := self._refused_lines + self._failed_lines) != self._amended_losses:
            self._amended_losses = losses
            self._amend(ended=False)

    def _begin(self, part: _Part) -> None:
        self._amend(ended=True)
        if not self._files.begin_part(part.header):  # the file goes on, and so does the count in its header
            part.amend, part.earlier = self._on_disk.amend, self._on_disk.earlier + self._on_disk.offered
            self._on_disk = part
            self._amend(ended=False)
        self._on_disk = part

    def _amend(self, ended: bool) -> None:
        part = self._on_disk
        if part.amend is not None:
            self._files.rewrite_header(part.amend(part.earlier + part.offered, ended))

    def _append(self, lines: list[bytes]) -> None:
        before, size, part = self._files.written, sum(map(len, lines)), self._on_disk
        if lines and part.stamp is not None and self._write is not None:
            stamped = part.stamp(lines[0], self._write)
            part.stamped += len(stamped) - len(lines[0])
            lines[0], self._write = stamped, None
        try:
            self._files.append(lines)
        except OSError as error:
            self._warn(error.strerror or "it cannot be written")
            self._failed_lines += len(lines) - (self._files.written - before)
        self._taken_bytes += size

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            logger.warning("%s: lines of the log are being dropped (%s). The loop is not affected.", self._path, cause)
