"""``msmpc replay``."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from msmpc.terminal.console import say
from protocol.errors import InputError, MsmpcError


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="The design that the run used.")],
    run_file: Annotated[Path, typer.Argument(metavar="RUN.jsonl", help="From `msmpc run --log`.")],
    solver: Annotated[str | None, typer.Option(metavar="S", help="Another solver than the run's.")] = None,
) -> None:
    """Compute a run's inputs again. Exits with 1 if they differ."""
    from controller.core.stepper import Stepper
    from controller.daemon.replay import replay
    from controller.daemon.runlog import read_run
    from msmpc.formats.designfile import fingerprint, load_design

    design = load_design(design_file)
    header, steps = read_run(run_file)
    logged, problem = header.problem, design.problem
    if (logged.inputs.keys(), logged.outputs.keys()) != (problem.inputs.keys(), problem.outputs.keys()):
        raise InputError(f"{run_file}: this run has other signals than {design_file}. Give the design that it used.")
    if header.design != fingerprint(design):
        logging.getLogger("msmpc").warning("%s: this run used another design than %s.", run_file, design_file)
    result = replay(Stepper(design, solver or header.solver, header.patience, header.shadow), steps)
    say(f"{result.compared} steps replayed; the largest difference is {result.largest:.2g} of an input's range.")
    if result.differing:
        raise MsmpcError(f"{run_file}: the inputs differ at {result.differing} steps. First, {result.first}.")
    if result.unchecked:
        raise MsmpcError(
            f"{run_file}: {result.unchecked} steps cannot be replayed, because lines before them are missing from the "
            "log. The others match."
        )
