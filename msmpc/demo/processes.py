"""Child processes that never outlive the demo."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from msmpc.demo import guard
from protocol.errors import MsmpcError

_POLL_SECONDS = 0.02
_STOP_SECONDS = 2.0
_LONGEST_FOLDER = 80  # bytes; the path of an ipc endpoint may have about 100


class Child:
    """What it prints goes to files, so that it never waits for a reader."""

    def __init__(self, name: str, command: list[str], folder: Path, group: int) -> None:
        self.name, self._out, self._err = name, folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, env=_environment(), process_group=group
            )

    @property
    def warnings(self) -> str:
        return self._err.read_text(errors="replace").strip()

    def is_ready(self) -> bool:
        self.check_alive()
        return any(line.startswith(b"ready") for line in self._out.read_bytes().splitlines())

    def is_done(self) -> bool:
        if self.process.poll():
            raise self._failure()
        return self.process.returncode is not None

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise self._failure()

    def stop(self) -> None:
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_STOP_SECONDS)
        self.process.kill()
        self.process.wait()

    def _failure(self) -> MsmpcError:
        code = self.process.returncode
        how = f"was killed by signal {-code}" if code < 0 else f"ended early, with exit code {code}"
        return MsmpcError(f"the demo's `{self.name}` process {how}.\n{self.warnings}".strip())


class Processes:
    """A process group of its own, and a folder that only this user can enter, for the sockets."""

    def __init__(self) -> None:
        short = len(os.fsencode(tempfile.gettempdir())) + len("/msmpc-12345678") <= _LONGEST_FOLDER
        self.folder = Path(tempfile.mkdtemp(prefix="msmpc-", dir=None if short else "/tmp"))
        self._children: list[Child] = []
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", guard.__file__, str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def start(self, name: str, module: str, *arguments: object) -> Child:
        # -P keeps a user's own controller.py, in the folder that they are in, from shadowing the package.
        command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
        self._children.append(Child(name, command, self.folder, self._guard.pid))
        return self._children[-1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for child in reversed(self._children):
            child.stop()
        shutil.rmtree(self.folder, ignore_errors=True)
        # The whole group, since an interrupt may have come while a child was starting. The guard is not yet reaped,
        # so its number cannot have passed to another process.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, signal.SIGKILL)
        self._guard.communicate()


def wait_until(condition: Callable[[], bool]) -> None:
    while not condition():
        time.sleep(_POLL_SECONDS)


def _environment() -> dict[str, str]:
    """A checkout that is not installed was found through the current folder, which -P takes away."""
    root = Path(__file__).resolve().parents[2]
    if Path(sys.path[0]).resolve() != root:
        return dict(os.environ)
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))}
