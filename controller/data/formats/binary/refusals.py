"""The errors that all readers of binary files share."""

from collections.abc import Iterator
from contextlib import contextmanager

from controller.problem import size_limits
from protocol.errors import InputError


@contextmanager
def refusing_damage(source: str, cause: str, remedy: str) -> Iterator[None]:
    """Turn any error into an InputError, since the libraries raise nearly anything for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source}: {cause} ({' '.join(str(error).split())!r}). {remedy}") from error


def check_unpacked_size(source: str, size: int, remedy: str) -> None:
    """Refuse a file that unpacks to more bytes than any file may have."""
    if size > (most := size_limits.MAX_FILE_BYTES):
        raise InputError(f"{source}: unpacked, it is larger than the limit of {most / 1e6:,.0f} MB. {remedy}")


def missing_extra(source: str, kind: str, package: str) -> InputError:
    """Return the error for a kind of file whose optional package is not installed."""
    return InputError(f'{source}: {kind} files need {package}. Run pip install "msmpc[logs]", or export it as CSV.')
