"""An exported folder, compiled for this machine and called through its public interface."""

import ctypes
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Vector
from msmpc.exporting.build import Export
from msmpc.exporting.folder import export_files, write_folder


def run(*command: object) -> str:
    """Run a tool and return its output. If it fails, raise with the end of what it printed."""
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


class Compiled:
    """An export as a shared library, with one controller's state."""

    def __init__(self, export: Export, folder: Path, optimisation: str = "-O2") -> None:
        write_folder(folder, export_files(export))
        self.export, self.real = export, export.tuning.tables.flavour.real
        (folder / "size.c").write_text('#include "msmpc.h"\nconst int state_bytes = sizeof(msmpc_state);\n')
        sources = folder / "msmpc.c", folder / "size.c"
        run("cc", "-std=c99", optimisation, "-shared", "-fPIC", *sources, "-lm", "-o", folder / "controller.so")
        self.library = ctypes.CDLL(str(folder / "controller.so"))
        self.library.msmpc_planned.restype = self.library.msmpc_predicted.restype = self.real
        self.state = (ctypes.c_double * (ctypes.c_int.in_dll(self.library, "state_bytes").value // 8 + 1))()
        self._inputs = (self.real * len(export.design.problem.inputs))()
        self.status = -1
        self.call("init")

    def call(self, name: str, *arguments: Any) -> Any:
        """Call a function on the state, as ``call("set", 0, 1.5)`` for ``msmpc_set``.

        Floats and lists become reals and arrays.
        """
        return getattr(self.library, f"msmpc_{name}")(self.state, *map(self._converted, arguments))

    def find(self, name: str) -> int:
        return int(self.library.msmpc_find(name.encode()))

    def step(self, measured: Any, setpoints: Any = None, applied: Any = None) -> Vector:
        self.status = self.call("step", measured, applied, setpoints, self._inputs)
        return np.array(self._inputs, dtype=float)

    def feedback(self, measured: Any, applied: Any = None, held: Any = None, steps: int = 1) -> Vector:
        self.status = self.call("feedback", measured, applied, held, steps, self._inputs)
        return np.array(self._inputs, dtype=float)

    def _converted(self, argument: Any) -> Any:
        if isinstance(argument, list | np.ndarray):
            return (self.real * len(argument))(*argument)
        return self.real(argument) if isinstance(argument, float) else argument
