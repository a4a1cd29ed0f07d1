"""Run msmpc's commands as real processes, and read what they write."""

import csv
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[3]
MSMPC = (sys.executable, "-m", "msmpc")
PATIENCE = 120.0  # seconds; enough for a `design` on a loaded machine


def environment() -> dict[str, str]:
    """Return the environment of a child process, which imports this checkout."""
    return {**os.environ, "PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}


def msmpc(*arguments: object, cwd: Path | str | None = None) -> subprocess.CompletedProcess[str]:
    """Run a command to its end."""
    command = [*MSMPC, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, cwd=cwd, env=environment())


def wait_until(
    condition: Callable[[], Any], what: str = "the condition", timeout: float = PATIENCE, poll: float = 0.005
) -> Any:
    """Poll until ``condition()`` is true, and return its value. The timeout only ends a hang."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(poll)
    return value


@contextmanager
def repeating(work: Callable[[], object]) -> Iterator[None]:
    """Call ``work`` over and over in a thread, which owns whatever sockets it uses until the block ends."""
    done = threading.Event()

    def loop() -> None:
        while not done.is_set():
            work()

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def whole_lines(path: Path) -> list[str]:
    """Return the complete lines of a file that a process may still be writing."""
    return path.read_text().split("\n")[:-1] if path.exists() else []


class Wire:
    """The two endpoints of one loop."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)
        self.samples, self.commands = f"ipc://{folder}/samples", f"ipc://{folder}/commands"
        self.flags = ("--samples", self.samples, "--commands", self.commands)


@contextmanager
def private_wire() -> Iterator[Wire]:
    """Give endpoints in a folder of their own, since pytest's paths can be too long for ipc."""
    with tempfile.TemporaryDirectory(prefix="msmpc-") as folder:
        yield Wire(folder)


class Process:
    """A command in the background, used as ``with Process("plant", ...) as plant``.

    At the end it is killed if it lives, and its standard error is passed on unless it is ``quiet``.
    """

    def __init__(
        self, *arguments: object, program: Sequence[object] = MSMPC, cwd: Path | str | None = None, quiet: bool = False
    ) -> None:
        self._quiet = quiet
        # Files, not pipes: nobody has to keep reading them.
        self._folder = tempfile.TemporaryDirectory(prefix="msmpc-")
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            command = [*map(str, program), *map(str, arguments)]
            self.popen = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=cwd, env=environment()
            )

    @property
    def stdout(self) -> str:
        return self._out.read_text(errors="replace")

    @property
    def stderr(self) -> str:
        return self._err.read_text(errors="replace")

    @property
    def alive(self) -> bool:
        return self.popen.poll() is None

    def ready(self) -> Self:
        """Wait for the line that starts with ``ready``."""

        def said() -> bool:
            return any(line.startswith("ready") for line in self.stdout.splitlines())

        wait_until(lambda: said() or not self.alive, "ready")
        assert said(), f"it ended with {self.popen.returncode} before it was ready:\n{self.stderr}"
        return self

    def send(self, number: int) -> None:
        self.popen.send_signal(number)

    def freeze(self) -> None:
        """Suspend the process, and wait until it is suspended. SIGCONT resumes it."""
        self.send(signal.SIGSTOP)
        os.waitpid(self.popen.pid, os.WUNTRACED)

    def wait(self, timeout: float = PATIENCE) -> int:
        return self.popen.wait(timeout)

    def stop(self, number: int = signal.SIGTERM) -> int:
        """Send a signal, and return the exit code."""
        self.send(number)
        return self.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.popen.kill()
        self.popen.wait()
        if not self._quiet:
            print(self.stderr, end="", file=sys.stderr)  # pytest shows it if the test fails
        self._folder.cleanup()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def read_csv(path: Path) -> list[dict[str, float]]:
    """Read a plant's log as one dict for each row, with NaN for an empty cell."""
    with open(path, newline="") as file:
        return [{name: float(cell or "nan") for name, cell in row.items()} for row in csv.DictReader(file)]


def refusal(result: subprocess.CompletedProcess[str]) -> str:
    """Check that a command refused its input, and return its message."""
    assert result.returncode == 2, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr
