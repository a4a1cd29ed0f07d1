"""Groups of processes that end with the demo, however that ends: one kind for POSIX, and one for Windows."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from msmpc.demo import guard


class PosixGroup:
    """A process group, led by a guard that ends it when the demo dies."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", guard.__file__, str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self.popen_options: dict[str, Any] = {"process_group": self._guard.pid}

    def endpoints(self, *names: str) -> list[str]:
        return [f"ipc://{self._folder / name}" for name in names]

    def ask_to_stop(self, process: "subprocess.Popen[bytes]") -> None:
        process.terminate()

    def close(self) -> None:
        # The guard is not yet reaped, so its number cannot have passed to another process.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, signal.SIGKILL)
        self._guard.communicate()


class WindowsGroup:
    """A job object that holds the demo, and so its children. Windows ends them when the demo's handle closes."""

    _NEW_PROCESS_GROUP, _CTRL_BREAK_EVENT = 0x200, 1
    _EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000

    def __init__(self) -> None:
        kernel = ctypes.CDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        limits = (ctypes.c_uint32 * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION on 64 bits; LimitFlags is at byte 16
        limits[4] = self._KILL_ON_CLOSE
        if kernel.SetInformationJobObject(job, self._EXTENDED_LIMITS, limits, ctypes.sizeof(limits)):
            kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))
        self.popen_options: dict[str, Any] = {"creationflags": self._NEW_PROCESS_GROUP}

    def endpoints(self, *names: str) -> list[str]:
        """Return free loopback ports, since Windows has no ipc transport."""
        with ExitStack() as probes:
            sockets = [probes.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in names]
            return [f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in sockets]

    def ask_to_stop(self, process: "subprocess.Popen[bytes]") -> None:
        """Send Ctrl-Break. ``terminate`` would give the process no time to finish its log."""
        with suppress(OSError, SystemError):  # without a console
            process.send_signal(self._CTRL_BREAK_EVENT)

    def close(self) -> None:
        """Do nothing: the job ends with the demo."""
