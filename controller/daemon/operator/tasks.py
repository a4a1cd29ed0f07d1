"""Work for the operator that spans several steps. A task is a generator that yields whenever it must wait."""

import logging
from collections.abc import Generator
from concurrent.futures import Future
from time import monotonic
from typing import TypeVar

from controller.daemon.keeping import SettingsKeeper
from controller.daemon.supervisor import Supervisor
from protocol.errors import InputError

SAVE_SECONDS = 2.0  # for which the reply to a change waits for the disk

JobResult = TypeVar("JobResult")
Task = Generator[None, None, list[str]]  # it returns warnings, and refuses with InputError

logger = logging.getLogger("msmpc")


def awaited(future: Future[JobResult]) -> Generator[None, None, JobResult]:
    """Yield until a worker's job is done, and return its result."""
    while not future.done():
        yield
    if (error := future.exception()) is not None:  # raising that very error would tie it into a reference cycle
        raise InputError(str(error) if isinstance(error, InputError) else f"it failed with {error!r}.")
    return future.result()


def concluded(warnings: list[str], keeper: SettingsKeeper, supervisor: Supervisor) -> Task:
    """Log a change's warnings, and wait until the settings are on disk. Return the warnings, plus any about saving."""
    for warning in warnings:
        logger.warning("%s", warning)
    outcome, until = keeper.save(supervisor.fingerprint, supervisor.settings), monotonic() + SAVE_SECONDS
    while not outcome.done() and monotonic() < until:
        yield
    if failure := outcome.result() if outcome.done() else "the disk has not taken it yet.":
        return [*warnings, f"the change is in force, but would not survive a restart of the controller: {failure}"]
    return warnings
