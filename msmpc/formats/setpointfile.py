"""The operator's settings and the shutdown latch on disk, so that they outlive the controller.

There is one small file for each design of a loop. Parameters belong to the design. The mode, the inputs in manual and
the latch belong to the loop: they come from its newest file, so that no other design starts by driving a plant that
was taken from it.
"""

import hashlib
import logging
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from controller.core.decision import Mode
from controller.daemon.supervisor import Settings
from controller.daemon.worker import Worker
from msmpc.formats.files import write_whole
from protocol.errors import InputError
from protocol.transport.endpoints import parse_endpoint

FORMAT_VERSION = 2
_LARGEST_FILE = 2**18

logger = logging.getLogger("msmpc")


class Saved(msgspec.Struct, kw_only=True):
    format_version: int
    design: str  # its fingerprint
    samples: str
    shadow: bool  # what is tried in shadow must not reach the live controller at its next start
    revision: int  # of two files the higher wins; a small computer's clock cannot be trusted for that
    setpoints: dict[str, float]  # and all else that `set` was given as NAME=VALUE
    inputs: list[str] = []  # tells two plants apart that take turns at one endpoint
    mode: Mode = "auto"
    shutdown: bool = False


class _Version(msgspec.Struct):
    format_version: int


class SetpointFiles:
    """The files of one loop: beside the design, or in the user's state folder if they cannot be written there."""

    def __init__(self, design_file: Path, samples: str, shadow: bool, inputs: Iterable[str]) -> None:
        endpoint = parse_endpoint(samples)
        samples = endpoint.address if endpoint.file is None else f"ipc://{os.path.realpath(endpoint.file)}"
        self._samples = ascii(samples)[1:-1]  # a path need not be valid text
        self._design_file, self._shadow, self._inputs = design_file, shadow, sorted(inputs)
        self._revision = 0

    def paths(self, fingerprint: str) -> list[Path]:
        key = hashlib.sha256(repr((fingerprint, self._samples, self._shadow)).encode()).hexdigest()[:12]
        folders = [Path(os.path.realpath(self._design_file)).parent]
        with suppress(RuntimeError):  # a service may have no home
            folders.append(Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "msmpc")
        return [folder / f"setpoints-{key}.json" for folder in dict.fromkeys(folders)]

    def read(self, fingerprint: str) -> tuple[Settings, list[Path]]:
        """What was saved last, and the files that it comes from. The design's own warns if it is of no use."""
        found = sorted(self._found(fingerprint), key=lambda pair: pair[0].revision)
        if not found:
            return Settings({}), []
        newest, path = found[-1]
        own, own_path = next((pair for pair in reversed(found) if pair[0].design == fingerprint), (None, path))
        self._revision = newest.revision
        values = {name: value for name, value in (own.setpoints if own else {}).items() if name not in self._inputs}
        values |= {name: value for name, value in newest.setpoints.items() if name in self._inputs}
        return Settings(values, newest.mode == "track", newest.shutdown), list(dict.fromkeys([own_path, path]))

    def write(self, fingerprint: str, settings: Settings) -> None:
        self._revision += 1
        saved = Saved(
            format_version=FORMAT_VERSION,
            design=fingerprint,
            samples=self._samples,
            shadow=self._shadow,
            revision=self._revision,
            setpoints=settings.values,
            inputs=self._inputs,
            mode="track" if settings.track else "auto",
            shutdown=settings.shutdown,
        )
        content, failures, paths = msgspec.json.format(msgspec.json.encode(saved)) + b"\n", [], self.paths(fingerprint)
        for path in paths:
            try:
                _write_durably(path, content)
            except (InputError, OSError) as error:
                failures.append(f"{path} ({getattr(error.__cause__ or error, 'strerror', 'not a file')})")
                continue
            for other in set(paths) - {path}:  # or it would come back when the user deletes this one
                with suppress(OSError):
                    other.unlink()
            return
        raise InputError(f"cannot write {' or '.join(failures)}. Point XDG_STATE_HOME to a folder with room.")

    def _found(self, fingerprint: str) -> Iterator[tuple[Saved, Path]]:
        for own in self.paths(fingerprint):
            others = []
            with suppress(OSError):
                others = sorted(set(own.parent.glob("setpoints-*.json")) - {own})
            for path in filter(os.path.isfile, [*others, own]):
                try:
                    saved = _parse(path)
                    fits = saved.design == fingerprint if path == own else saved.inputs == self._inputs
                    if not fits or (saved.samples, saved.shadow) != (self._samples, self._shadow):
                        raise InputError("they are those of another loop.")
                except InputError as error:
                    if path == own:
                        message = "%s: saved settings are ignored: %s Delete the file, and set them again."
                        logger.warning(message, path, error)
                else:
                    yield saved, path


def _parse(path: Path) -> Saved:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE)
        version = msgspec.json.decode(content, type=_Version).format_version
        if 1 <= version <= FORMAT_VERSION:
            return msgspec.json.decode(content, type=Saved)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).") from error
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(f"the file is damaged ({error}).") from error
    raise InputError(f"the file has format {version}, and this msmpc reads {FORMAT_VERSION}.")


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
    """Writes from a worker's thread, so that a slow disk never delays a step."""

    def __init__(self, files: SetpointFiles, worker: Worker) -> None:
        self._files, self._worker = files, worker

    def save(self, fingerprint: str, settings: Settings) -> Future[str | None]:
        return self._worker.submit(partial(self._write, fingerprint, settings))

    def _write(self, fingerprint: str, settings: Settings) -> str | None:
        try:
            self._files.write(fingerprint, settings)
        except InputError as error:
            logger.warning("the settings are not saved: %s", str(error))
            return str(error)
        return None
