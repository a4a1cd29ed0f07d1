"""The files of the designs that `run --adapt` has made. They lie beside the user's design, and never replace it."""

from pathlib import Path

from msgspec import Struct

from controller.storage.files import write_whole
from controller.storage.state import state_folder
from protocol.errors import InputError


class Adapted(Struct, frozen=True):
    """A design that stands in for the user's."""

    base: str  # the fingerprint of the user's design
    file: str  # its name beside that design, or else its whole path

    def path(self, design_file: Path) -> Path:
        """Return where the file is."""
        return design_file.parent / self.file


def store_adapted(source: Path, design_file: Path, fingerprint: str) -> str:
    """Copy a new design beside the user's, or else into the state folder, and return ``Adapted.file``."""
    stem = design_file.stem.encode(errors="replace").decode()[:60]
    name, content = f"{stem}.adapted-{fingerprint}.npz", source.read_bytes()
    try:
        write_whole(design_file.with_name(name), content)
    except InputError:
        if (folder := state_folder()) is None:
            raise
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(folder / name, content)
        return str(folder / name)
    return name
