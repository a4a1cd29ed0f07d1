"""Putting samples in order, to decide which a controller answers. No sockets and no clock."""

from collections import deque
from typing import Literal

from protocol.wire.messages import Sample

MAX_JUMP = 100  # steps that prediction bridges
RISING_TO_RESET = 3
REPEATS_TO_RESET = 5
REMEMBERED_RUNS = 8

Order = Literal["new", "repeat", "old", "reset"]


class Sequence:
    """Follows ``run`` and ``k``. Show it only samples that fit the design, so that no other can disturb it."""

    def __init__(self) -> None:
        self.run: str | None = None
        self.k = -1
        self._confirmed = False  # a second sample has borne out the last reset
        self._past_runs: deque[str] = deque(maxlen=REMEMBERED_RUNS)
        self._last_old: tuple[str, int] | None = None
        self._rising = 0
        self._repeats = 0

    def place(self, sample: Sample) -> Order:
        """Classify a sample. After "new" or "reset" it is the current one, and "reset" voids the estimate."""
        if sample.run == self.run:
            ahead = sample.k - self.k
            if 0 < ahead <= MAX_JUMP:
                self.k, self._confirmed, self._last_old = sample.k, True, None
                return "new"
            if ahead == 0:
                self._last_old = None
                return "repeat"
            behind = ahead < 0
        else:
            # A late sample of an earlier run must not reset this run, unless this one rests on a single sample.
            behind = self._confirmed and sample.run in self._past_runs
        if behind and not self._persists(sample):
            return "old"
        self._restart(sample)
        return "reset"

    def _persists(self, sample: Sample) -> bool:
        """Return whether enough old samples have come in a row to show that the plant has really gone back."""
        last, self._last_old = self._last_old, (sample.run, sample.k)
        if last is None or last[0] != sample.run or last[1] > sample.k:
            self._rising = self._repeats = 1
        elif last[1] < sample.k:
            self._rising, self._repeats = self._rising + 1, 1
        elif sample.lockstep:  # such a plant never sends a higher k until it is answered
            self._repeats += 1
        return self._rising >= RISING_TO_RESET or self._repeats >= REPEATS_TO_RESET

    def _restart(self, sample: Sample) -> None:
        if self.run is not None and self.run != sample.run and self.run not in self._past_runs:
            self._past_runs.append(self.run)
        self.run, self.k = sample.run, sample.k
        self._confirmed = False
        self._last_old = None
