"""``msmpc demo``."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from protocol.errors import InputError
from protocol.process.stopping import SIGNALS


def command(
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Steps of the loop. Default: some seconds' worth.")
    ] = None,
    lockstep: Annotated[bool, typer.Option("--lockstep", help="The plant waits for each answer.")] = False,
    solver: Annotated[str, typer.Option(metavar="S", help="native, ecos, clarabel or osqp.")] = "native",
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="DIR", help="Where to leave the files. Nothing is overwritten.")
    ] = Path("msmpc-demo"),
    plant: Annotated[
        Path | None, typer.Option(metavar="PLANT.toml", help="Control this variant of the chain: a fault scenario.")
    ] = None,
) -> None:
    """See it all work: an experiment, a design, the loop as two processes, and its report."""
    for number in SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, _leave)
    from controller.core.solvers import SOLVERS

    if solver not in SOLVERS:
        raise InputError(f"--solver: there is no solver {solver!r}. Choose one of: {', '.join(SOLVERS)}.")
    from msmpc.demo.tour import tour

    tour(steps, lockstep, solver, out, plant)


def _leave(number: int, _: object) -> None:
    """Raise SystemExit, so that the children are stopped and waited for on the way out."""
    sys.exit(128 + number)
