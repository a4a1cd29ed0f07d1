"""Reading a run log's lines in chunks, while it grows and rotates."""

from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

import msgspec

from controller.runlog import RunLog, find_runs
from controller.runlog.reading import LONGEST_LINE
from protocol.errors import InputError

CHUNK_BYTES = 2**19
UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)

Decoded = TypeVar("Decoded")


class Rotated(InputError):
    """A part of a log was renamed or deleted between two readings of it."""


class Place(NamedTuple):
    """The start of a line in a run log."""

    part: int
    offset: int  # 0 stands for the line after the header
    passed: int  # the bytes of all steps before it


class Chunk(NamedTuple):
    """Whole lines of one part of a run log."""

    path: Path
    controller: str
    lines: bytes
    end: Place


class PartLabel(msgspec.Struct):
    """The keys of a header that say which part of which run a file is."""

    controller: str
    part: int = 1


class LogChunks:
    """The files of one run log. None stays open, since on Windows that would keep the controller from rotating it."""

    def __init__(self, log: RunLog) -> None:
        self._controller, self._path, self._paths = log.header.controller, log.path, _by_part(log)

    def after(self, place: Place) -> Iterator[Chunk]:
        """Yield the lines from a place up to the present end of the log. Parts that are gone are passed over."""
        while True:
            if (chunk := self._read(place)) is None:  # the part has been renamed or deleted
                self._find_parts()
                if (chunk := self._read(place)) is None and place.part in self._paths:
                    return  # it is being rotated just now
            if chunk is not None and chunk.lines:
                yield chunk
                place = chunk.end
            elif later := [part for part in self._paths if part > place.part]:
                place = Place(min(later), 0, place.passed)
            else:
                return

    def spans(self, place: Place) -> Iterator[tuple[Place, Place]]:
        """Yield where each further chunk starts and ends. Another process reads those sooner than it takes lines."""
        return pairwise(chain([place], (chunk.end for chunk in self.after(place))))

    def between(self, start: Place, end: Place) -> Chunk:
        """Read one of the ``spans`` again."""
        chunk, size = next(self.after(start), None), end.passed - start.passed
        if chunk is None or chunk.end.part != end.part or len(chunk.lines) < size:
            raise Rotated(f"{self._path}: the log was rotated while it was read. Try again, or read a copy.")
        return chunk._replace(lines=chunk.lines[:size], end=end)

    def _find_parts(self) -> None:
        with suppress(InputError):
            if (log := find_runs([self._path])[0]).header.controller == self._controller:
                self._paths = _by_part(log)

    def _read(self, place: Place) -> Chunk | None:
        with suppress(KeyError, OSError), (path := self._paths[place.part]).open("rb") as file:
            if label(file.readline(LONGEST_LINE)) == PartLabel(self._controller, place.part):
                start = file.seek(place.offset or file.tell())
                lines = _whole_lines(path, file)
                end = Place(place.part, start + len(lines), place.passed + len(lines))
                return Chunk(path, self._controller, lines, end)
        return None


def damaged(path: Path, offset: int, cause: str) -> InputError:
    """Return the error for the line that begins at this byte of a file."""
    line = 1
    with suppress(OSError), path.open("rb") as file:
        while block := file.read(min(offset - file.tell(), CHUNK_BYTES)):
            line += block.count(b"\n")
    return InputError(f"{path}: line {line}: this is not a step ({cause}). Remove the line.")


def label(line: bytes) -> PartLabel | None:
    """Return what a header says of its part, or None if the line is no header."""
    return _decoded(line.removeprefix(BOM_UTF8), PartLabel)


def _whole_lines(path: Path, file: BinaryIO) -> bytes:
    start, text = file.tell(), file.read(CHUNK_BYTES) + file.readline(LONGEST_LINE)
    if whole := text.rfind(b"\n") + 1:
        return text[:whole]
    if len(text) > LONGEST_LINE:
        raise damaged(path, start, f"it is longer than the limit of {LONGEST_LINE / 1e6:g} MB")
    return text if _decoded(text, msgspec.Raw) else b""  # a last line may lack only its end


def _decoded(line: bytes, kind: type[Decoded]) -> Decoded | None:
    with suppress(*UNREADABLE):
        return msgspec.json.decode(line, type=kind)
    return None


def _by_part(log: RunLog) -> dict[int, Path]:
    return {header.part: path for path, header in log.headers.items()}
