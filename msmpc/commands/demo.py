"""``msmpc demo``."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from msmpc.console import check_installed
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
    live: Annotated[
        bool, typer.Option("--live", help="Run until stopped, with the console and controls that upset the plant.")
    ] = False,
    address: Annotated[
        str | None,
        typer.Option("--listen", metavar="HOST:PORT", help="Of --live's console. Default: as `console`, or any port."),
    ] = None,
) -> None:
    """See it all work: an experiment, a design, the loop as two processes, and its report."""
    for number in SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, _leave)
    from controller.core.solvers import SOLVERS

    if solver not in SOLVERS:
        raise InputError(f"--solver: there is no solver {solver!r}. Choose one of: {', '.join(SOLVERS)}.")
    if live:
        for option, given in (("--steps", steps), ("--lockstep", lockstep)):
            if given:
                raise InputError(f"{option}: with --live the loop runs in real time until stopped. Leave one out.")
        check_installed()
        from msmpc.demo.live import run_live

        return run_live(solver, out, plant, address)
    if address is not None:
        raise InputError("--listen: it needs --live. Add that, or leave it out.")
    from msmpc.demo.tour import tour

    tour(steps, lockstep, solver, out, plant)


def _leave(number: int, _: object) -> None:
    """Raise SystemExit, so that the children are stopped and waited for on the way out."""
    sys.exit(128 + number)
