"""Following a schedule file in a running loop: keeping its time, and noticing when the file changes."""

import logging
import os
import time
from concurrent.futures import Future
from math import inf
from pathlib import Path
from typing import Any

from controller.assess.extrapolation import extrapolations
from controller.daemon.worker import Worker, collect_garbage
from controller.schedule.schedule import DAY, Schedule, read_schedule
from controller.synthesis.design import Design
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

WINDOW_STEPS, WINDOW_SECONDS = 256, 60.0  # between two look-ups in the schedule, at most
LOOK_SECONDS = 1.0  # the same by the computer's clock, in real time: a plant's own timer may drift or pause
POLL_SECONDS = 0.1  # a changed file is read once it has stayed the same for this long
JITTER_SECONDS = 0.25  # by which the count of steps may differ from the clock before the clock corrects it
SPED_UP = 1.25  # a plant whose steps have outrun the clock by this factor is a simulation
AT_ONCE = -1  # a step that has always passed

logger = logging.getLogger("msmpc")


class ScheduleClock:
    """The schedule's time at each step. It counts steps, and the plant's ``t`` or the computer's clock corrects it."""

    def __init__(self, schedule: Schedule, step: int, t: float, lockstep: bool) -> None:
        self._schedule, self._origin = schedule, schedule.start
        if schedule.kind == "clock":
            self._origin = self._wall() // DAY * DAY
        # A simulation has no date, unless the schedule was written for the present.
        present = schedule.kind in ("local", "utc") and 0 <= self._wall() - self._origin <= schedule.times[-1]
        self.by_wall = schedule.kind != "elapsed" and (present or not lockstep)
        self._first = self._corrected = step, self._read(t, 0.0)  # each is a step and its time
        self._began_t, self._began = t, time.monotonic()

    def fits(self, schedule: Schedule) -> bool:
        return (schedule.kind, schedule.start) == (self._schedule.kind, self._schedule.start)

    def time(self, step: int, t: float, lead: float = 0.0) -> float:
        """Return the time of a step whose sample has the time ``t``, and is expected in ``lead`` seconds."""
        passed = time.monotonic() + lead - self._began if self.by_wall else t - self._began_t
        if self._since(self._first[0], step) > SPED_UP * passed:  # such a plant takes the schedule along
            self._corrected = self._first
        elif abs((reading := self._read(t, lead)) - self._counted(step)) > JITTER_SECONDS:
            self._corrected = step, reading
        return self._counted(step)

    def speed(self, step: int, lead: float) -> float:
        """Return how many times faster than real time the steps have come so far, and at least 1."""
        return max(self._since(self._first[0], step) / max(time.monotonic() + lead - self._began, LOOK_SECONDS), 1.0)

    def _counted(self, step: int) -> float:
        return self._corrected[1] + self._since(self._corrected[0], step)

    def _since(self, earlier: int, step: int) -> float:
        return (step - earlier) * self._schedule.period

    def _read(self, t: float, lead: float) -> float:
        return self._wall() + lead - self._origin if self.by_wall else t

    def _wall(self) -> float:
        return time.time() + (0 if self._schedule.kind == "utc" else time.localtime().tm_gmtoff)


class Timetable:
    """Gives a schedule's values as previews, so long that no new ones are needed between a sample and its answer."""

    def __init__(self, path: Path, repeat: float | None, design: Design) -> None:
        self.path, self.repeat, self._design = path, repeat, design
        self._stamp = self._seen = _stamp(path)
        self._schedule = self._read()
        self._clock: ScheduleClock | None = None
        self._job: Future[Schedule | None] | None = None
        self._poll_at = 0.0
        self.due = AT_ONCE  # the step by which ``window`` must be called
        self._overdue_at = inf  # by this time that step should have come

    def restart(self) -> None:
        """Set the clock anew at the next step."""
        self._clock, self.due = None, AT_ONCE

    def continue_from(self, other: "Timetable") -> None:
        """Keep the time of the timetable that this one replaces."""
        self._clock = other._clock

    def window(self, step: int, t: float, lockstep: bool) -> dict[str, Any]:
        """Return the parameters from this step on, whose time at the plant is ``t``.

        It is called for the step that is ``due`` a period early, right after the answer to the step before.
        """
        schedule, period = self._schedule, self._schedule.period
        lead = period if step == self.due and not lockstep else 0.0
        if self._clock is None or not self._clock.fits(schedule):
            self._clock = ScheduleClock(schedule, step, t, lockstep)
        now = self._clock.time(step, t, lead)
        seconds = WINDOW_SECONDS if lockstep else min(WINDOW_SECONDS, LOOK_SECONDS * self._clock.speed(step, lead))
        steps = max(min(WINDOW_STEPS, int(seconds / period)), 1)
        self.due = step + schedule.steady_steps(now, steps)
        if not lockstep:
            self._overdue_at = time.monotonic() + lead + (self.due - 1 - step) * period + JITTER_SECONDS
        return schedule.previews(now, steps + MAX_JUMP + self._design.lookahead + 2)

    def watch(self, worker: Worker) -> None:
        """Notice a pause of the plant or a change of the file. Even a file's date may stall, so the worker asks it."""
        if time.monotonic() > self._overdue_at:
            self.due, self._overdue_at = AT_ONCE, inf
        if self._job is not None and self._job.done():
            schedule, self._job = self._job.result(), None
            if schedule is not None:
                self._schedule, self.due = schedule, AT_ONCE
                logger.info("%s: the changed schedule is in force.", self.path)
        if self._job is None and time.monotonic() >= self._poll_at:
            self._poll_at = time.monotonic() + POLL_SECONDS
            self._job = worker.submit(self._read_if_changed)

    def _read_if_changed(self) -> Schedule | None:
        seen, self._seen = self._seen, _stamp(self.path)
        if self._seen != seen or seen == self._stamp:
            return None
        self._stamp = seen
        try:
            return self._read()
        except Exception as error:  # whatever is in the file, the loop goes on
            cause = str(error) if isinstance(error, InputError) else f"{self.path}: {error!r}."
            logger.warning("%s The last good schedule stays in force.", cause)
            return None
        finally:
            collect_garbage()

    def _read(self) -> Schedule:
        schedule = read_schedule(self.path, self._design.problem, self.repeat)
        for finding in extrapolations(self._design, schedule.extremes()):
            logger.warning("%s: %s %s", self.path, finding.message, finding.remedy)
        return schedule


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        found = os.stat(path)
    except OSError:
        return ()
    return found.st_mtime_ns, found.st_size, found.st_ino
