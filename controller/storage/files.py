"""Writing a result file whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from protocol.errors import InputError


def check_target(path: Path, sources: Iterable[Path] = ()) -> None:
    """Refuse, before any long work, a path that cannot be written or that names one of the work's own sources."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another path.")
        if path.exists() and any(os.path.exists(source) and path.samefile(source) for source in sources):
            raise InputError(f"{path}: this file is an input of the command. Choose another name for the result.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    except OSError as error:
        raise _unwritable(path, error) from error


def write_whole(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step, so that a failure leaves what was there."""
    check_target(path)
    data = content.encode() if isinstance(content, str) else content
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced by a file
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise _unwritable(path, error) from error


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write it ({error.strerror}). Choose another path.")
