"""Following a schedule file in a running loop: where it stands in time, and whether it has changed."""

import logging
import os
import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from controller.assess.extrapolation import extrapolations
from controller.daemon.parameters.schedule import DAY, Schedule, read_schedule
from controller.daemon.worker import Worker, collect_garbage
from controller.synthesis.design import Design
from protocol.errors import InputError
from protocol.wire.sequence import MAX_JUMP

WINDOW_STEPS, WINDOW_SECONDS = 256, 60.0  # between two look-ups in the schedule, at most
POLL_SECONDS = 0.1  # a changed file is read once it has stayed the same for this long
SAME_RATE = 0.02  # a clock that runs this close to the count of steps may correct it

logger = logging.getLogger("msmpc")


class Clock:
    """The schedule's time at each step. It counts steps, and is set by the plant's ``t`` or the computer's clock."""

    def __init__(self, schedule: Schedule, step: int, t: float, lockstep: bool) -> None:
        self._schedule, self._origin = schedule, schedule.start
        if schedule.kind == "clock":
            self._origin = self._wall() // DAY * DAY
        # A simulation has no date, unless the schedule was written for the present.
        present = schedule.kind in ("local", "utc") and 0 <= self._wall() - self._origin <= schedule.times[-1]
        self.by_wall = schedule.kind != "elapsed" and (present or not lockstep)
        self._set(step, t)

    def fits(self, schedule: Schedule) -> bool:
        return (schedule.kind, schedule.start) == (self._schedule.kind, self._schedule.start)

    def time(self, step: int, t: float) -> float:
        counted = (step - self._step) * self._schedule.period
        reading, steady = self._read(t)
        drifted = abs(reading - self._time - counted) > max(self._schedule.period, 1.0)
        if drifted and abs(steady - self._steady - counted) < SAME_RATE * counted:
            self._set(step, t)
            return self._time
        return self._time + counted

    def _set(self, step: int, t: float) -> None:
        self._step, (self._time, self._steady) = step, self._read(t)

    def _read(self, t: float) -> tuple[float, float]:
        """The time, and a clock beside it that summer time does not move."""
        return (self._wall() - self._origin, time.monotonic()) if self.by_wall else (t, t)

    def _wall(self) -> float:
        return time.time() + (0 if self._schedule.kind == "utc" else time.localtime().tm_gmtoff)


class Timetable:
    """Gives previews long enough that the next are never needed between a sample and its answer."""

    def __init__(self, path: Path, repeat: float | None, design: Design) -> None:
        self.path, self.repeat, self._design = path, repeat, design
        self._stamp = self._seen = _stamp(path)
        self._schedule = self._read()
        self._clock: Clock | None = None
        self._job: Future[Schedule | None] | None = None
        self._poll_at = 0.0
        self.due = 0  # the step by which ``window`` must be called

    def restart(self) -> None:
        """Set the clock anew at the next step."""
        self._clock, self.due = None, 0

    def continue_from(self, other: "Timetable") -> None:
        self._clock = other._clock

    def window(self, step: int, t: float, lockstep: bool) -> dict[str, Any]:
        """The parameters from this step on, whose time at the plant is ``t``."""
        schedule = self._schedule
        if self._clock is None or not self._clock.fits(schedule):
            self._clock = Clock(schedule, step, t, lockstep)
        now = self._clock.time(step, t)
        steps = max(min(WINDOW_STEPS, int(WINDOW_SECONDS / schedule.period)), 1)
        self.due = step + schedule.steady_steps(now, steps)
        return schedule.previews(now, steps + MAX_JUMP + self._design.horizon + 2)

    def watch(self, worker: Worker) -> None:
        """A chore. Even asking for a file's date may stall, so the worker does it."""
        if self._job is not None and self._job.done():
            schedule, self._job = self._job.result(), None
            if schedule is not None:
                self._schedule, self.due = schedule, 0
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
