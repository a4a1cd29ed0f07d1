"""What the commands say on standard error."""

import logging
from contextlib import AbstractContextManager

from protocol.process.diagnostics import warnings_to_stderr


def log_to_stderr() -> AbstractContextManager[None]:
    logging.getLogger("msmpc").setLevel(logging.INFO)
    return warnings_to_stderr()
