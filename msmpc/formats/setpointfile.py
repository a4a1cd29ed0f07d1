"""The operator's set-points on disk, so that they outlive the controller. One small file a loop."""

import hashlib
import logging
import os
import queue
import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec

from controller.daemon.setpoints import check_setpoints
from controller.problem.tables import Problem
from msmpc.formats.files import write_whole
from protocol.errors import InputError
from protocol.transport.endpoints import parse_endpoint

FORMAT_VERSION = 1
CLOSE_SECONDS = 0.2
_LARGEST_FILE = 2**16

logger = logging.getLogger("msmpc")


class Saved(msgspec.Struct, kw_only=True):
    format_version: int
    design: str  # its fingerprint
    samples: str
    shadow: bool  # what is tried in shadow must not reach the live controller at its next start
    revision: int  # of two files the higher wins; a small computer's clock cannot be trusted for that
    setpoints: dict[str, float]


class _Version(msgspec.Struct):
    format_version: int


class SetpointFile:
    """The file of one loop: beside the design, or in the user's state folder if it cannot be written there."""

    def __init__(self, design_file: Path, fingerprint: str, samples: str, shadow: bool) -> None:
        endpoint = parse_endpoint(samples)
        samples = endpoint.address if endpoint.file is None else f"ipc://{os.path.realpath(endpoint.file)}"
        self._saved = Saved(
            format_version=FORMAT_VERSION,
            design=fingerprint,
            samples=ascii(samples)[1:-1],  # a path need not be valid text
            shadow=shadow,
            revision=0,
            setpoints={},
        )
        key = hashlib.sha256(repr(_loop(self._saved)).encode()).hexdigest()[:12]
        folders = [Path(os.path.realpath(design_file)).parent]
        with suppress(RuntimeError):  # a service may have no home
            folders.append(Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "msmpc")
        self.paths = [folder / f"setpoints-{key}.json" for folder in dict.fromkeys(folders)]

    def read(self, problem: Problem) -> tuple[dict[str, float], Path] | None:
        """The set-points that were saved last, and where. A file that is of no use gives a warning."""
        found = None
        for path in filter(os.path.isfile, self.paths):
            try:
                saved = self._parse(path, problem)
            except InputError as error:
                logger.warning("%s: saved set-points are ignored: %s Delete the file, and set them again.", path, error)
                continue
            if saved.revision >= self._saved.revision:
                self._saved, found = saved, (saved.setpoints, path)
        return found

    def write(self, setpoints: dict[str, float]) -> None:
        self._saved = msgspec.structs.replace(self._saved, revision=self._saved.revision + 1, setpoints=setpoints)
        content, failures = msgspec.json.format(msgspec.json.encode(self._saved)) + b"\n", []
        for path in self.paths:
            try:
                _write_durably(path, content)
            except (InputError, OSError) as error:
                cause = error.__cause__ or error
                failures.append(f"{path} ({getattr(cause, 'strerror', 'not a file')})")
                continue
            for other in set(self.paths) - {path}:  # or it would come back when the user deletes this one
                with suppress(OSError):
                    other.unlink()
            return
        raise InputError(f"cannot write {' or '.join(failures)}. Point XDG_STATE_HOME to a folder with room.")

    def _parse(self, path: Path, problem: Problem) -> Saved:
        try:
            with path.open("rb") as file:
                content = file.read(_LARGEST_FILE)
            version = msgspec.json.decode(content, type=_Version).format_version
            if version != FORMAT_VERSION:
                raise InputError(f"the file has format {version}, and this msmpc reads {FORMAT_VERSION}.")
            saved = msgspec.json.decode(content, type=Saved)
        except OSError as error:
            raise InputError(f"it cannot be read ({error.strerror}).") from error
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise InputError(f"the file is damaged ({error}).") from error
        if _loop(saved) != _loop(self._saved):
            raise InputError("they are those of another loop.")
        check_setpoints(problem, saved.setpoints)
        return saved


def _loop(saved: Saved) -> tuple[str, str, bool]:
    return saved.design, saved.samples, saved.shadow


def _write_durably(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, content)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class BackgroundKeeper:
    """Writes a ``SetpointFile`` from a thread of its own, so that a slow disk never delays a step."""

    def __init__(self, file: SetpointFile) -> None:
        self._file = file
        self._wanted: tuple[int, dict[str, float]] = (0, {})  # each of these is replaced whole, so it needs no lock
        self._done: tuple[int, str | None] = (0, None)
        self._calls: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="set-points", daemon=True)

    def save(self, setpoints: dict[str, float]) -> int:
        ticket = self._wanted[0] + 1
        self._wanted = ticket, dict(setpoints)
        if self._calls.empty():
            self._calls.put(True)
        return ticket

    def outcome(self, ticket: int) -> tuple[bool, str | None]:
        done, failure = self._done
        return (True, failure) if done >= ticket else (False, None)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._calls.put(False)
        self._thread.join(CLOSE_SECONDS)

    def _work(self) -> None:
        while self._calls.get():
            ticket, setpoints = self._wanted
            try:
                self._file.write(setpoints)
                self._done = ticket, None
            except InputError as error:
                logger.warning("the set-points are not saved: %s", str(error))
                self._done = ticket, str(error)
