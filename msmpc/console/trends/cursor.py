"""A place in a run log, from which its steps are read on as columns, while it grows and rotates."""

from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from controller.arrays import Indices, Vector
from controller.parameters.previews import Preview
from controller.problem.tables import designed_setpoints
from controller.runlog import InForce, RunHeader, RunLog, Step, find_runs
from controller.runlog.reading import LONGEST_LINE, MOST_VALUES
from msmpc.console.trends.clock import PlantClock
from msmpc.console.trends.columns import Layout, brief_decoder, signal_columns
from msmpc.console.trends.envelope import Key
from protocol.errors import InputError

CHUNK_BYTES = 2**19
_BOUNDS = ("min", "max")
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)

Decoded = TypeVar("Decoded")


class _PartLabel(msgspec.Struct):
    """The keys of a header that say which part of which run a file is."""

    controller: str
    part: int = 1


class Batch(NamedTuple):
    """Some lines of a log, with their steps in brief."""

    lines: bytes
    steps: list[Step]
    ticks: Indices
    columns: dict[Key, Vector]

    def whole_steps(self) -> list[Step]:
        """Return the steps with all their keys. A line that has only those of a brief step is left out."""
        return [step for line in self.lines.split(b"\n") if (step := _decoded(line, Step)) is not None]


class LogCursor:
    """Reads a run log a batch at a time. ``fork`` gives a bookmark, from which the same batches can be read again.

    No file stays open, since on Windows that would keep the controller from rotating it.
    """

    def __init__(self, log: RunLog) -> None:
        self.header: RunHeader = log.header
        self.clock, self.force = PlantClock(), InForce(log.header)  # which follows only the signals' bounds
        self.bytes_read = 0
        self._path, self._paths = log.path, _by_part(log)
        self._part, self._offset = log.header.part, 0

    def fork(self) -> "LogCursor":
        twin = copy(self)
        twin.clock, twin.force = copy(self.clock), copy(self.force)
        twin.force.given = dict(self.force.given)
        return twin

    def batches(self) -> Iterator[Batch]:
        """Yield the steps up to the present end of the log. A damaged line raises InputError."""
        while chunk := self._chunk():
            layout = self._layout()
            if steps := self._steps(chunk, brief_decoder(layout)):
                ticks = self.clock.advance([step.run for step in steps], [step.k for step in steps])
                columns = self._bounds(steps) | signal_columns(steps, layout)
                if (reloaded := self._layout()) != layout:
                    columns |= signal_columns(self._steps(chunk, brief_decoder(reloaded)), reloaded)
                yield Batch(chunk, steps, ticks, columns)

    def _chunk(self) -> bytes:
        """Return the next whole lines, or nothing at the end of the last part."""
        chunk = self._read()
        if chunk is None:  # the part has been renamed or deleted
            with suppress(InputError):
                if (log := find_runs([self._path])[0]).header.controller == self.header.controller:
                    self._paths = _by_part(log)
            chunk = self._read()
            if chunk is None and self._part in self._paths:
                return b""  # it is being rotated just now
        while chunk == b"" or self._part not in self._paths:
            if not (later := [part for part in self._paths if part > self._part]):
                break
            self._part, self._offset = min(later), 0
            chunk = self._read()
        return chunk or b""

    def _read(self) -> bytes | None:
        with suppress(KeyError, OSError), self._paths[self._part].open("rb") as file:
            if _label(file.readline(LONGEST_LINE)) == _PartLabel(self.header.controller, self._part):
                return self._whole_lines(file)
        return None

    def _whole_lines(self, file: BinaryIO) -> bytes:
        start = self._offset = file.seek(self._offset or file.tell())
        chunk = file.read(CHUNK_BYTES) + file.readline(LONGEST_LINE)
        whole = chunk.rfind(b"\n") + 1
        if not whole and len(chunk) > LONGEST_LINE:
            raise self._damaged(start, f"it is longer than the limit of {LONGEST_LINE / 1e6:g} MB")
        if not whole and _decoded(chunk, msgspec.Raw):  # a last line that lacks only its end
            whole = len(chunk)
        self._offset, self.bytes_read = start + whole, self.bytes_read + whole
        return chunk[:whole]

    def _steps(self, chunk: bytes, decoder: "msgspec.json.Decoder[Step]") -> list[Step]:
        """Decode a chunk at once, or if that fails or is unsafe, line by line."""
        if len(chunk) <= 2 * CHUNK_BYTES:
            with suppress(*_UNREADABLE):
                return decoder.decode_lines(chunk)
        steps, offset = [], self._offset - len(chunk)
        for line in chunk.split(b"\n"):
            if line.count(b",") > MOST_VALUES:
                raise self._damaged(offset, f"it has more than the limit of {MOST_VALUES:,} values")
            try:
                steps.append(decoder.decode(line))
            except _UNREADABLE as error:  # parts that were concatenated keep their headers
                if line.strip() and getattr(_label(line), "controller", None) != self.header.controller:
                    raise self._damaged(offset, str(error)) from None
            offset += len(line) + 1
        return steps

    def _damaged(self, offset: int, cause: str) -> InputError:
        """Return the error for the line that begins at this byte of the present part."""
        path, line = self._paths[self._part], 1
        with suppress(OSError), path.open("rb") as file:
            while block := file.read(min(offset - file.tell(), CHUNK_BYTES)):
                line += block.count(b"\n")
        return InputError(f"{path}: line {line}: this is not a step ({cause}). Remove the line.")

    def _layout(self) -> Layout:
        problem = self.force.problem
        return Layout((*problem.outputs, *problem.disturbances), (*problem.inputs,), (*designed_setpoints(problem),))

    def _bounds(self, steps: list[Step]) -> dict[Key, Vector]:
        """Return the columns of the bounds in force. Other parameters are passed over, since they may never rest."""
        force, endings = self.force, tuple(f".{key}" for key in _BOUNDS)
        starts, rows, previewed = [0], [self.bounds_now()], self._previewed()
        for place, step in enumerate(steps):
            if not (previewed or step.parameters or step.reset or step.checkpoint):
                continue
            changes = {name: change for name, change in step.parameters.items() if name.endswith(endings)}
            if previewed or changes or step.reset or step.checkpoint:
                try:
                    force.follow(replace(step, parameters=changes, setpoints={}))
                except InputError as error:
                    raise InputError(f"{self._paths[self._part]}: {error}") from None
                previewed = self._previewed()
                starts.append(place)
                rows.append(self.bounds_now())
        lengths, keys = np.diff([*starts, len(steps)]), dict.fromkeys(key for row in rows for key in row)
        return {key: np.repeat(np.array([row.get(key) for row in rows], float), lengths) for key in keys}

    def bounds_now(self) -> dict[Key, float]:
        """Return each signal's `min` and `max` at the last step."""
        values, parameters = self.force.values, self.force.names.by_key.values()
        return {(p.key, p.signal): values[p.name] for p in parameters if p.key in _BOUNDS and p.name in values}

    def _previewed(self) -> bool:
        return any(isinstance(value, Preview) for value in self.force.given.values())


def _by_part(log: RunLog) -> dict[int, Path]:
    return {header.part: path for path, header in log.headers.items()}


def _label(line: bytes) -> _PartLabel | None:
    return _decoded(line.removeprefix(BOM_UTF8), _PartLabel)


def _decoded(line: bytes, kind: type[Decoded]) -> Decoded | None:
    with suppress(*_UNREADABLE):
        return msgspec.json.decode(line, type=kind)
    return None
