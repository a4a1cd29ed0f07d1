"""Standard output for a process that must outlive its terminal."""

import os
import sys


def say(text: str) -> None:
    """Print at once. A closed pipe or a terminal that has hung up is no reason to stop, or to fail."""
    try:
        print(text, flush=True)
    except OSError:
        # Python flushes again at exit, and would turn the same error into an exit code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
