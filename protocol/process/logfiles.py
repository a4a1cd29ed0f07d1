"""The files of one log: the live part under the log's name, and finished parts under numbers. These calls block."""

import logging
import os
import re
import stat
from collections import deque
from contextlib import suppress
from pathlib import Path

from protocol.errors import InputError

_WRITE = os.O_WRONLY | getattr(os, "O_BINARY", 0)

logger = logging.getLogger("msmpc")


def check_new_log(path: Path) -> None:
    """Refuse a path at which a log would replace something, or cannot be made. A pipe or a device is allowed."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Give the name of a file for the log.")
    if os.path.lexists(path) and not is_stream(path):
        raise InputError(f"{path}: this file exists, and a log is never overwritten. Move it, or choose another name.")
    if not os.path.isdir(path.parent):
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another path.")


def parts(path: Path) -> list[Path]:
    """Return a log's existing files, oldest first: run.000001.jsonl, run.000002.jsonl, run.jsonl."""
    return [part for _, part in _finished(path)] + ([path] if path.exists() else [])


def is_stream(path: Path) -> bool:
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


class LogFiles:
    """Writes and rotates a log's files, so that each holds only whole lines, after its header.

    Attributes:
        written: Lines that reached a file, without headers.
        vanished: Lines of a part that was then deleted or truncated.
        displaced: The live part is no longer whole and under the log's name, so a new one should begin.
    """

    def __init__(self, path: Path, keep: int | None, append: bool = False) -> None:
        self.written = self.vanished = 0
        self.displaced = False
        self._path, self._keep, self._stream = path, keep, is_stream(path)
        self._descriptor: int | None = None
        self._header = b""  # that is still to be written
        self._size = self._header_size = self._lines = self._number = 0
        self._destroyed = False
        self._own_parts: deque[Path] = deque()
        self._warned: set[str] = set()
        if not self._stream:  # opening a pipe waits for its reader, so that is left to ``append``
            try:
                self._descriptor = os.open(
                    path, _WRITE | os.O_APPEND | (0 if append else os.O_CREAT | os.O_EXCL), 0o666
                )
                self._size = os.fstat(self._descriptor).st_size
            except OSError as error:
                raise InputError(f"{path}: cannot create the log ({error.strerror}). Choose another path.") from error

    def inspect(self) -> None:
        """Notice that the live part was deleted, truncated, moved or replaced."""
        if self._stream or self._descriptor is None or self.displaced:
            return
        with suppress(OSError):
            own = os.fstat(self._descriptor)
            self._destroyed = own.st_size < self._size or own.st_nlink == 0
            if not self._destroyed and os.path.exists(self._path) and os.path.samestat(own, os.stat(self._path)):
                return
            what = "moved"
            if self._destroyed:
                self.vanished += self._lines
                what = f"{'truncated' if own.st_nlink else 'deleted'}, with {self._lines:,} lines in it"
            logger.warning("%s: the log was %s. It goes on in a new file of that name.", self._path, what)
            self.displaced = True

    def begin_part(self, header: bytes) -> bool:
        """Begin a new part. Return False if the live one cannot be renamed, as on Windows while it is being read."""
        whole, self._destroyed = not self.displaced, False
        if not self._stream and (self._size or self.displaced):
            self.close()
            try:
                self._rotate(whole)
            except OSError as error:
                self._warn_once(f"cannot be renamed ({error.strerror}), so this part grows on")
                if whole:
                    return False
        self._header, self._header_size, self.displaced = header, len(header), False
        return True

    def rewrite_header(self, header: bytes) -> None:
        """Overwrite the live part's header in place, if the new one is as long and the part is intact."""
        if self._stream or self.displaced or len(header) != self._header_size:
            return
        if self._header:
            self._header = header
            return
        with suppress(OSError), open(self._path, "r+b", buffering=0) as file:
            found = os.fstat(file.fileno())
            if os.path.samestat(found, os.fstat(self._opened())) and found.st_size == self._size:
                file.write(header)

    def append(self, lines: list[bytes]) -> None:
        """Append lines. On an OSError, as many as fitted have been written."""
        if self._destroyed:  # they belong to the part that is gone
            self.written += len(lines)
            self.vanished += len(lines)
            return
        if self._header:
            self._write([self._header], counted=False)
            self._header = b""
        if lines:
            self._write(lines, counted=True)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):
                os.close(descriptor)

    def _write(self, lines: list[bytes], counted: bool) -> None:
        descriptor, data, done = self._opened(), memoryview(b"".join(lines)), 0
        try:
            while done < len(data):
                done += os.write(descriptor, data[done:])
        finally:
            count, whole = len(lines), len(data)
            while whole > done:
                count -= 1
                whole -= len(lines[count])
            if done > whole:  # or else the next line would continue half a one, once the disk has space again
                with suppress(OSError):
                    os.ftruncate(descriptor, os.fstat(descriptor).st_size - (done - whole))
            self._size += whole
            if counted:
                self._lines += count
                self.written += count

    def _opened(self) -> int:
        if self._descriptor is None:
            if self._stream:
                self._descriptor = os.open(self._path, _WRITE)
            else:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._descriptor = os.open(self._path, _WRITE | os.O_CREAT | os.O_APPEND, 0o666)
        return self._descriptor

    def _rotate(self, whole: bool) -> None:
        """Give the next number to whatever has the log's name, and delete old parts, but only this log's own."""
        if self._path.exists() and self._path.stat().st_size:
            self._number = 1 + (self._number or max([0, *(number for number, _ in _finished(self._path))]))
            while os.path.lexists(part := self._path.with_stem(f"{self._path.stem}.{self._number:06}")):
                self._number += 1
            self._path.rename(part)
            if whole:
                self._own_parts.append(part)
        self._size = self._lines = 0
        while self._keep is not None and len(self._own_parts) >= self._keep:
            try:
                self._own_parts.popleft().unlink(missing_ok=True)
            except OSError as error:
                self._warn_once(f"has an old part that cannot be deleted ({error.strerror})")

    def _warn_once(self, trouble: str) -> None:
        if trouble not in self._warned:
            self._warned.add(trouble)
            logger.warning("%s: the log %s.", self._path, trouble)


def _finished(path: Path) -> list[tuple[int, Path]]:
    pattern = re.compile(rf"{re.escape(path.stem)}\.([0-9]{{6,}}){re.escape(path.suffix)}")
    try:
        names = os.listdir(path.parent)
    except OSError:
        return []
    return sorted((int(match[1]), path.with_name(name)) for name in names if (match := pattern.fullmatch(name)))
