"""``msmpc init``."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from controller.storage.files import check_target, write_whole
from msmpc.terminal.console import complain, say


def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of one plant, or msmpc's own run logs.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="PROBLEM.toml", help="Where to write the problem.")],
) -> None:
    """Write a commented problem file from a log's columns."""
    from controller.data.formats.sources import log_paths
    from msmpc.formats.starter import start_problem

    check_target(out, log_paths(map(str, logs)))
    starter = start_problem(logs, out.parent)
    if out.is_file() and (before := out.read_bytes()) not in (b"", starter.text.encode()):
        copies = (out.with_name(f"{out.name}.bak{number or ''}") for number in itertools.count())
        copy = next(path for path in copies if not path.exists())
        write_whole(copy, before)
        complain(f"note: {out} existed, and was kept as {copy}.")
    write_whole(out, starter.text)
    say(f"Wrote {out}. The roles are guessed, so check them:\n{starter.overview}")
    say(f"Set the limits and set-points, then run: msmpc design {out} -o design.npz --report design.html")
    for warning in starter.warnings:
        complain(f"warning: {warning}")
