"""The daemon's recent steps, kept in the run log's form so that a client can replay them on a twin."""

import zlib
from collections import deque
from collections.abc import Sequence
from itertools import islice
from time import monotonic

from msgspec.structs import replace

from controller.daemon.journal import Note
from controller.daemon.loop import Daemon
from controller.daemon.operator.history import ChangeHistory
from controller.daemon.operator.messages import Excerpt
from controller.runlog import Change, Checkpoint, Step
from controller.runlog.writing import ChangeEncoder

KEPT_STEPS, KEPT_CHECKPOINTS = 2000, 12
# A checkpoint costs as much as several steps. So two are at least so many steps and seconds apart, unless a loop in
# lockstep would then run through all the kept steps without one.
CHECKPOINT_STEPS, CHECKPOINT_SECONDS, LONGEST_GAP = 50, 0.5, KEPT_STEPS // 4
REPLY_VALUES = 4000  # in one excerpt, roughly. They take a fifth of a millisecond to encode
_OTHER_VALUES = 20  # of a step, beside its signals


class RecentSteps:
    """Keeps the last steps with their parameters, and some checkpoints among them."""

    def __init__(self, daemon: Daemon, history: ChangeHistory) -> None:
        self._daemon, self._history = daemon, history
        self._steps: deque[tuple[Step, dict[str, Change]]] = deque(maxlen=KEPT_STEPS)
        self._checkpoints: deque[tuple[int, Checkpoint]] = deque(maxlen=KEPT_CHECKPOINTS)  # by the `n` that follows
        self._next, self._taken_at, self._reloads = 0, 0.0, -1
        self.follow(())

    def follow(self, notes: Sequence[Note]) -> None:
        """Take the steps that were just logged. The controller must be in its state after the last of them."""
        daemon, checkpoints = self._daemon, self._checkpoints
        if self._reloads != daemon.tally.reloads:
            self._reloads, self._encoder = daemon.tally.reloads, ChangeEncoder(self._lookahead())
            checkpoints.clear()
        complete = checkpoints[-1][0] if checkpoints else -1
        for note in notes:
            step = note.step
            self._steps.append((step, self._encoder.encode(note.updates, note.now, step.reset, step.n == complete)))
            self._next = step.n + 1
            if note.updates:
                self._history.note_updates(step, note.updates)
        gap = self._next - complete if checkpoints else LONGEST_GAP
        if gap >= LONGEST_GAP or (gap >= CHECKPOINT_STEPS and monotonic() >= self._taken_at + CHECKPOINT_SECONDS):
            self._take_checkpoint()

    def excerpt(self, since: int, resume: bool) -> Excerpt:
        """Return as many steps from ``since`` on as are cheap to send.

        With ``resume`` they begin at a checkpoint instead: the last one up to ``since``, or else the oldest.
        """
        oldest, checkpoint = self._next - len(self._steps), None
        if resume:
            current = self._checkpoints if self._reloads == self._daemon.tally.reloads else ()
            usable = [pair for pair in current if pair[0] >= oldest]
            earlier = [pair for pair in usable if pair[0] <= since]
            since, checkpoint = earlier[-1] if earlier else usable[0] if usable else (self._next, None)
        steps, values = list[Step](), 0
        for step, changes in islice(self._steps, min(max(since - oldest, 0), len(self._steps)), None):
            steps.append(replace(step, parameters=changes, checkpoint=None if steps else checkpoint))
            values += _OTHER_VALUES + 2 * (len(step.measured) + len(step.inputs)) + len(step.margins)
            values += sum(len(change.value) for change in changes.values() if isinstance(change.value, tuple))
            if values >= REPLY_VALUES:
                break
        more = bool(steps) and steps[-1].n + 1 < self._next
        return Excerpt(self._daemon.identity, steps, more, self._daemon.tally.reloads)

    def _lookahead(self) -> int:
        return self._daemon.supervisor.controller.design.lookahead

    def _take_checkpoint(self) -> None:
        supervisor, last = self._daemon.supervisor, self._daemon.tally.last
        controller = supervisor.controller
        checkpoint = Checkpoint(
            design=supervisor.fingerprint,
            latched=controller.shutdown,
            distrusted=controller.distrusted,
            after=last.k if last else None,
            state=zlib.compress(controller.snapshot(), 0),  # the run log's form, but not worth the loop's time to pack
        )
        self._checkpoints.append((self._next, checkpoint))
        self._taken_at = monotonic()
