"""A connection to a device that reconnects by itself and turns each failure into a readable cause."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from math import inf
from time import monotonic

from msmpc.drivers.driver import Driver, Failed, Refused, Results, Silent
from msmpc.drivers.points import Point
from protocol.process.throttle import Throttle

FIRST_TIMEOUT = 3.0  # seconds for connecting, until it is known how long that takes
CONNECT_MARGIN = 3.0  # times as long as the last connection took
PATIENT_SECONDS = 1.0  # the shortest time-out while no control loop is waiting
REFUSED_SECONDS = 10.0  # between two tries of a password that was refused, so as not to lock the account
REWARN_SECONDS = 30.0  # between two warnings about one thing

logger = logging.getLogger("msmpc")


class Connection:
    """Opens a driver when needed, and records its failures. Each call blocks for a few time-outs at most.

    Attributes:
        fault: Why the last call got no answer, or None.
        losses: How often an answering device has stopped answering.
        lost_at: The ``monotonic`` time of the last call that got no answer.
        write_failed: The last write was sent on a working connection, and got no answer.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.fault: str | None = "it has not answered yet"
        self.losses, self.lost_at = 0, -inf
        self.is_open = self._ever_open = self.write_failed = False
        self._connect_timeout = max(FIRST_TIMEOUT, driver.timeout)
        self._next_try = -inf
        self._will_fault: str | None = None
        self._will_tries = Throttle()

    @property
    def ever_answered(self) -> bool:
        return self.fault is None or self.losses > 0

    def read(self) -> Results | None:
        """Return the results, or None if there is no answer. Raise ``Refused`` if the credentials never worked."""
        for _ in range(1 + self.is_open):  # a server may have closed the connection only because it was idle
            try:
                if not (self.is_open or self._connect()):
                    break
                results = self.driver.read()
            except Exception as error:  # given garbage, a library may raise anything
                self._record_failure(error)
                if self.is_open:
                    break
            else:
                self.fault = None
                return results
        return None

    def write(self, raws: Mapping[Point, float]) -> dict[Point, Failed] | None:
        """Return the points that the device refused, or None if it did not answer. Only ``read`` reconnects."""
        self.write_failed = False
        try:
            return self.driver.write(raws) if self.is_open else None
        except Exception as error:
            self.write_failed = self.fault is None
            self._record_failure(error)
            return None

    def set_will(self, raws: Mapping[Point, float]) -> str | None:
        """Set the last will, or withdraw it with no points. Return why that has failed, or None.

        A broker that refuses it is asked ever more rarely, so that control goes on without.
        """
        if raws and (self.fault is not None or (self._will_fault and not self._will_tries.allows("will"))):
            return self._will_fault
        try:
            self.driver.set_will(raws, self._connect_timeout)
        except Exception as error:
            self._will_fault = _cause(error)
        else:
            self._will_fault, self._will_tries = None, Throttle()
        return self._will_fault

    def be_patient(self) -> None:
        """Lengthen the time-outs, since no control loop is waiting."""
        self.driver.timeout = max(self.driver.timeout, PATIENT_SECONDS)
        self._connect_timeout = max(self._connect_timeout, PATIENT_SECONDS)

    def close(self) -> None:
        self.is_open = False
        with suppress(Exception):
            self.driver.close()

    def _connect(self) -> bool:
        if (began := monotonic()) < self._next_try:
            if not self._ever_open:  # the caller may have stopped waiting before the refusal came
                raise Refused(self.fault)
            return False
        self.driver.open(self._connect_timeout)
        self.is_open = self._ever_open = True
        took = monotonic() - began
        self._connect_timeout = max(min(CONNECT_MARGIN * took, FIRST_TIMEOUT), self.driver.timeout)
        return True

    def _record_failure(self, error: Exception) -> None:
        self.losses += self.fault is None
        self.fault, self.lost_at = _cause(error), monotonic()
        if not isinstance(error, Silent):
            self.close()
        if isinstance(error, Refused):
            self._next_try = monotonic() + REFUSED_SECONDS
            if not self._ever_open:
                raise Refused(f"{self.driver.spec.url}: {self.fault}.") from None


class Alarms:
    """Logs one warning when a fault begins and one line when it ends, however often it comes and goes."""

    def __init__(self) -> None:
        self._warned: dict[str, float] = {}
        self._active: set[str] = set()

    def update(self, subject: str, cause: str | None) -> None:
        if cause is None:
            if subject in self._active:
                self._active.remove(subject)
                logger.info("%s: this is over", subject)
        elif subject not in self._active and monotonic() - self._warned.get(subject, -inf) > REWARN_SECONDS:
            self._warned[subject] = monotonic()
            self._active.add(subject)
            logger.warning("%s: %s", subject, cause)


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not reply in time"
    if isinstance(error, OSError | Silent | Refused):
        text = getattr(error, "strerror", None) or str(error) or "the connection was closed"
        return (text[0].lower() + text[1:] if text[1:2].islower() else text).rstrip(".")
    return f"its reply cannot be understood ({type(error).__name__})"
