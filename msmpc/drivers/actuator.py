"""What was written to one input, what its read-back says, and so whether it must be written again."""

import logging
from math import inf, isfinite
from time import monotonic
from typing import NamedTuple

from msmpc.drivers.driver import Driver
from msmpc.drivers.points import INTEGERS

# A read-back agrees within this share of the input's range. Any but the written register may be a measured position.
OWN_TOLERANCE, POSITION_TOLERANCE = 0.001, 0.02
FOLLOW_PERIODS = 5  # for which a read-back may stand still, away from what is written, without a warning
LAPSE_TOLERANCES = 3  # a read-back that jumps this far has not merely drifted or been noisy

logger = logging.getLogger("msmpc")


class Reading(NamedTuple):
    """A value in the user's units, and the ``monotonic`` time that it describes."""

    value: float
    at: float


class Actuator:
    """One input of a device. It belongs to the device's thread.

    Attributes:
        written: The value that the device last accepted, or None if another may be in force.
        written_at, changed_at: When the input was last written, and when it was first written with that value.
        report: The read-back's last value, however old. A broker's echo of a command is none.
        overtaken: A value that disagrees with ``report`` has been written since it came, so it may no longer hold.
        commanded: The value that the device last accepted, even if another is in force now.
    """

    def __init__(self, driver: Driver, name: str) -> None:
        self.point, self.readback = driver.points.inputs[name], driver.points.readbacks.get(name)
        self.written: float | None = None
        self.written_at = self.changed_at = -inf
        self.report: Reading | None = None
        self.overtaken = False
        self.commanded: float | None = None
        self._driver, self._period = driver, driver.spec.period
        table = driver.spec.inputs[name]
        self._refresh, self._tolerance = driver.refresh if table.refresh is None else table.refresh, table.tolerance
        self._lowest, self._highest = inf, -inf  # of the values written, for an input without limits
        self._resting = Reading(inf, -inf)  # where and when the read-back last moved
        self._agreed_at = -inf  # when the read-back last had nothing to contradict
        self._skipped = False  # a write has been left out since the last one
        self._last_lapse = inf  # seconds after a write at which the device last let go of the value

    @property
    def tolerance(self) -> float:
        """How far the read-back may be from a value and still agree with it."""
        point, readback = self.point, self.readback or self.point
        span = point.high - point.low if isfinite(point.high - point.low) else max(self._highest - self._lowest, 0.0)
        rounding = abs(readback.scale) / 2 if self._driver.kind(readback) in INTEGERS else 0.0
        share = OWN_TOLERANCE if readback is point and self._driver.polled else POSITION_TOLERANCE
        allowed = share * span if self._tolerance is None else self._tolerance
        return max(allowed, rounding, 1e-6 * abs(self.written or 0.0))  # the last is a float32's rounding

    @property
    def gap(self) -> float:
        """How far the read-back is from what was written; infinite if either is unknown."""
        return inf if self.report is None or self.written is None else abs(self.report.value - self.written)

    @property
    def agrees(self) -> bool:
        return self.gap <= self.tolerance

    def observe(self, report: Reading) -> None:
        """Take the read-back's latest value."""
        self.overtaken &= report == self.report
        self.report = report
        if self.written is None or self.agrees:
            self._agreed_at = monotonic()
        if abs(report.value - self._resting.value) > self.tolerance:
            self._resting = report
        if self._skipped and not self.agrees:
            self._skipped = False
            if LAPSE_TOLERANCES * self.tolerance < self.gap < inf:
                self._note_lapse(report.at - self.written_at)

    def can_skip(self, value: float, read_at: float, lost_at: float) -> bool:
        """Return whether a write can be left out, since the read that began at ``read_at`` shows the value in force.

        A device that was lost after the write may have restarted, and show a stored value that it does not act on.
        """
        if self.readback is None or self.report is None or value != self.written or not self.agrees:
            return False
        oldest = read_at - (0.0 if self._driver.polled else self.readback.max_age)
        is_current = self.report.at >= max(oldest, self.written_at) and self.written_at >= lost_at
        self._skipped = is_current and monotonic() + self._period - self.written_at <= self._refresh
        return self._skipped

    def wrote(self, value: float, at: float) -> None:
        """Record a write that began at this time and was accepted."""
        if value != self.written:
            self.changed_at = at
        self.written = self.commanded = value
        self.written_at, self._skipped = at, False
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        self.overtaken |= not self.agrees

    def forget(self) -> None:
        """Record that what was last written may no longer be in force."""
        self.written, self._skipped = None, False

    def disobedience(self) -> str | None:
        """Return a description of a read-back that has long stood still, away from what is written, or None."""
        if self.readback is None or self.report is None or self.written is None or self.agrees:
            return None
        allowed = max(FOLLOW_PERIODS * self._period, self.readback.max_age)
        if monotonic() - max(self._agreed_at, self._resting.at) <= allowed:
            return None
        return f"{self.written:g} is written, but it reads back {self.report.value:g}"

    def _note_lapse(self, held: float) -> None:
        """Write more often to a device that has twice let go of a value after a like time, as a watchdog does."""
        if self._last_lapse / 2 <= held <= 2 * self._last_lapse:
            self._refresh = min(self._refresh, held / 2, self._last_lapse / 2)
            logger.warning(
                "%s: the device drops a value that is not written again, so it is now written every %.2g s. Give "
                "`refresh` to have that from the start.",
                self.point.key,
                max(self._refresh, self._period),
            )
        self._last_lapse = held
