"""``msmpc init``."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer

from msmpc.formats.files import check_target, write_whole
from msmpc.terminal.console import say


def command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A log: text, a workbook or a .mat file.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="PROBLEM.toml", help="Where to write the problem.")],
) -> None:
    """Write a commented problem file from a log's columns."""
    check_target(out, [log])
    from msmpc.formats.starter import start_problem

    starter = start_problem(log, out.parent)
    if out.is_file() and (before := out.read_bytes()) not in (b"", starter.text.encode()):
        copies = (out.with_name(f"{out.name}.bak{number or ''}") for number in itertools.count())
        copy = next(path for path in copies if not path.exists())
        write_whole(copy, before)
        print(f"note: {out} existed, and was kept as {copy}.", file=sys.stderr)
    write_whole(out, starter.text)
    say(f"Wrote {out}. The roles are guessed, so check them:\n{starter.overview}")
    say(f"Set the limits and set-points, then run: msmpc design {out} -o design.npz --report design.html")
    for warning in starter.warnings:
        print(f"warning: {warning}", file=sys.stderr)
