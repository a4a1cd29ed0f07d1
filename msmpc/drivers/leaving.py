"""Writing the safe input as the bridge ends, and finding out whether it has taken effect."""

import logging
from collections.abc import Mapping
from math import inf
from time import monotonic, sleep

from msmpc.drivers.actuator import Actuator
from msmpc.drivers.device import Device

EXIT_SECONDS = 2.0  # for the device to answer, and then for each sign of progress
RETRY_SECONDS = 3.0  # at most, on top of that, for a first write that times out
REPORT_SECONDS = 10.0  # at most, for a read-back that reports rarely
TRAVEL_SECONDS = 60.0  # at most, for an actuator on its way; systemd kills a service 90 s after it asks it to stop
HOLD_SECONDS = 0.25  # for which all must stay well, since a PLC may put its own value back at its next scan
REWRITE_SECONDS, POLL_SECONDS = 0.5, 0.02
PROGRESS = 0.25  # of a read-back's tolerance

logger = logging.getLogger("msmpc")


class SafeExit:
    """Leaves a device's actuators safe. ``run`` belongs to the device's thread; any may read the attributes.

    Attributes:
        deadline: The ``monotonic`` time at which it gives up. It moves on while there is progress.
        doubt: Why the actuators may not be safe, or None once there is good reason to believe that they are.
    """

    def __init__(self, device: Device, safe: Mapping[str, float]) -> None:
        self._device, self._driver, self._safe, self._began = device, device.connection.driver, safe, monotonic()
        self.deadline = self._began + EXIT_SECONDS
        self.doubt: str | None = "was not written (it does not reply in time)"
        self._answered = False
        self._least_gaps: dict[str, float] = {}

    def run(self) -> None:
        device, accepted, next_write, well_since = self._device, False, -inf, inf
        device.connection.be_patient()
        device.quiet = True
        while True:
            device.read()  # for the mode and the read-backs, and a new connection if the old one has gone
            if device.in_charge:
                self.doubt = None
                return
            self._allow_for_progress(accepted)
            is_last = monotonic() >= self.deadline
            doubts = (self._doubt(name, is_last) for name in self._safe) if accepted else [self.doubt]
            if (doubt := next(filter(None, doubts), None)) is None:
                well_since = min(well_since, monotonic())
                if monotonic() - well_since >= HOLD_SECONDS:
                    break
                sleep(POLL_SECONDS)
                continue
            self.doubt, well_since = doubt, inf
            if is_last:
                return
            if monotonic() >= next_write and (device.connection.is_open or not accepted):
                next_write = monotonic() + REWRITE_SECONDS * device.connection.is_open
                accepted = not device.track and device.write(self._safe, safe=True, beat=False, always=True)
                if not accepted:
                    self.doubt = f"was not written ({device.connection.fault or device.refusal or 'no mode is read'})"
            sleep(POLL_SECONDS)
        self.doubt = None
        unconfirmed = [device.actuators[name].point.key for name in self._safe if not device.actuators[name].report]
        if unconfirmed and not self._driver.polled:
            logger.warning("%s: the safe input was sent, but no read-back confirms it.", ", ".join(unconfirmed))

    def _allow_for_progress(self, accepted: bool) -> None:
        """Move the deadline on once the device answers, while a report is due, and while an actuator closes in."""
        now, ends = monotonic(), [self.deadline]
        if not self._answered and self._device.connection.fault is None:
            self._answered = True
            ends.append(now + EXIT_SECONDS + min(self._driver.timeout, RETRY_SECONDS))
        for name in self._safe if accepted else ():
            actuator = self._device.actuators[name]
            if actuator.readback is None or actuator.report is None:
                continue
            if not _has_reported(actuator) and not self._driver.polled:
                ends.append(min(self._began + min(actuator.readback.max_age, REPORT_SECONDS), now + EXIT_SECONDS))
            elif actuator.gap < self._least_gaps.get(name, inf) - PROGRESS * actuator.tolerance:
                self._least_gaps[name] = actuator.gap
                ends.append(min(now + EXIT_SECONDS, self._began + TRAVEL_SECONDS))
        self.deadline = max(ends)

    def _doubt(self, name: str, is_last: bool) -> str | None:
        """Return why an input whose safe value was accepted may not be there, or None."""
        actuator = self._device.actuators[name]
        key, report, readback = actuator.point.key, actuator.report, actuator.readback
        if report is not None and _has_reported(actuator):
            if actuator.agrees:
                return None
            return f"has not taken effect ({key} reads back {report.value:g}, and not {self._safe[name]:g})"
        # Some devices report nothing but changes. One that has missed a change has a read-back that says nothing.
        if report is not None and (actuator.overtaken or not (actuator.agrees and is_last)):
            cause: str | None = f"{key} last read back {report.value:g}, before it was written"
        elif report is None and readback and not (readback.optional or self._driver.is_echo(readback)):
            cause = f"there is no reading of {readback.key}"
        else:
            cause = self._device.connection.fault or self._driver.doubt(actuator.point)
        return cause and f"is not confirmed ({cause})"


def _has_reported(actuator: Actuator) -> bool:
    return actuator.report is not None and actuator.report.at >= actuator.changed_at
