"""Restoring a loop's settings when `run` starts, and keeping them on disk while it runs."""

import logging
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from time import monotonic

from controller.daemon.settings_file import SavedSettings, SettingsFiles
from controller.daemon.supervisor import Settings, Supervisor
from controller.daemon.worker import Worker
from controller.parameters.carrying import carry_over
from controller.parameters.names import assignments
from controller.wording import listed
from protocol.errors import InputError

RETRY_SECONDS = 1.0  # between two tries to save on a disk that refuses
_RARELY = 60  # times as long while only the state folder refuses, since each try writes the copy beside the design

_UNTIL_CLEARED = "until `msmpc set --mode auto`, which needs `run --operator`"

logger = logging.getLogger("msmpc")


def restore(supervisor: Supervisor, files: SettingsFiles, mode: str | None) -> None:
    """Give a new controller the loop's last settings, and write its record before it drives.

    Where nobody can tell whether a shutdown was latched, or could tell after a crash, one is latched now.
    """
    record = files.read(supervisor.fingerprint)
    _apply(supervisor, record, mode)
    faults = [f"{fault}. Check the mode, the inputs in manual and the limits." for fault in record.faults]
    stepper = supervisor.controller.stepper
    latch = stepper.latch if not files.shadow else lambda: None  # in shadow there is nothing to protect
    if faults:
        latch()
    try:
        partly = files.write(supervisor.fingerprint, supervisor.settings)
        if partly and files.beside in record.paths:
            logger.warning("only a start with a design in this folder will find the settings: %s", partly)
        elif partly:  # the loop may have been run, and shut down, with a design in another folder
            faults.append(partly)
            latch()
            files.write(supervisor.fingerprint, supervisor.settings)
    except InputError as error:
        faults.append(str(error))
        latch()
    for fault in faults:
        logger.warning("the loop's record: %s", fault)
    if stepper.shutdown:
        source = "since the record cannot be relied on" if faults else f"as {record.paths[-1]} says"
        logger.warning("a shutdown is latched, %s. The safe input is sent %s.", source, _UNTIL_CLEARED)
    elif supervisor.track and mode is None:
        logger.warning("%s: the mode is track %s.", record.paths[-1], _UNTIL_CLEARED)
    for warning in supervisor.opening_warnings():
        logger.warning("%s", warning)


def _apply(supervisor: Supervisor, record: SavedSettings, mode: str | None) -> None:
    settings, controller, parameters = record.settings, supervisor.controller, supervisor.controller.parameters
    designed = settings.designed
    if record.design == supervisor.fingerprint:  # formats 1 and 2 do not hold the design's own values
        designed = {name: parameter.designed for name, parameter in parameters.names.by_name.items()}
    for warning in carry_over(parameters, controller.design.problem, settings.values, designed):
        logger.warning("%s: %s", record.paths[-1], warning)
    supervisor.track = settings.track if mode is None else mode == "track"
    if settings.shutdown:
        controller.stepper.latch()
    controller.stepper.distrust(settings.distrusted)
    if weights := parameters.weights():
        with suppress(InputError):  # the first step then tries again, and warns
            controller.offer(controller.retune(weights))
    if values := supervisor.settings.values:
        logger.info(
            "restored %s from the last `msmpc set`. To go back to the design's values, use `msmpc set --reset` (for an "
            "input in manual, NAME=auto), or delete %s and start again.",
            assignments(values),
            listed(map(str, record.paths)),
        )


class SettingsKeeper:
    """Saves the settings from a worker's thread, so that a slow disk never delays a step."""

    def __init__(self, files: SettingsFiles, worker: Worker, settings: Settings) -> None:
        self._files, self._worker, self._settings = files, worker, settings
        self._failed = self._told_partly = False  # of the last write that has ended
        self._retry_at: float | None = None  # None while there is nothing to try again, or a try is under way

    def save(self, fingerprint: str, settings: Settings) -> Future[str | None]:
        """Begin to save the settings, and return at once. The result is why they could not be saved, or None."""
        self._settings, self._retry_at = settings, None
        return self._worker.submit(partial(self._write, fingerprint, settings))

    def keep(self, fingerprint: str, settings: Settings, at_once: bool = False) -> None:
        """Save the settings if they have changed, or if it is time to try again after a failure."""
        retry_at = self._retry_at
        if settings != self._settings or (retry_at is not None and (at_once or monotonic() >= retry_at)):
            self.save(fingerprint, settings)

    def _write(self, fingerprint: str, settings: Settings) -> str | None:
        failure = partly = None
        try:
            if (partly := self._files.write(fingerprint, settings)) and not self._told_partly:
                logger.warning("the settings are saved only beside the design: %s", partly)
            self._told_partly = bool(partly)
        except InputError as error:
            failure = str(error)
        if failure and not self._failed:
            logger.warning("the settings are not saved: %s Until they are, a restart latches a shutdown.", failure)
        elif self._failed and not failure:
            logger.info("the settings are saved again.")
        pause = RETRY_SECONDS if failure else _RARELY * RETRY_SECONDS
        unfinished = failure or (partly and self._files.central is not None)
        self._failed, self._retry_at = bool(failure), monotonic() + pause if unfinished else None
        return failure
