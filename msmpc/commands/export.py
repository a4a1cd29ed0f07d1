"""``msmpc export``."""

from pathlib import Path
from typing import Annotated

import typer

from msmpc.commands import options
from msmpc.terminal.console import complain, deliver
from protocol.errors import InputError
from protocol.wire.parameters import MAX_PREVIEW


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="A design, from `msmpc design`.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The folder to write.")],
    precision: Annotated[str, typer.Option(metavar="single|double", help="Of all the arithmetic.")] = "single",
    prefix: Annotated[
        str, typer.Option(metavar="NAME", help="Starts every public name, so that controllers can share a program.")
    ] = "msmpc",
    budget: Annotated[
        int | None,
        typer.Option(min=1, max=2**30, metavar="N", help="Multiplications after which a solve is given up."),
    ] = None,
    preview: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_PREVIEW, metavar="N", help="The longest preview. By default, the horizon plus 1."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Write the controller as C99 with no heap and no I/O, and print its flash, RAM and bound on a step's work."""
    from controller.assess.fitness import refuse_unstable
    from controller.storage.designfile import load_design
    from controller.wording import quoted
    from msmpc.exporting.build import build_export
    from msmpc.exporting.folder import export_files, write_folder
    from msmpc.exporting.text import figures, warnings

    if precision not in ("single", "double"):
        raise InputError(f"--precision: {quoted(precision)} is not allowed. Give single or double.")
    design = load_design(design_file)
    if not force:
        refuse_unstable(design, design_file)
    export = build_export(design, "single" if precision == "single" else "double", prefix, budget, preview)
    write_folder(out, export_files(export))
    deliver("\n".join(f"{name + ':':8}{text}" for name, text in figures(export)))
    deliver(f"Saved {out}, in {precision} precision. Build {prefix}.c into your program; README.md there says how.")
    for found in warnings(export):
        complain(f"warning: {found}")
