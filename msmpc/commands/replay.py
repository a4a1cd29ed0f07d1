"""``msmpc replay``."""

from pathlib import Path
from typing import Annotated

import typer

from msmpc.terminal.console import say
from protocol.errors import MsmpcError


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="The design that the run used.")],
    run_files: Annotated[
        list[Path], typer.Argument(metavar="RUN.jsonl...", help="From `msmpc run --log`, or the parts of one.")
    ],
    solver: Annotated[str | None, typer.Option(metavar="S", help="Another solver than the run's.")] = None,
    others: Annotated[
        list[Path] | None,
        typer.Option("--design", metavar="OTHER.npz", help="One that the run also used. May be repeated."),
    ] = None,
) -> None:
    """Compute a run again. Exits with 1 if it differs from the log, or the log lacks steps."""
    from controller.daemon.audit import Designs, audit
    from controller.runlog import find_runs

    designs, faults = Designs([design_file, *(others or [])]), []
    for run in find_runs(run_files):
        summary, found = audit(run, designs, solver)
        say(summary)
        faults += [f"{run.path}: {fault}" for fault in found]
    if faults:
        raise MsmpcError("\n".join(faults))
