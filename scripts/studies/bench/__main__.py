"""The command behind ``scripts/benchmark``."""

import argparse
import tempfile
from pathlib import Path

from scripts.studies.bench import loop, solvers
from scripts.studies.bench.cases import CASES
from scripts.studies.bench.peers import PEERS
from scripts.studies.bench.steps import whole_steps

PARTS = {"steps": lambda setting: whole_steps(round(1500 * setting.share)), **loop.PARTS}


def main() -> None:
    known = [*CASES, *PARTS]
    parser = argparse.ArgumentParser("scripts/benchmark", description="Time the solvers, the step and the daemon.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--seconds", type=float, help="about what each slow solver gets for each case; 2 by default")
    parser.add_argument("--quick", action="store_true", help="a fifth of the steps, and no interior-point peers")
    arguments = parser.parse_args()
    parts, share = arguments.parts or known, 0.2 if arguments.quick else 1.0
    if unknown := [part for part in parts if part not in known]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from: {', '.join(known)}.")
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
            print(PARTS[name](loop.Setting(Path(folder), share)), flush=True)


if __name__ == "__main__":
    main()
