"""A place in a run log, from which its steps are read on as columns, while it grows and rotates."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from controller.arrays import Indices, Vector
from controller.parameters.previews import Preview
from controller.problem.tables import designed_setpoints
from controller.runlog import InForce, RunHeader, RunLog, Step, find_runs
from controller.runlog.reading import LONGEST_LINE, MOST_VALUES
from msmpc.console.trends.clock import PlantClock
from msmpc.console.trends.columns import signal_columns
from msmpc.console.trends.envelope import Key
from protocol.errors import InputError
from protocol.wire.messages import MAX_K

CHUNK_BYTES = 2**19
_BOUNDS = ("min", "max")
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)

# Only these keys of a step are decoded, which takes half the time.
_READ = {
    *("k", "t", "run", "n", "reset", "measured", "applied", "setpoints", "inputs", "parameters", "checkpoint"),
    *("status", "cause", "mode", "shutdown", "health", "lost", "distrusted"),
    *("latency_s", "decode_s", "filter_s", "solve_s", "send_s", "missed"),
}
_FIELDS = [
    (f.name, f.type, msgspec.field(default=f.default, default_factory=f.default_factory))  # type: ignore[call-overload]
    for f in msgspec.structs.fields(Step)
    if f.name in _READ
]
_steps: "msgspec.json.Decoder[Any]" = msgspec.json.Decoder(msgspec.defstruct("Step", _FIELDS, kw_only=True, gc=False))


class _PartLabel(msgspec.Struct):
    """The keys of a header that say which part of which run a file is."""

    controller: str
    part: int = 1


class Batch(NamedTuple):
    """Some steps of a log, which have only the keys that the console uses."""

    steps: list[Step]
    ticks: Indices
    columns: dict[Key, Vector]


class LogCursor:
    """Reads a run log a batch at a time. ``fork`` gives a bookmark, from which the same batches can be read again.

    No file stays open, since on Windows that would keep the controller from rotating it.
    """

    def __init__(self, log: RunLog) -> None:
        self.header: RunHeader = log.header
        self.clock, self.force = PlantClock(), InForce(log.header)  # which follows only the signals' bounds
        self.bytes_read, self._last_lines = 0, b""
        self._path, self._paths = log.path, _by_part(log)
        self._part, self._offset, self._line = log.header.part, 0, 1

    def fork(self) -> "LogCursor":
        twin = copy(self)
        twin.clock, twin.force = copy(self.clock), copy(self.force)
        twin.force.given, twin._last_lines = dict(self.force.given), b""
        return twin

    def batches(self) -> Iterator[Batch]:
        """Yield the steps up to the present end of the log. A damaged line raises InputError."""
        while chunk := self._chunk():
            if steps := self._decoded(chunk):
                self._last_lines = chunk
                ticks = self.clock.advance([step.run for step in steps], [step.k for step in steps])
                yield Batch(steps, ticks, self._bounds(steps) | self._signals(steps))

    def last_step(self) -> Step | None:
        """Return the last whole step that has been read, with all its keys."""
        for line in reversed(self._last_lines.splitlines()):
            with suppress(*_UNREADABLE):
                return msgspec.json.decode(line, type=Step)
        return None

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
            self._part, self._offset, self._line = min(later), 0, 1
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
            raise self._damaged(self._line + 1, f"it is longer than the limit of {LONGEST_LINE / 1e6:g} MB")
        if not whole and _is_json(chunk):  # a last line that lacks only its end
            whole = len(chunk)
        self._offset, self.bytes_read = start + whole, self.bytes_read + whole
        return chunk[:whole]

    def _decoded(self, chunk: bytes) -> list[Step]:
        if len(chunk) <= 2 * CHUNK_BYTES:
            with suppress(*_UNREADABLE):
                steps = _steps.decode_lines(chunk)
                if all(0 <= step.k <= MAX_K for step in steps):
                    self._line += chunk.count(b"\n")
                    return steps
        return [step for line in chunk.removesuffix(b"\n").split(b"\n") if (step := self._checked(line)) is not None]

    def _checked(self, line: bytes) -> Step | None:
        """Return a line's step, or None for a blank line or the header of a part that was appended."""
        self._line += 1
        if line.count(b",") > MOST_VALUES:
            raise self._damaged(self._line, f"it has more than the limit of {MOST_VALUES:,} values")
        try:
            step = _steps.decode(line)
        except _UNREADABLE as error:
            if line.strip() and getattr(_label(line), "controller", None) != self.header.controller:
                raise self._damaged(self._line, str(error)) from None
            return None
        if not 0 <= step.k <= MAX_K:
            raise self._damaged(self._line, f"k cannot be {step.k}")
        return step

    def _damaged(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._paths[self._part]}: line {line}: this is not a step ({cause}). Remove the line.")

    def _signals(self, steps: list[Step]) -> dict[Key, Vector]:
        problem = self.force.problem
        return signal_columns(
            steps, [*problem.outputs, *problem.disturbances], problem.inputs, designed_setpoints(problem)
        )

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
    with suppress(*_UNREADABLE):
        return msgspec.json.decode(
            line[line.find(b"{") :], type=_PartLabel
        )  # an editor may have added a byte-order mark
    return None


def _is_json(line: bytes) -> bool:
    with suppress(*_UNREADABLE):
        return msgspec.json.decode(line, type=msgspec.Raw) is not None
    return False
