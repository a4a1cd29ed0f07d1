"""msmpc as a contender: its core, its exported C, and its Python class."""

from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Vector
from controller.core.library import Precision
from controller.core.stepper import Stepper
from controller.native.build import SOURCES
from msmpc.exporting.build import build_export
from msmpc.exporting.folder import export_files, write_folder
from scripts.studies.bench.tracking.loop import Contender, library, pointers
from scripts.studies.plants.masses import Masses


def native(case: Masses, design: msmpc.Design, folder: Path) -> Contender:
    """Return the core that ``msmpc run`` uses."""
    stepper = Stepper(design)
    engine, first = stepper.engine, stepper.snapshot()
    calls = library(folder, "native", "native.c", f"-I{SOURCES}", engine.core._name)
    for name in ("age", "applied", "held"):
        engine.sample[name][:] = np.nan
    engine.sample.c.steps = 1
    blocks = stepper.tuning.tables, engine.state, engine.sample, engine.command
    own = pointers(*(block.pointer for block in blocks), np.array(case.pushed, dtype=np.intc))

    def start() -> Any:
        stepper.reset()
        stepper.restore(first)
        return own

    return Contender(start, calls.feedback, calls.prepare)


def exported(case: Masses, design: msmpc.Design, folder: Path, precision: Precision = "single") -> Contender:
    """Return the C that ``msmpc export`` writes, compiled for this processor."""
    write_folder(own := folder / precision, export_files(build_export(design, precision)))
    calls = library(own, "exported", "exported.c", f"-I{own}", own / "msmpc.c")
    tracked = np.array([calls.msmpc_find(f"x{i}.setpoint".encode()) for i in case.pushed], dtype=np.intc)
    return Contender(lambda: (calls.start(), tracked)[1], calls.feedback, calls.prepare)


def from_python(case: Masses, design: msmpc.Design) -> Contender:
    """Return ``Controller.step``, which has both phases in it."""
    outputs, tracked = list(design.problem.outputs), [f"x{i}" for i in case.pushed]

    def start() -> Any:
        controller, last = msmpc.Controller(design), np.zeros(len(tracked))

        def law(readings: Vector, setpoints: Vector) -> tuple[Any, float]:
            measured = dict(zip(outputs, readings.tolist(), strict=True))
            changed = dict(zip(tracked, setpoints.tolist(), strict=True)) if (setpoints != last).any() else None
            last[:], began = setpoints, perf_counter()
            inputs = controller.step(measured, None, changed).inputs
            return inputs.values(), perf_counter() - began

        return law

    return Contender.in_python(case, start, 5)
