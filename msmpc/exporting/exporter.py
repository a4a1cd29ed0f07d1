"""Exporting a design as C from Python. ``msmpc export`` prints this function's result."""

import os
import reprlib
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, cast

from controller.assess.fitness import refuse_unstable
from controller.core.library import Precision
from controller.storage.designfile import as_design
from controller.synthesis.design import Design
from controller.wording import quoted
from msmpc.amounts import Amount
from msmpc.exporting.arduino import arduino_files
from msmpc.exporting.build import MOST_BUDGET
from msmpc.exporting.fitting.hardware import Hardware
from msmpc.exporting.fitting.savings import Variant
from msmpc.exporting.fitting.verdict import fitted
from msmpc.exporting.fmu import check_fmu_path, write_fmu
from msmpc.exporting.folder import export_files, write_folder
from msmpc.exporting.naming import DEFAULT_PREFIX, check_prefix
from msmpc.exporting.text import export_figures, export_warnings
from protocol.errors import InputError
from protocol.wire.parameters import MAX_PREVIEW

_NEXT_STEPS = {
    "c": "Build {prefix}.c into your program; README.md there says how.",
    "fmu": "It is for co-simulation by FMI 2.0, with a communication step of at most {period:g} s.",
    "arduino": "Put it in your sketchbook's libraries/ or in PlatformIO's lib/; README.md there says more.",
}


@dataclass(frozen=True, repr=False)
class ExportResult:
    """What ``export`` wrote, what the controller needs on a board, and how it did in its trial."""

    folder: Path  # with the format "fmu", the file
    files: tuple[Path, ...]
    flash: int  # bytes: the tables, and an estimate of the code
    table_bytes: int
    code_bytes: int
    ram: int  # bytes: the state, and an allowance for the stack
    state_bytes: int
    stack_bytes: int
    instructions: int  # a bound on one step, on a Cortex-M4F
    operations: int  # the same bound in multiply-adds with their loads
    budget: int  # operations that a step may spend on its solve
    median_work: int  # operations of a solve in the trial
    most_work: int
    trial_steps: int
    difference: float  # the trial's largest from ``Controller``'s inputs, as a share of an input's range
    warnings: tuple[str, ...]
    summary: str  # the figures as the command prints them

    def __repr__(self) -> str:
        return "\n".join([self.summary, *(f"warning: {warning}" for warning in self.warnings)])


def export(
    design: Design | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    format: str = "c",
    precision: str = "single",
    prefix: str = DEFAULT_PREFIX,
    budget: int | None = None,
    preview: int | None = None,
    flash: Amount | None = None,
    ram: Amount | None = None,
    clock: Amount | None = None,
    force: bool = False,
) -> ExportResult:
    """Write a design's controller as C99 with no heap and no I/O, as ``msmpc export`` does.

    The exported arithmetic is first tried against ``Controller`` in a simulated closed loop, which needs no compiler.
    An earlier export in the folder is replaced, and other files stay. Nothing is printed.

    Args:
        design: A design, or the path of its file.
        folder: Where to write the C file, its header, a self-test, example firmware and a README. For an FMU, the
            file to write.
        format: "c", "arduino" for a library that PlatformIO takes too, or "fmu", which needs a C compiler.
        precision: "single" or "double", for all the arithmetic.
        prefix: Starts the files' names and every public C name, so that several controllers can share a program.
        budget: The operations that a step may spend on its solve, before it falls back on the regulator. By default,
            enough for large set-point steps.
        preview: The most entries that a preview can have. By default, the horizon plus 1.
        flash: The board's flash for the controller, in bytes or as a text such as "96KiB".
        ram: Likewise its RAM.
        clock: The board's clock, in hertz or as a text such as "168MHz". Without a ``budget``, that is lowered as far
            as the period needs, if the loop then costs at most 5 % more and keeps its limits.
        force: Export a design even if its closed loop is unstable.

    Returns:
        The flash, RAM and bound on a step that the controller needs, with the trial's figures. Read its ``warnings``:
        the folder is written even if single precision does not reproduce the loop.

    Raises:
        InputError: An argument is not allowed, the loop is unstable, or a file that you have edited would be lost.
            Nothing has been written.
        MsmpcError: It does not fit the board. The message names the settings that would make it fit, and what each
            costs in closed loop. Nothing has been written.

    Example:
        >>> result = msmpc.export("design.npz", "firmware/oven", prefix="oven")
        >>> result.flash < 256_000 and not result.warnings
        True
    """
    if not isinstance(format, str) or format not in _NEXT_STEPS:
        raise InputError(f"--format: {quoted(str(format))} is not allowed. Give c, fmu or arduino.")
    if precision not in ("single", "double"):
        raise InputError(f"--precision: {quoted(str(precision))} is not allowed. Give single or double.")
    budget, preview = _count("--budget", budget, MOST_BUDGET), _count("--preview", preview, MAX_PREVIEW)
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder: {reprlib.repr(folder)} is not a path. Give that of the folder to write.")
    folder = Path(folder)
    check_prefix(prefix)
    if format == "fmu":
        check_fmu_path(folder)
    source, design = str(design) if isinstance(design, str | os.PathLike) else "the design", as_design(design, "export")
    hardware = Hardware.of(flash, ram, clock, design.period)
    if not force:
        refuse_unstable(design, source)

    built = fitted(Variant(design, cast(Precision, precision), preview), prefix, budget, hardware)
    if format == "fmu":
        write_fmu(built, folder)
        files = [folder]
    else:
        texts = arduino_files(built) if format == "arduino" else export_files(built)
        write_folder(folder, texts)
        files = [folder / name for name in texts]
    lines = [f"{name + ':':8}{text}" for name, text in export_figures(built)]
    next_step = _NEXT_STEPS[format].format(prefix=prefix, period=design.period)
    saved = f"Saved {folder}, in {precision} precision. {next_step}"
    cost, trial = built.cost, built.trial
    return ExportResult(
        folder=folder,
        files=tuple(files),
        flash=cost.flash,
        table_bytes=cost.tables,
        code_bytes=cost.code,
        ram=cost.ram,
        state_bytes=cost.state,
        stack_bytes=cost.stack,
        instructions=cost.instructions,
        operations=cost.operations,
        budget=built.tuning.tables.c.budget,
        median_work=trial.median_work,
        most_work=trial.most_work,
        trial_steps=trial.steps,
        difference=trial.difference,
        warnings=tuple(export_warnings(built)),
        summary="\n".join([*lines, saved]),
    )


def _count(option: str, value: Any, most: int) -> int | None:
    """Return an optional whole number from 1 to ``most``, or raise InputError."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{option}: {reprlib.repr(value)} is not allowed. Give a whole number from 1 to {most:,}.")
    return int(value)
