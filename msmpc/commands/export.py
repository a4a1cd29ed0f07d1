"""``msmpc export``."""

from pathlib import Path
from typing import Annotated

import typer

from msmpc.commands import options
from msmpc.terminal.console import complain, deliver
from protocol.wire.parameters import MAX_PREVIEW


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="A design, from `msmpc design`.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The folder to write, or the FMU's file.")],
    precision: Annotated[str, typer.Option(metavar="single|double", help="The type of all arithmetic.")] = "single",
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="The start of every C name, so that controllers can share a program.")
    ] = "msmpc",
    budget: Annotated[
        int | None,
        typer.Option(min=1, max=2**30, metavar="N", help="Operations that a step may spend on its solve."),
    ] = None,
    preview: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_PREVIEW, metavar="N", help="The longest preview. By default, the horizon plus 1."),
    ] = None,
    format: Annotated[
        str, typer.Option(metavar="c|fmu|arduino", help="C sources, a co-simulation FMU, or an Arduino library.")
    ] = "c",
    flash: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Exit with 1 unless it fits this flash, such as 96KiB.")
    ] = None,
    ram: Annotated[str | None, typer.Option(metavar="SIZE", help="Likewise this RAM, stack included.")] = None,
    clock: Annotated[
        str | None, typer.Option(metavar="HZ", help="Likewise its period at this clock, such as 168MHz.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Write the controller as C99 with no heap and no I/O, and print its flash, RAM and bound on a step's work."""
    from msmpc.exporting.exporter import export

    result = export(
        design_file,
        out,
        format=format,
        precision=precision,
        prefix=prefix,
        budget=budget,
        preview=preview,
        flash=flash,
        ram=ram,
        clock=clock,
        force=force,
    )
    deliver(result.summary)
    for warning in result.warnings:
        complain(f"warning: {warning}")
