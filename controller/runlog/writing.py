"""Writing a run log so that each part stands alone, a preview is stored once, and lost lines show."""

import zlib
from math import isclose
from pathlib import Path
from time import perf_counter
from typing import Protocol

import msgspec
from msgspec.structs import replace

from controller.decision import Distrust
from controller.parameters.layers import Updates
from controller.parameters.previews import Preview
from controller.problem.tables import Problem
from controller.runlog.lines import Change, Checkpoint, RunHeader, Step, encode_line
from protocol.process.activity import Span, rounded_span
from protocol.process.linelog import LineLog

_HEADER_PADDING = 24  # spaces, for ``steps`` and ``end`` to be filled in
_SAME = 1e-10  # of a preview's size. A plant that works out its preview at each step rounds it differently each time
_AHEAD = 2  # windows of a long preview that are written at one time
CHECKPOINT_STEPS = 20_000  # between two checkpoints, so that explaining a step never takes a longer replay than this


class Checkpointed(Protocol):
    """What a checkpoint stores of a controller."""

    @property
    def shutdown(self) -> bool: ...
    @property
    def distrusted(self) -> dict[str, Distrust]: ...
    def snapshot(self) -> bytes: ...


def design_beside(log: Path, fingerprint: str) -> Path:
    """Return where a design is copied for `replay`. A reload replaces the design file, so both designs are kept."""
    return log.parent / f"design-{''.join(filter(str.isalnum, fingerprint))[:64]}.npz"


class ChangeEncoder:
    """Turns the parameters in force into a step's ``parameters``, leaving out what earlier lines have said.

    Of a preview it writes only as much as the controller can read, and only the entries that are new.
    """

    def __init__(self, lookahead: int) -> None:
        self._window = lookahead + 2
        self._in_force: Updates = {}
        self._logged: Updates = {}
        self._previews: set[str] = set()

    def encode(self, updates: Updates, now: int, reset: bool, everything: bool) -> dict[str, Change]:
        """Return the changes to log at step ``now``. With ``everything``, no earlier line is relied on."""
        if not (updates or self._previews or everything):
            return {}
        self._in_force |= updates
        if everything:
            self._logged = {}
        changes = {}
        for name in sorted(self._in_force if everything else self._previews.union(updates)):
            value, source = self._in_force[name]
            before, logged_source = self._logged.get(name, (None, "design"))
            if isinstance(value, Preview):
                self._previews.add(name)
                logged = before.ahead(now, self._window) if isinstance(before, Preview) and not reset else ()
                wanted = value.ahead(now, self._window)
                keep = _agreeing(logged, wanted)
                if keep == len(logged) == len(wanted) and source == logged_source and isinstance(before, Preview):
                    continue
                if keep == len(logged) and keep:  # it goes on as it was foreseen, and is likely to again
                    wanted = value.ahead(now, _AHEAD * self._window)
                changes[name] = Change(wanted[keep:], source, keep)
                self._logged[name] = Preview(now, logged[:keep] + wanted[keep:], value.holds), source
            else:
                self._previews.discard(name)
                if (value, source) != (before, logged_source):
                    changes[name] = Change(value, source)
                    self._logged[name] = value, source
        return changes


def _agreeing(logged: tuple[float, ...], wanted: tuple[float, ...]) -> int:
    """Return how many entries at the start of two previews are the same."""
    count = min(len(logged), len(wanted))
    if logged[:count] == wanted[:count]:
        return count
    size = _SAME * max(map(abs, wanted))
    return next((i for i in range(count) if not isclose(logged[i], wanted[i], rel_tol=0.0, abs_tol=size)), count)


class RunWriter:
    """Writes a run log. ``write`` each step of a batch, then call ``end_batch`` before the controller goes on."""

    def __init__(self, log: LineLog, header: RunHeader, lookahead: int) -> None:
        self.origin = perf_counter()  # from which the log's times count
        header = replace(header, clock_s=self.origin)
        self._log, self._header, self._in_force = log, header, header
        self._encoder = ChangeEncoder(lookahead)
        self._checkpoint: Checkpoint | None = None  # for the next step
        self._part_due = self._closed = False
        self._longest = self._dropped = self._checkpointed = 0
        self._last: Step | None = None
        self._start_part(header)

    @property
    def capacity(self) -> int:
        """The number of steps that are sure to fit in the present part."""
        return 1 if self._checkpoint or not self._longest else max(self._log.free_bytes // (2 * self._longest), 1)

    def write(self, step: Step, updates: Updates, now: int) -> None:
        """Write a step with its parameter ``updates``, whose previews count from step ``now``."""
        checkpoint, self._checkpoint = self._checkpoint, None
        if checkpoint is not None:
            self._checkpointed = step.n
            if self._part_due:
                self._start_part(replace(self._in_force, part=self._header.part + 1, first=step.n))
            if checkpoint.design != self._header.design:
                checkpoint.problem = self._in_force.problem
        step.checkpoint, self._last = checkpoint, step
        step.parameters = self._encoder.encode(updates, now, step.reset, checkpoint is not None)
        line = encode_line(step) + b"\n"
        if checkpoint is None and len(line) > self._longest:
            self._longest = len(line)
        self._log.write(line)

    def end_batch(self, controller: Checkpointed) -> None:
        """Prepare a checkpoint for the next step if it is the first, begins a part, follows lost lines or is due."""
        log = self._log
        self._part_due = log.new_part_due or (self._last is not None and log.free_bytes < 1.25 * self._longest)
        is_due = self._last is None or self._last.n + 1 - self._checkpointed >= CHECKPOINT_STEPS
        if self._checkpoint is None and (self._part_due or is_due or log.dropped != self._dropped):
            self._dropped = log.dropped
            self._checkpoint = self._checkpoint_of(controller)
        elif self._checkpoint is not None and self._last is None:
            self._checkpoint.latched, self._checkpoint.distrusted = controller.shutdown, controller.distrusted

    def change_design(
        self, controller: Checkpointed, fingerprint: str, problem: Problem, lookahead: int, budget: float
    ) -> None:
        """Prepare the checkpoint with which a reloaded design begins."""
        self._in_force = replace(self._in_force, design=fingerprint, problem=problem, budget_s=budget)
        self._encoder = ChangeEncoder(lookahead)
        self._checkpoint = replace(self._checkpoint_of(controller), reloaded=True)

    def close(self) -> None:
        """Mark the present part as the last. Call it before the ``LineLog`` is closed."""
        self._closed = True

    def _checkpoint_of(self, controller: Checkpointed) -> Checkpoint:
        checkpoint = Checkpoint(
            design=self._in_force.design, latched=controller.shutdown, distrusted=controller.distrusted
        )
        if self._last is not None:
            checkpoint.after, checkpoint.state = self._last.k, zlib.compress(controller.snapshot(), 1)
        return checkpoint

    def _start_part(self, header: RunHeader) -> None:
        self._header = header = replace(header, checksum=header.expected_checksum())
        self._part_due, length = False, len(encode_line(header)) + _HEADER_PADDING

        def amend(steps: int, ended: bool) -> bytes:
            amended = replace(header, steps=steps)
            if ended:
                amended.end = "closed" if self._closed and header is self._header else "rotated"
            return encode_line(amended).ljust(length) + b"\n"

        self._log.start_part(encode_line(header).ljust(length) + b"\n", amend, self._stamp)

    def _stamp(self, line: bytes, write: Span) -> bytes:
        """Add a write to a step's line. The log's thread does this, since the loop's next lines may never get out."""
        span = rounded_span(write.kind, write.start - self.origin, write.end - self.origin, write.seconds)
        return b'%b,"written":%b}\n' % (line[:-2], msgspec.json.encode(span))
