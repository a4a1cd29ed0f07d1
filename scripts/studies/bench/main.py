"""Time whole steps, the solvers and the daemon, each beside a baseline in the same run."""

import tempfile
from argparse import ArgumentParser
from pathlib import Path

from scripts.studies.bench import loop, solvers
from scripts.studies.bench.cases import CASES
from scripts.studies.bench.peers import PEERS
from scripts.studies.bench.steps import whole_steps
from scripts.studies.bench.tracking.contest import Options, tracking
from scripts.studies.command_line import add_cache, add_names

PARTS = {"steps": lambda workspace: whole_steps(round(1500 * workspace.share)), **loop.PARTS}


def main(parser: ArgumentParser) -> None:
    add_names(parser, "parts", ["tracking", *CASES, *PARTS])
    add_cache(parser)
    parser.add_argument("--daqp-source", type=Path, help="compile DAQP for this processor from its unpacked sources")
    parser.add_argument("--seconds", type=float, help="about what each slow solver gets for each case; 2 by default")
    parser.add_argument("--quick", action="store_true", help="a fifth of the steps, and DAQP as the only peer")
    arguments = parser.parse_args()
    parts, share = arguments.parts, 0.2 if arguments.quick else 1.0
    peers = {} if arguments.quick else PEERS
    with tempfile.TemporaryDirectory() as folder:
        if "tracking" in parts:
            (cache := arguments.cache or Path(folder)).mkdir(parents=True, exist_ok=True)
            print(tracking(Options(Path(folder), cache, arguments.daqp_source, arguments.quick)), flush=True)
        rows = []
        for name in filter(CASES.__contains__, parts):
            report, row = solvers.run(name, arguments.seconds or 2 * share, peers)
            rows.append(row)
            print(report, flush=True)
        if rows:
            print(solvers.summary(rows), flush=True)
        for name in filter(PARTS.__contains__, parts):
            print(PARTS[name](loop.Workspace(Path(folder), share)), flush=True)
