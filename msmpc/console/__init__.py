"""``msmpc console``: a web server on the operator's endpoint, and the one page that it serves."""

from importlib.util import find_spec

from protocol.errors import InputError


def check_installed() -> None:
    """Raise InputError unless the extra `console` is installed."""
    if not all(map(find_spec, ("starlette", "uvicorn", "uplot"))):
        raise InputError("the console needs libraries that are missing. Install them: pip install 'msmpc[console]'")
