"""A loop's record on disk: the operator's settings, the mode and the latches, which outlive the controller.

The record is in the state folder, so that it is found wherever the design lies. Once it holds anything, a copy goes
beside the design, for a start by another user or in a new container. The highest revision counts.

A whole record ends with a line break. A controller that cannot save a change cuts that off, which takes no room on the
disk, and so tells its successor that the record is out of date.
"""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from controller.daemon.adapted import Adapted, Unlearned
from controller.daemon.supervisor import Settings
from controller.decision import Distrust, Mode
from controller.storage.files import write_whole
from controller.storage.state import STATE_REMEDY, file_key, state_folder
from protocol.errors import InputError
from protocol.transport.endpoints import parse_endpoint

FORMAT_VERSION = 3  # formats 1 and 2 had a file for each design of a loop
_LARGEST_FILE = 2**18


class Saved(msgspec.Struct, kw_only=True):
    """The content of one settings file."""

    format_version: int
    design: str  # its fingerprint
    samples: str
    shadow: bool  # what is tried in shadow must not reach the live controller at its next start
    revision: int  # of two files the higher wins; a small computer's clock cannot be trusted for that
    setpoints: dict[str, float]  # and all else that `set` was given as NAME=VALUE
    inputs: list[str] = []  # tells two plants apart that take turns at one endpoint
    mode: Mode = "auto"
    shutdown: bool = False
    designed: dict[str, float | None] = {}  # that design's own value for each of the operator's bounds
    distrusted: dict[str, Distrust] = {}  # by output
    adapted: Adapted | None = None
    unlearned: Unlearned | None = None


class _Version(msgspec.Struct):
    format_version: int


@dataclass(frozen=True)
class SavedSettings:
    """What the files of a loop hold. With no ``paths`` and no ``faults``, this is its first start."""

    settings: Settings
    design: str | None  # the fingerprint of the design under which they were saved
    paths: list[Path]  # of the files that could be read
    faults: list[str]  # why the settings may not be the last ones, as clauses


class SettingsFiles:
    """The files of one loop. A loop is an endpoint for samples and its inputs, in shadow or not."""

    def __init__(self, design_file: Path, samples: str, shadow: bool, inputs: Iterable[str]) -> None:
        endpoint = parse_endpoint(samples)
        samples = endpoint.address if endpoint.file is None else f"ipc://{os.path.realpath(endpoint.file)}"
        self._samples = ascii(samples)[1:-1]  # a path need not be valid text
        self.shadow, self._inputs = shadow, sorted(inputs)
        name, folder = f"setpoints-{file_key(self._inputs, self._samples, shadow)}.json", state_folder()
        self.beside = Path(os.path.realpath(design_file)).parent / name
        self.central = None if folder is None else folder / name
        self.paths = list(dict.fromkeys(filter(None, (self.central, self.beside))))
        self._revision = 0
        self._damaged: list[Path] = []

    def read(self, fingerprint: str) -> SavedSettings:
        """Return what was saved last. ``fingerprint`` is the design's, which names its files of formats 1 and 2."""
        earlier = f"setpoints-{file_key(fingerprint, self._samples, self.shadow)}.json"
        own, found, faults = [*self.paths, *(path.with_name(earlier) for path in self.paths)], [], []
        for path in self._candidates():
            try:
                saved, whole = _parse(path)
                if self._is_of_this_loop(saved, fingerprint):
                    found.append((saved, whole, path))
                elif path in self.paths:
                    raise InputError("holds the settings of another loop")
            except InputError as error:
                if path in own:
                    faults.append(f"{path} {error}")
                    self._damaged.append(path)
        if not found:
            return SavedSettings(Settings({}), None, [], faults)
        found.sort(key=lambda each: (each[0].format_version == FORMAT_VERSION, each[0].revision, not each[1]))
        (newest, whole, path), self._revision = found[-1], max(saved.revision for saved, _, _ in found)
        if not whole:
            faults.append(f"{path} is out of date, since a change could not be saved")
        values = newest.setpoints
        if newest.format_version < FORMAT_VERSION:  # a design's own parameters were kept for its return
            for saved in [saved for saved, _, _ in found if saved.design == fingerprint][-1:]:
                values = {name: v for name, v in saved.setpoints.items() if name not in self._inputs} | values
        latches = newest.shutdown, newest.designed, newest.distrusted
        settings = Settings(values, newest.mode == "track", *latches, newest.adapted, newest.unlearned)
        return SavedSettings(settings, newest.design, [path for _, _, path in found], faults)

    def write(self, fingerprint: str, settings: Settings) -> str | None:
        """Save the settings, and return why the state folder did not take them, if only the design's folder did.

        If neither does, it raises InputError. A copy that could not be replaced is marked as out of date.
        """
        self._revision = max([self._revision, *map(_revision_of, self.paths)]) + 1  # a second controller writes too
        saved = Saved(
            format_version=FORMAT_VERSION,
            design=fingerprint,
            samples=self._samples,
            shadow=self.shadow,
            revision=self._revision,
            setpoints=settings.values,
            inputs=self._inputs,
            mode="track" if settings.track else "auto",
            shutdown=settings.shutdown,
            designed=dict(settings.designed),
            distrusted=dict(settings.distrusted),
            adapted=settings.adapted,
            unlearned=settings.unlearned,
        )
        content, failures = msgspec.json.format(msgspec.json.encode(saved)) + b"\n", dict[Path, str]()
        for path in self._damaged:  # the user may want to look into it
            with suppress(OSError):
                shutil.copyfile(path, path.with_suffix(".damaged"))
        if settings.shutdown:  # at once, since the process may be killed before a slow disk has taken the new file
            _mark_out_of_date(self.paths[0])
        for path in self.paths:
            spare = path != self.central and self.central is not None and not failures
            if spare and settings == Settings({}) and not os.path.exists(path):
                continue
            try:
                _write_durably(path, content)
            except (InputError, OSError) as error:
                failures[path] = f"{path} ({getattr(error.__cause__ or error, 'strerror', 'not a file')})"
                _mark_out_of_date(path)
        if len(failures) == len(self.paths):
            raise InputError(f"cannot write {' or '.join(failures.values())}. {STATE_REMEDY}")
        for path in set(self._damaged) - set(self.paths):
            with suppress(OSError):
                path.unlink()
        self._damaged = []
        if self.central is None:
            return f"there is no state folder. {STATE_REMEDY}"
        return f"cannot write {failures[self.central]}. {STATE_REMEDY}" if self.central in failures else None

    def _candidates(self) -> list[Path]:
        paths = set(self.paths)
        for own in self.paths:
            with suppress(OSError):
                paths.update(own.parent.glob("setpoints-*.json"))
        return sorted(filter(os.path.isfile, paths))

    def _is_of_this_loop(self, saved: Saved, fingerprint: str) -> bool:
        """Return whether a file is this loop's. One input in common will do: a new design may add or drop some."""
        related = saved.design == fingerprint or not set(saved.inputs).isdisjoint(self._inputs)
        return related and (saved.samples, saved.shadow) == (self._samples, self.shadow)


def _parse(path: Path) -> tuple[Saved, bool]:
    """Return a file's content, and whether it is up to date. An error's text is to follow the file's name."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE)
        version = msgspec.json.decode(content, type=_Version).format_version
        if 1 <= version <= FORMAT_VERSION:
            return msgspec.json.decode(content, type=Saved), version < 3 or content.endswith(b"\n")
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from error
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(f"is damaged ({error})") from error
    raise InputError(f"has format {version}, and this msmpc reads up to {FORMAT_VERSION}")


def _revision_of(path: Path) -> int:
    try:
        return _parse(path)[0].revision if os.path.isfile(path) else 0
    except InputError:
        return 0


def _mark_out_of_date(path: Path) -> None:
    with suppress(OSError), path.open("r+b") as file:
        file.truncate(len(file.read(_LARGEST_FILE).rstrip()))
        os.fsync(file.fileno())


def _write_durably(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, content)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
