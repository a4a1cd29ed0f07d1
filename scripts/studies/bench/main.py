"""Time the solvers, the step and the daemon, each beside a baseline in the same run."""

import tempfile
from argparse import ArgumentParser
from pathlib import Path

from scripts.studies.bench import loop, solvers
from scripts.studies.bench.cases import CASES
from scripts.studies.bench.peers import PEERS
from scripts.studies.bench.steps import whole_steps
from scripts.studies.command_line import add_names

PARTS = {"steps": lambda workspace: whole_steps(round(1500 * workspace.share)), **loop.PARTS}


def main(parser: ArgumentParser) -> None:
    add_names(parser, "parts", [*CASES, *PARTS])
    parser.add_argument("--seconds", type=float, help="about what each slow solver gets for each case; 2 by default")
    parser.add_argument("--quick", action="store_true", help="a fifth of the steps, and no interior-point peers")
    arguments = parser.parse_args()
    parts, share = arguments.parts, 0.2 if arguments.quick else 1.0
    peers = {} if arguments.quick else PEERS
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for name in filter(CASES.__contains__, parts):
            report, row = solvers.run(name, arguments.seconds or 2 * share, peers)
            rows.append(row)
            print(report, flush=True)
        if rows:
            print(solvers.summary(rows), flush=True)
        for name in filter(PARTS.__contains__, parts):
            print(PARTS[name](loop.Workspace(Path(folder), share)), flush=True)
