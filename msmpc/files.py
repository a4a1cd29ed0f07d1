"""Writing a result file whole or not at all."""

import os
from collections.abc import Iterable
from pathlib import Path

from protocol.errors import InputError


def check_target(path: Path, sources: Iterable[Path] = ()) -> None:
    """Refuse, before any long work, a path that cannot be written or that names one of the work's own sources."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another path.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path}: this file is an input of the command. Choose another name for the result.")


def write_whole(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step, so that a failure leaves what was there."""
    check_target(path)
    data = content.encode() if isinstance(content, str) else content
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced by a file
            path.write_bytes(data)
            return
        with draft.open("wb") as file:
            file.write(data)
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Choose another path.") from error
    finally:
        if draft.exists():
            draft.unlink()
