"""Designs that are made once in a test run, and that its processes share through files."""

import hashlib
import os
import re
from functools import wraps
from pathlib import Path

import msmpc

FOLDER_VARIABLE = "MSMPC_TEST_DESIGNS"  # conftest.py names a new folder for each run, unless the caller has


def shared_design(make):
    """Store what ``make`` gives for each set of arguments, which their ``repr`` must tell apart without addresses."""

    @wraps(make)
    def stored(*arguments, **keywords):
        if FOLDER_VARIABLE not in os.environ:
            return make(*arguments, **keywords)
        call = re.sub(r" at 0x\w+", "", repr((make, make.__module__, arguments, keywords)))
        path = Path(os.environ[FOLDER_VARIABLE], f"{hashlib.sha256(call.encode()).hexdigest()}.npz")
        if not path.exists():
            msmpc.save_design(make(*arguments, **keywords), path)
        return msmpc.load_design(path)

    return stored
