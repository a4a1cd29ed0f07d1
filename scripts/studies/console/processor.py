"""The processor time of this process and of all that it has started. Linux only."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

# The first pattern that a command line matches gives its name.
_NAMES = {
    r"-m msmpc (run|plant|console)": r"\1",
    r"chromium.*--top-chrome-webui": "chromium's own windows",
    r"chromium.*--type=renderer": "pages",
    r"chromium.*--type=gpu": "chromium's compositor",
    r"chromium": "chromium's main and network processes",
    r"playwright": "playwright",
    r"": "study",
}


def processor_seconds() -> defaultdict[str, float]:
    """Return the seconds that each kind of process has used so far."""
    parents, used = {}, {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # it has ended
            fields, pid = file.read_text().rpartition(")")[2].split(), int(file.parent.name)
            parents[pid], used[pid] = int(fields[1]), (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    family, seconds = [os.getpid()], defaultdict[str, float](float)
    for pid in family:
        family += [child for child, parent in parents.items() if parent == pid]
        with suppress(OSError):
            seconds[_name(Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " "))] += used[pid]
    return seconds


def _name(command: str) -> str:
    return next(found.expand(name) for pattern, name in _NAMES.items() if (found := re.search(pattern, command)))
