"""Child processes that never outlive the demo."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from msmpc.demo.groups import PosixGroup, WindowsGroup
from msmpc.terminal.console import complain
from protocol.errors import MsmpcError

_POLL_SECONDS = 0.02
_STOP_SECONDS = 2.0
_LONGEST_FOLDER = 80  # bytes; the path of an ipc endpoint may have about 100


class Child:
    """One command of the demo. What it prints goes to files, so that it never waits for a reader."""

    def __init__(self, name: str, command: list[str], folder: Path, group: PosixGroup | WindowsGroup) -> None:
        self.name, self._out, self._err = name, folder / f"{name}.out", folder / f"{name}.err"
        self._group = group
        environment = _environment() | {"XDG_STATE_HOME": str(folder)}  # a demo leaves no record of its loop behind
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, env=environment, **group.popen_options
            )

    @property
    def warnings(self) -> str:
        return self._err.read_text(errors="replace").strip()

    def pass_on_warnings(self) -> None:
        for line in self.warnings.splitlines():
            if not re.match(r" *\d+% ", line):  # its progress is no news by now
                complain(f"      {self.name}: {line}")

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
        self._group.ask_to_stop(self.process)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_STOP_SECONDS)
        self.process.kill()
        self.process.wait()

    def _failure(self) -> MsmpcError:
        code = self.process.returncode
        how = f"was killed by signal {-code}" if code < 0 else f"ended early, with exit code {code}"
        return MsmpcError(f"the demo's `{self.name}` process {how}.\n{self.warnings}".strip())


class Processes(ExitStack):
    """A context for the demo's children, with a process group of their own and a private folder for their sockets."""

    def __init__(self) -> None:
        super().__init__()
        short = len(os.fsencode(tempfile.gettempdir())) + len("/msmpc-12345678") <= _LONGEST_FOLDER
        self.folder = Path(tempfile.mkdtemp(prefix="msmpc-", dir=None if short or os.name == "nt" else "/tmp"))
        self.group = WindowsGroup() if os.name == "nt" else PosixGroup(self.folder)
        self.callback(self.group.close)  # an interrupt may come while a child is starting
        self.callback(shutil.rmtree, self.folder, ignore_errors=True)

    def start(self, name: str, *arguments: object, module: str | None = None) -> Child:
        """Start the command ``msmpc NAME``, or else a ``module`` that goes by that name."""
        program = ["msmpc", name] if module is None else [module]
        # -P keeps a user's own controller.py, in the folder that they are in, from shadowing the package.
        child = Child(name, [sys.executable, "-P", "-m", *program, *map(str, arguments)], self.folder, self.group)
        self.callback(child.stop)
        return child


def wait_until(condition: Callable[[], bool]) -> None:
    while not condition():
        time.sleep(_POLL_SECONDS)


def _environment() -> dict[str, str]:
    """Return the children's environment. With -P, they find a checkout that is not installed only by PYTHONPATH."""
    root = Path(__file__).resolve().parents[2]
    if Path(sys.path[0]).resolve() != root:
        return dict(os.environ)
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))}
