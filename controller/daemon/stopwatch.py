"""Timing the daemon's loop beyond the phases of a step: its waits, its other work and its stalls."""

from math import inf, isnan

from controller.runlog import Step
from protocol.process.activity import Activity, overslept

# A thread that polls loses its turn to others where one that sleeps would not. After it has waited so long for a
# processor, it does not poll for so many times that wait, which keeps this loss to a fiftieth of the time.
_CROWDED_SECONDS, _CROWDED_FOR = 1e-3, 50
# But a burst of other work must not cost much more than its own length. So the pause is at most a share of the time
# for which the crowding has lasted, or else the least. The crowding is over once polling has gone well for so long.
_LEAST_PAUSE, _PAUSE_SHARE, _CALM_SECONDS = 0.02, 0.25, 0.1


class Stopwatch(Activity):
    """Adds to each step what the loop did since the step before. Its arguments are times of ``perf_counter``."""

    def __init__(self, origin: float) -> None:
        super().__init__(origin)
        self.crowded_until = -inf  # others want the loop's processor, as far as can be told
        self._crowded_since = -inf
        self._listened: float | None = None
        self._cpu, self._faults, self._preemptions = 0.0, 0, 0

    def waited_in_vain(self, deadline: float) -> None:
        """End a wait that was to last until ``deadline``, and brought no sample."""
        used = self.read()
        self.explain(used, overslept(deadline, used.end))
        self.forget_routine()
        self._listened = round(used.end - self.origin, 6)

    def answered(self, deadline: float, spun: float, received: float, sent: float) -> None:
        """End a wait that brought a sample, and the step up to its send.

        ``spun`` is the thread's CPU time when it last polled in vain, which is no part of the step's.
        """
        used = self.read()
        self._cpu = cpu = min(used.cpu, self.cpu - spun, sent - received)
        self._faults, self._preemptions = used.faults, used.preemptions
        if used.queued > _CROWDED_SECONDS:
            self._note_crowding(used.end, used.queued)
        wait, step = overslept(deadline, received), (received, sent, sent - received - cpu)
        self.explain(used, wait, step, overslept(sent, used.end), woke=wait[0])

    def complete(self, step: Step) -> None:
        """End the work after the send, and add all that has been measured to the step."""
        if not step.n:
            self.watch_transport()
        self.worked("prepare")
        step.cpu_s = None if isnan(self._cpu) else round(self._cpu * 1e6) / 1e6
        step.preemptions, step.page_faults = self._preemptions, self._faults
        step.listened_s, step.spans, self._listened = self._listened, self.take(), None

    def _note_crowding(self, now: float, queued: float) -> None:
        if now - queued > self.crowded_until + _CALM_SECONDS:
            self._crowded_since = now
        longest = max(_PAUSE_SHARE * (now - self._crowded_since), _LEAST_PAUSE)
        self.crowded_until = now + min(_CROWDED_FOR * queued, longest)
