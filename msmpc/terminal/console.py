"""Printing that survives the loss of its terminal, and never passes on an escape code from a file or its name."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.errors import MsmpcError
from protocol.process.diagnostics import harmless


def say(text: str) -> None:
    """Print at once. A closed pipe or a terminal that has hung up is no reason to stop, or to fail."""
    with suppress(MsmpcError):
        deliver(text)


def deliver(text: str) -> bool:
    """Print a result, which may be going to a file. Return False if the reader has left; a full disk is an error."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    with delivering():
        print(harmless(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)
        return True
    return False


def complain(text: str) -> None:
    """Print an error, a warning or a note on standard error."""
    print(harmless(text), file=sys.stderr, flush=True)


@contextmanager
def delivering() -> Iterator[None]:
    """Handle errors of standard output as ``deliver`` does, for code that prints by itself."""
    try:
        yield
    except OSError as error:
        # Python flushes again at exit, and would turn the same error into an exit code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise MsmpcError(f"cannot write to standard output ({error.strerror}).") from error
