"""``msmpc predict``."""

from pathlib import Path
from typing import Annotated

import typer

from msmpc.terminal.console import deliver
from protocol.errors import InputError


def command(
    design_file: Annotated[Path, typer.Argument(metavar="DESIGN.npz", help="A design, from `msmpc design`.")],
    log_file: Annotated[Path, typer.Argument(metavar="LOG", help="Any log that has the problem's columns.")],
    ahead: Annotated[int | None, typer.Option(min=1, metavar="K", help="Predict this many periods ahead.")] = None,
    level: Annotated[float, typer.Option(metavar="P", help="The probability of the two-sided band.")] = 0.9,
    free_run: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Simulate instead, using only the first N rows' readings."),
    ] = None,
) -> None:
    """Predict each row of a log, with a band. Prints CSV: row,output,measured,predicted,low,high."""
    if (ahead is None) == (free_run is None):
        raise InputError("give either --ahead K or --free-run N.")
    if not 0 < level < 1:
        raise InputError(f"--level: {level:g} is not allowed. Give a fraction between 0 and 1, such as 0.9.")
    from controller.storage.designfile import load_design
    from msmpc.experiment.prediction import csv_blocks, predict_log
    from msmpc.reports.design.text import print_findings

    table, findings = predict_log(load_design(design_file), log_file, ahead or 1, level, free_run)
    print_findings(findings)
    for block in csv_blocks(table):
        deliver(block)
