"""What `run --adapt` keeps for the next start. Its designs lie beside the user's, and never replace it."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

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


class Unlearned(Struct, frozen=True):
    """A change of the plant that the design in force does not yet know, by output and input."""

    gains: list[list[Annotated[float, Meta(ge=0, le=1000)]]]  # factors
    delays: list[list[Annotated[int, Meta(ge=-5000, le=5000)]]]  # added steps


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
