"""Following one controller, for all pages at once: its status, its steps and its run log."""

import logging
import os
import threading
from contextlib import suppress
from pathlib import Path
from time import monotonic

from controller.daemon.operator.messages import DaemonStatus
from controller.runlog import find_runs
from msmpc.console.loops.beat import until_beat
from msmpc.console.trends.chunks import Rotated
from msmpc.console.trends.live import CAPACITY, LiveTrends
from msmpc.console.trends.logged import LoggedTrends
from msmpc.operating.client import OperatorClient
from protocol.errors import InputError, MsmpcError

POLL_SECONDS = 0.25
# Seconds before the beat. Between the two the controller answers, and then writes its steps up to that answer.
POLL_LEAD, LOG_LEAD = 0.14, 0.03
SILENT_SECONDS = 2.0  # with no answer, after which the last status is stale
_WAIT_SECONDS = 1.0  # for one answer

logger = logging.getLogger("msmpc")


class Poller:
    """Asks for the status four times a second, and keeps the trends. ``poll`` and ``read_log`` each take a thread.

    Where the run log can be read, the steps come from it, which costs the controller nothing.
    """

    def __init__(self, client: OperatorClient) -> None:
        self.heard: tuple[DaemonStatus, float] | None = None  # the last status, and when it came
        self.answered = threading.Event()
        self.trends = LiveTrends()
        self._client, self._log_is_current, self._complaint = client, False, ""
        self._shape: tuple[float, set[str]] | None = None
        self._expected = 0  # the steps that the log should have by now
        self._logged, self._log_read = 0, threading.Condition()  # the steps that it has

    def poll(self, stop: threading.Event) -> None:
        while not stop.is_set():
            due = monotonic() + POLL_SECONDS
            try:
                self._poll_once(due)
            except MsmpcError as error:
                self._complain(str(error))
            stop.wait(min(until_beat(POLL_SECONDS, POLL_LEAD), due - monotonic()))

    def read_log(self, stop: threading.Event) -> None:
        log: LoggedTrends | None = None
        damaged = ""  # the controller whose log cannot be read on
        while not stop.wait(until_beat(POLL_SECONDS, LOG_LEAD)):
            if self.heard is None or (status := self.heard[0]).controller == damaged:
                continue
            if log is None or log.cursor.header.controller != status.controller:
                self._log_is_current, log = False, _opened(status)
            try:
                if log is not None:
                    self._read_on(log, status, stop)
            except Rotated:
                continue  # the next round finds the part under its new name
            except InputError as error:
                self._log_is_current, damaged = False, status.controller
                self._complain(f"the trends go on without the run log. {error}")

    def _poll_once(self, due: float) -> None:
        if (status := self._client.status(_WAIT_SECONDS)) is None:
            return
        if self._shape != (shape := _shape(status)):
            self.trends, self._shape = LiveTrends(), shape
        self._fetch_steps(status, due)
        if self.heard is None or self.heard[1] < due - POLL_SECONDS:  # or else a change has brought a newer one
            self.heard = status, monotonic()
        self.answered.set()

    def _fetch_steps(self, status: DaemonStatus, due: float) -> None:
        """Complete the trends up to a status, which is shown only then. A fast loop's would otherwise end in a gap."""
        trends = self.trends
        with self._log_read:
            self._log_read.wait_for(lambda: not self._log_is_current or self._logged >= status.steps, POLL_LEAD)
        while not self._log_is_current and (since := trends.next_step(status.controller)) < status.steps:
            excerpt = self._client.steps(since, _WAIT_SECONDS)
            if excerpt is None or excerpt.controller != status.controller or not excerpt.steps:
                break
            trends.take([step for step in excerpt.steps if step.n < status.steps], status)
            if not excerpt.more or monotonic() > due:
                break
        trends.take([status.last] if status.last else [], status)

    def _read_on(self, log: LoggedTrends, status: DaemonStatus, stop: threading.Event) -> None:
        """Read a log to its end. It is current if that is no earlier than the status of the round before."""
        for _ in log.read_on():
            self.trends.attach(log)
            if stop.is_set():
                return
        self.trends.attach(log)
        self._log_is_current = self.trends.has(log) and log.steps >= self._expected
        self._expected = status.steps
        with self._log_read:
            self._logged = log.steps
            self._log_read.notify()

    def _complain(self, text: str) -> None:
        if text != self._complaint:
            self._complaint = text
            logger.warning("%s", text)


def _opened(status: DaemonStatus) -> LoggedTrends | None:
    """Return the trends of a controller's log, if that is a file on this machine."""
    with suppress(InputError):
        if status.log is not None and os.path.isfile(status.log):
            (log,) = find_runs([Path(status.log)])
            return LoggedTrends(log, CAPACITY) if log.header.controller == status.controller else None
    return None


def _shape(status: DaemonStatus) -> tuple[float, set[str]]:
    """Return what two controllers must share for their trends to be those of one loop."""
    return status.period_s, {signal.name for signal in status.signals if signal.role == "input"}
