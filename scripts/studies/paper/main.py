"""Repeat the paper's study: Figure 1, Tables 1 and 2, and cost against violations at four lengths of log.

The other lengths get at most 100 trials. The slow sequential baseline runs in a tenth of the trials, or 5.
"""

from argparse import ArgumentParser
from pathlib import Path

from msmpc.terminal.progress import progress_bar
from protocol.errors import InputError
from scripts.studies.command_line import at_least
from scripts.studies.paper.run import run_study


def main(parser: ArgumentParser) -> None:
    parser.add_argument("--trials", type=at_least(1), default=1000, metavar="N", help="at the paper's 1,000 rows")
    parser.add_argument("--out", type=Path, default=Path("paper-study"), metavar="DIR", help="for the results")
    parser.add_argument("--seed", type=at_least(0), default=0, metavar="N")
    parser.add_argument("--jobs", type=at_least(1), metavar="N", help="workers; one a core by default")
    options = parser.parse_args()
    out = options.out
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot make this folder ({error.strerror}). Choose another --out.") from error
    with progress_bar("Computing the reachable sets") as progress:
        study = run_study(options.trials, out, options.seed, options.jobs or -1, progress)
    print(study.tables())
    print(f"The tables, the figures and study.json are in {out}")
