"""Loading a compiled library."""

import ctypes
from pathlib import Path
from typing import TypeVar

from protocol.errors import MsmpcError

Library = TypeVar("Library", bound=ctypes.CDLL)


def load_library(kind: type[Library], path: Path) -> Library:
    """Load one of msmpc's own libraries, or say how to get it."""
    try:
        return kind(str(path))
    except OSError as error:
        raise MsmpcError(
            f"msmpc's compiled core cannot be loaded ({error}). Install msmpc again with `pip install .`, "
            "where there is a C compiler or pip can fetch ziglang."
        ) from error
