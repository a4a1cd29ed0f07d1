"""Which bridge on this machine may write a device's inputs, and whether the last one died while it drove them."""

import logging
import os
import socket
import tempfile
from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic

from filelock import FileLock, Timeout

from controller.storage.state import STATE_REMEDY, file_key, state_folder
from msmpc.drivers.connection import Alarms
from msmpc.drivers.driver import Driver, Location
from protocol.errors import InputError

PROBE_SECONDS = 1.0  # between two checks for another bridge, while nothing is commanded
LOCK_SECONDS = 0.05  # for which another bridge may keep a lock while it only checks
DRIVING, IDLE = b"driving\n", b"idle   \n"  # of one length, so that a full disk still takes the change

logger = logging.getLogger("msmpc")


class Claim:
    """The right to write a device's inputs: a lock and a record for each of their slots. It is not thread-safe.

    The locks are shared by all users of the machine, and end with their process. The records are in the state folder,
    and say "driving" from the takeover until the actuators have been left safe.

    Attributes:
        taken: This bridge has taken over, and so owes the device its safe input.
        contested: Another bridge has taken over one of the inputs.
    """

    def __init__(self, driver: Driver) -> None:
        self.taken = self.contested = False
        self._url, self._alarms, self._next_probe = driver.spec.url, Alarms(), -inf
        points = driver.points.inputs.values()
        slots = [(driver.locate(point), slot) for point in points for slot in driver.slots(point, True)]
        resolved = _resolved(driver.location)
        # A name may resolve otherwise after a restart, so the records go by the name alone.
        self._records = [_record_path(f"bridge-{file_key(*given, slot)}.txt") for given, slot in slots]
        keys = sorted(
            {file_key(*place, slot) for given, slot in slots for place in (given, resolved._replace(unit=given.unit))}
        )
        self._locks = [
            FileLock(Path(tempfile.gettempdir(), f"msmpc-{key}.lock"), mode=0o666, thread_local=False) for key in keys
        ]

    def update(self, commanded: bool) -> None:
        """Take over if a controller has commanded it or a bridge died while driving, unless another bridge drives."""
        if self.taken or (monotonic() < self._next_probe and (self.contested or not commanded)):
            return
        self._next_probe = monotonic() + PROBE_SECONDS
        self.contested = not self._lock()
        cause = "this one writes nothing, and reports track, until that one has ended"
        self._alarms.update(f"another bridge on this machine drives {self._url}", cause if self.contested else None)
        orphaned = not self.contested and not all(map(_is_idle, self._records))
        if orphaned:
            logger.warning("the last bridge ended without leaving %s safe, so this one takes over at once.", self._url)
        if orphaned or (commanded and not self.contested):
            self._record(DRIVING)
            self.taken = True
        else:
            self._unlock()

    def release(self) -> None:
        """Give the inputs up, since they are safe or something else drives them."""
        if self.taken:
            self._record(IDLE)
            self._unlock()
            self.taken = False

    def _lock(self) -> bool:
        for lock in self._locks:
            try:
                lock.acquire(0.0 if self.contested else LOCK_SECONDS, poll_interval=0.002)
            except Timeout:
                return False
            except OSError as error:  # no reason to leave the plant without control
                self._alarms.update("a second bridge would go unnoticed", f"{lock.lock_file}: {error.strerror}")
        return True

    def _unlock(self) -> None:
        for lock in self._locks:
            lock.release()

    def _record(self, state: bytes) -> None:
        for path in self._records:
            try:
                _write_in_place(path, state)
            except OSError as error:
                self._alarms.update("the next bridge will not know how this one ended", f"{path}: {error.strerror}")


def _resolved(location: Location) -> Location:
    """Return the location by its host's address or its port's real path, as far as that can be found."""
    if location.host is None:
        return location._replace(port=os.path.realpath(str(location.port)))
    with suppress(OSError, ValueError):
        return location._replace(host=socket.gethostbyname(location.host))
    return location


def _record_path(name: str) -> Path:
    """Return the path of a record, which is made now if this is the first start."""
    if (folder := state_folder()) is None:
        raise InputError(f"there is no state folder in which to note that the bridge drives. {STATE_REMEDY}")
    path = folder / name
    try:
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            _write_in_place(path, IDLE)
    except OSError as error:
        with suppress(OSError):
            path.unlink()  # an empty record would stand for a bridge that died
        raise InputError(f"{path}: cannot write it ({error.strerror}). {STATE_REMEDY}") from error
    return path


def _write_in_place(path: Path, state: bytes) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.write(state)
        file.truncate()
        os.fsync(file.fileno())


def _is_idle(path: Path) -> bool:
    """Return whether a record says that no bridge drives. A damaged one does not; one that was deleted does."""
    try:
        with path.open("rb") as file:
            return file.read(len(IDLE) + 1) == IDLE
    except OSError as error:
        return isinstance(error, FileNotFoundError)
