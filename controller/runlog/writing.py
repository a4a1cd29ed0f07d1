"""Writing a run log so that each part stands alone, a preview is stored once, and lost lines show."""

import zlib
from math import isclose

from msgspec.structs import replace

from controller.core.stepper import Stepper
from controller.parameters.layers import Applied
from controller.parameters.previews import Preview
from controller.runlog.lines import Change, Checkpoint, RunHeader, Step, encode_line
from protocol.process.linelog import LineLog

_HEADER_ROOM = 24  # spaces, for ``steps`` and ``end`` to be filled in
_SAME = 1e-10  # of a preview's size. A plant that works out its preview at each step rounds it differently each time
_AHEAD = 2  # windows of a long preview that are written at one time


class ChangeEncoder:
    """Of a preview it writes what the controller can read of it, unless the lines before have said that already."""

    def __init__(self, lookahead: int) -> None:
        self._window = lookahead + 2
        self._in_force: Applied = {}
        self._logged: Applied = {}
        self._previews: set[str] = set()

    def encode(self, applied: Applied, now: int, reset: bool, everything: bool) -> dict[str, Change]:
        if not (applied or self._previews or everything):
            return {}
        self._in_force |= applied
        if everything:
            self._logged = {}
        changes = {}
        for name in sorted(self._in_force if everything else self._previews.union(applied)):
            value, source = self._in_force[name]
            before, logged_source = self._logged.get(name, (None, "design"))
            if isinstance(value, Preview):
                self._previews.add(name)
                known = before.ahead(now, self._window) if isinstance(before, Preview) and not reset else ()
                wanted = value.ahead(now, self._window)
                keep = _agreeing(known, wanted)
                if keep == len(known) == len(wanted) and source == logged_source and isinstance(before, Preview):
                    continue
                if keep == len(known) and keep:  # it goes on as it was foreseen, and is likely to again
                    wanted = value.ahead(now, _AHEAD * self._window)
                changes[name] = Change(wanted[keep:], source, keep)
                self._logged[name] = Preview(now, known[:keep] + wanted[keep:], value.holds), source
            else:
                self._previews.discard(name)
                if (value, source) != (before, logged_source):
                    changes[name] = Change(value, source)
                    self._logged[name] = value, source
        return changes


def _agreeing(known: tuple[float, ...], wanted: tuple[float, ...]) -> int:
    """How many entries at the start are the same."""
    count = min(len(known), len(wanted))
    if known[:count] == wanted[:count]:
        return count
    size = _SAME * max(map(abs, wanted))
    return next((i for i in range(count) if not isclose(known[i], wanted[i], rel_tol=0.0, abs_tol=size)), count)


class RunWriter:
    """``write`` a batch of steps, then call ``settle`` while the controller stands after the last of them."""

    def __init__(self, log: LineLog, header: RunHeader, lookahead: int) -> None:
        self._log, self._header, self._in_force = log, header, header
        self._encoder = ChangeEncoder(lookahead)
        self._checkpoint: Checkpoint | None = None  # for the next step
        self._part_due = self._closed = False
        self._longest = self._dropped = 0
        self._last: Step | None = None
        self._start_part(header)

    @property
    def capacity(self) -> int:
        """Steps that fit in the present part."""
        return 1 if self._checkpoint or not self._longest else max(self._log.room // (2 * self._longest), 1)

    def write(self, step: Step, applied: Applied, now: int) -> None:
        checkpoint, self._checkpoint = self._checkpoint, None
        if checkpoint is not None:
            if self._part_due:
                self._start_part(replace(self._in_force, part=self._header.part + 1, first=step.n))
            if checkpoint.design != self._header.design:
                checkpoint.problem = self._in_force.problem
        step.checkpoint, self._last = checkpoint, step
        step.parameters = self._encoder.encode(applied, now, step.reset, checkpoint is not None)
        line = encode_line(step) + b"\n"
        if checkpoint is None and len(line) > self._longest:
            self._longest = len(line)
        self._log.write(line)

    def settle(self, stepper: Stepper) -> None:
        """Let the next step stand alone if it is the first, begins a part or follows lost lines."""
        log = self._log
        self._part_due = log.new_part_due or (self._last is not None and log.room < 1.25 * self._longest)
        if self._checkpoint is None and (self._part_due or self._last is None or log.dropped != self._dropped):
            self._dropped = log.dropped
            self._checkpoint = self._checkpoint_of(stepper)
        elif self._checkpoint is not None and self._last is None:
            self._checkpoint.latched, self._checkpoint.distrusted = stepper.shutdown, stepper.sensors.distrusted

    def change_design(self, stepper: Stepper, fingerprint: str, budget: float) -> None:
        self._in_force = replace(self._in_force, design=fingerprint, problem=stepper.design.problem, budget_s=budget)
        self._encoder = ChangeEncoder(stepper.design.lookahead)
        self._checkpoint = replace(self._checkpoint_of(stepper), reloaded=True)

    def close(self) -> None:
        """Before the ``LineLog`` is closed: no further part will follow."""
        self._closed = True

    def _checkpoint_of(self, stepper: Stepper) -> Checkpoint:
        checkpoint = Checkpoint(
            design=self._in_force.design, latched=stepper.shutdown, distrusted=stepper.sensors.distrusted
        )
        if self._last is not None:
            checkpoint.after, checkpoint.state = self._last.k, zlib.compress(stepper.snapshot(), 1)
        return checkpoint

    def _start_part(self, header: RunHeader) -> None:
        self._header = header = replace(header, checksum=header.expected_checksum())
        self._part_due, length = False, len(encode_line(header)) + _HEADER_ROOM

        def amend(steps: int, ended: bool) -> bytes:
            amended = replace(header, steps=steps)
            if ended:
                amended.end = "closed" if self._closed and header is self._header else "rotated"
            return encode_line(amended).ljust(length) + b"\n"

        self._log.start_part(encode_line(header).ljust(length) + b"\n", amend)
