"""The folder for what must outlive a process, wherever that process is started from."""

import hashlib
import os
from pathlib import Path

from platformdirs import user_state_dir

STATE_REMEDY = "Point XDG_STATE_HOME to a folder that can be written and has room."


def state_folder() -> Path | None:
    """Return msmpc's state folder, which need not exist yet. A user with no home has none."""
    for variable in ("XDG_STATE_HOME", "STATE_DIRECTORY"):  # the second is systemd's, and may list several
        if given := os.environ.get(variable):
            return Path(os.path.abspath(given.split(os.pathsep)[0]), "msmpc")
    folder = Path(user_state_dir("msmpc", appauthor=False))
    return folder if folder.is_absolute() else None


def file_key(*parts: object) -> str:
    """Return a short text for a file's name that differs for different ``parts``."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
