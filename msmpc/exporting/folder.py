"""An export's folder, whose files are written all or none, but never over a user's own work."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

from msmpc.exporting.build import Export
from msmpc.exporting.naming import DEFAULT_PREFIX
from msmpc.exporting.rendering import render, templates_in
from protocol.errors import InputError

_COMMENTS = {".md": "<!-- {} -->", **dict.fromkeys((".txt", ".cmake", ".toml", ".properties"), "# {}")}
_STAMP = re.compile(r"Written by msmpc export\. Checksum ([0-9a-f]{12})")


def export_files(export: Export) -> dict[str, str]:
    """Return the text of each file of the format "c", by its path in the folder."""
    texts = render(export, ("CMakeLists.txt", "README.md", *templates_in("examples")))
    return stamped({name.replace(DEFAULT_PREFIX, export.prefix): text for name, text in texts.items()})


def stamped(files: dict[str, str]) -> dict[str, str]:
    """Give each file a first line with its checksum, by which a later export knows that it was not edited."""
    return {name: _stamped(name, text) for name, text in files.items()}


def write_folder(folder: Path, files: dict[str, str]) -> None:
    """Write the files, replacing an earlier export. Other files in the folder stay."""
    try:
        for name in files:
            _check_replaceable(folder, folder / name)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder, ignore_cleanup_errors=True) as drafts:
            for number, (name, text) in enumerate(files.items()):
                Path(drafts, str(number)).write_text(text, encoding="utf-8", newline="\n")
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for number, name in enumerate(files):
                Path(drafts, str(number)).replace(folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from error


def _check_replaceable(folder: Path, path: Path) -> None:
    for parent in path.parents:
        if parent.exists() and not parent.is_dir():
            raise InputError(f"{parent}: this is a file, and the export needs a folder. Choose another path.")
        if parent.is_relative_to(folder) and parent.exists() and not os.access(parent, os.W_OK):
            raise InputError(f"{parent}: this folder cannot be written. Choose another.")
    if path.exists():
        first, _, rest = (path.read_text(encoding="utf-8", errors="replace") if path.is_file() else "").partition("\n")
        stamp = _STAMP.search(first)
        if not stamp or stamp[1] != _checksum(rest):
            cause = "has been edited since it was exported" if stamp else "is not from an earlier export"
            raise InputError(f"{path}: it {cause}, and would be lost. Move it away, or choose another folder.")


def _stamped(name: str, text: str) -> str:
    comment = _COMMENTS.get(Path(name).suffix, "/* {} */")
    return comment.format(f"Written by msmpc export. Checksum {_checksum(text)}") + "\n" + text


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
