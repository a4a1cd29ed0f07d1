"""The command behind ``scripts/paper``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from msmpc.commands.options import Seed
from msmpc.terminal.progress import progress_bar
from protocol.errors import InputError, MsmpcError


def command(
    trials: Annotated[int, typer.Option(min=1, metavar="N", help="Trials at the paper's 1,000 rows.")] = 1000,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("paper-study"),
    seed: Seed = 0,
    jobs: Annotated[int | None, typer.Option(min=1, metavar="N", help="Workers; one a core unless given.")] = None,
) -> None:
    """Repeat the paper's study: Figure 1, Tables 1 and 2, and cost against violations at four lengths of log.

    The other lengths get at most 100 trials. The slow sequential baseline runs in a tenth of the trials, or 5.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot make this folder ({error.strerror}). Choose another --out.") from error
    from scripts.studies.paper.run import run_study

    with progress_bar("Computing the reachable sets") as progress:
        study = run_study(trials, out, seed, jobs or -1, progress)
    print(study.tables())
    print(f"The tables, the figures and study.json are in {out}")


def main() -> None:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(command)
    try:
        app(prog_name="scripts/paper")
    except MsmpcError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
