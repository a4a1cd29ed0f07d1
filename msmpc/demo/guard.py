"""A script that leads the demo's process group, and ends it if the demo itself is killed.

Its standard input is a pipe that only the demo holds open, so the read returns when the demo dies, however it does.
"""

import os
import shutil
import signal
import sys
import time

GRACE_SECONDS = 0.5


def guard(folder: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.buffer.read()
    os.killpg(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    guard(sys.argv[1])
