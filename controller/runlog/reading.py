"""The one reader of run logs. It joins a log's parts, and counts the steps that are missing from them."""

import codecs
import io
import os
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import msgspec

from controller.runlog.lines import FORMAT_VERSION, RunHeader, Step
from protocol.errors import InputError
from protocol.process.logfiles import parts

_LONGEST_HEADER = 2**22
# A checkpoint of the largest design fits in a line, and so do the zeros that a power cut leaves at the end of a file.
LONGEST_LINE = 32_000_000
MOST_VALUES = 500_000  # in a line. Once decoded, a value takes many times its two bytes


class _Signature(msgspec.Struct):
    """The keys that the header has in every format."""

    format_version: int
    type: str = ""
    controller: str = ""


class _Part:
    """One file of a run log. It is read from ``content`` if that is given, and else from the disk."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        self.path, self._content = path, content
        self._pipe: Generator[bytes, None, None] | None = None
        with ExitStack() as opened:
            lines = opened.enter_context(closing(_lines(path, content)))
            self.header = _header(path, next(lines))
            # A pipe can be opened only once. A file is closed, since a log may have more parts than can be open.
            if content is None and not path.is_file():
                self._pipe = lines
                opened.pop_all()

    def steps(self) -> Iterator[tuple[int, Step]]:
        """Yield each step with its line number. A last line that was cut short is left out."""
        decode = msgspec.json.Decoder(Step).decode
        with closing(self._pipe or _lines(self.path, self._content)) as lines:
            if not self._pipe and _header(self.path, next(lines)).part != self.header.part:
                raise InputError(f"{self.path}: the log was rotated while it was read. Try again, or read a copy.")
            self._pipe = None
            for number, line in enumerate(lines, start=2):
                if len(line) > MOST_VALUES:
                    _check_size(self.path, number, line)
                try:
                    yield number, decode(line)
                except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                    # Parts that were concatenated keep their headers.
                    is_header = (found := _signature(line)) and found.controller == self.header.controller
                    if line.endswith(b"\n") and line.strip() and not is_header:
                        cause = f"this is not a step ({error})"
                        raise InputError(f"{self.path}: line {number}: {cause}. Remove the line.") from error


def _lines(path: Path, content: bytes | None) -> Generator[bytes, None, None]:
    """Yield the header's line and then the others, each cut off at its limit."""
    try:
        with path.open("rb") if content is None else io.BytesIO(content) as file:
            yield file.readline(_LONGEST_HEADER).removeprefix(codecs.BOM_UTF8)
            yield from iter(partial(file.readline, LONGEST_LINE + 1), b"")
    except OSError as error:
        raise InputError(f"{path}: cannot read the run log ({error.strerror}). Check the path.") from error


class RunLog:
    """The log of one start of the controller. ``lost`` is known once ``steps()`` has been read to its end."""

    def __init__(self, found: Iterable[_Part]) -> None:
        self._parts = sorted(found, key=lambda part: part.header.part)
        self.path, self.header = self._parts[-1].path, self._parts[0].header
        self.headers = {part.path: part.header for part in self._parts}
        self.earlier = self.header.first  # steps before the first part that is here
        self.lost = 0  # steps that the controller took, but that are missing from these parts
        self.lost_tail = 0  # those of them that came after the last line
        last = self._parts[-1].header
        # False if the controller still runs, was killed, or wrote later parts. Format 1 does not record this.
        self.ended = None if last.format_version == 1 else last.end == "closed"

    def steps(self) -> Iterator[Step]:
        """Yield the steps of all parts in order, reading them as they are needed."""
        return (step for _, step in self.numbered_steps())

    def numbered_steps(self) -> Iterator[tuple[int, Step]]:
        """Yield each step with the number of its line in its part, counted from 1."""
        self.lost, expected = 0, self.earlier
        for part in self._parts:
            for number, step in part.steps():
                self.lost += max(step.n - expected, 0)
                expected = step.n + 1
                checkpoint = step.checkpoint
                if checkpoint and checkpoint.problem is None and checkpoint.design == part.header.design:
                    checkpoint.problem = part.header.problem
                yield number, step
        last = self._parts[-1].header
        self.lost_tail = max(last.first + (last.steps or 0) - expected, 0)
        self.lost += self.lost_tail


def find_runs(paths: Iterable[Path], contents: Mapping[Path, bytes] = {}) -> list[RunLog]:
    """Group run log files into runs, each with its parts in order. ``run.jsonl`` brings its numbered parts along.

    ``contents`` has the UTF-8 text of any files that the caller has already read, such as compressed ones.
    """
    groups: list[dict[int, _Part]] = []
    for part in (_Part(path, contents.get(path)) for path in paths):
        group = next((group for group in groups if _continues(group, part)), None)
        if group is None:
            groups.append(group := {})
        group[part.header.part] = part
    for group in groups:
        last, given = group[max(group)], {os.path.realpath(part.path) for part in group.values()}
        for path in parts(last.path) if last.header.part > 1 else ():
            if os.path.realpath(path) not in given:
                with suppress(InputError):  # its steps then count as lost
                    if _continues(group, part := _Part(path)):
                        group[part.header.part] = part
    return [RunLog(group.values()) for group in groups]


def is_run_log(content: bytes) -> bool:
    """Tell whether a text starts with the header of a run log, in any format."""
    found = _signature(io.BytesIO(content).readline(_LONGEST_HEADER))
    return found is not None and found.type == "header"


def _signature(line: bytes) -> _Signature | None:
    with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        return msgspec.json.decode(line, type=_Signature)
    return None


def _continues(group: dict[int, _Part], part: _Part) -> bool:
    return part.header.part not in group and next(iter(group.values())).header.controller == part.header.controller


def _check_size(path: Path, number: int, line: bytes) -> None:
    if len(line) > LONGEST_LINE:
        content = "holds zero bytes, and is" if line.endswith(b"\0") else "is"
        cause = f"it {content} longer than the limit of {LONGEST_LINE / 1e6:g} MB"
    elif line.count(b",") > MOST_VALUES:
        cause = f"it has more than the limit of {MOST_VALUES:,} values"
    else:
        return
    raise InputError(f"{path}: line {number}: this is not a step ({cause}). Keep only the lines before it.")


def _header(path: Path, line: bytes) -> RunHeader:
    if (found := _signature(line)) is None:
        raise InputError(f"{path}: line 1: this is not a run log. Make one with `msmpc run --log FILE`.")
    if not 1 <= (version := found.format_version) <= FORMAT_VERSION:
        raise InputError(f"{path}: the log has format {version}, and this msmpc reads {FORMAT_VERSION}. Upgrade msmpc.")
    try:
        return msgspec.json.decode(line, type=RunHeader)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{path}: line 1: the header is damaged ({error}). Use the log as `run` wrote it.") from error
