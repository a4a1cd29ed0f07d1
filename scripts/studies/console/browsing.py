"""A console as a process, and a browser on its page. The tests use them too."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from protocol.errors import MsmpcError
from scripts.studies.lab.processes import Process, wait_until

if TYPE_CHECKING:
    from playwright.sync_api import Browser


def addresses(console: Process) -> list[str]:
    """Wait for a console, and return its addresses for operating and for viewing."""
    console.ready()
    return wait_until(lambda: (found := re.findall(r"(https?://\S+)\n", console.stdout))[1:] and found, "the addresses")


@contextmanager
def chromium() -> Iterator["Browser"]:
    """Start the system's chromium. It is kept from the network, other than loopback."""
    from playwright.sync_api import sync_playwright

    if (program := shutil.which("chromium")) is None:
        raise MsmpcError("chromium is not installed. On Debian: apt-get install chromium")
    flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"]
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=flags) as browser:
        yield browser


def memory(process: Process, key: str = "VmRSS") -> float:
    """Return a process's resident megabytes, or with "VmHWM" the most that it has had. Linux only."""
    with open(f"/proc/{process.popen.pid}/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith(key)) / 1024
