"""The command behind ``scripts/benchmark``."""

import argparse
import tempfile
from pathlib import Path

from msmpc import save_design
from scripts.bench import loop, solvers
from scripts.bench.cases import CASES, paper_design
from scripts.bench.generated import generated
from scripts.bench.peers import PEERS


def main() -> None:
    known = [*CASES, *loop.PARTS]
    parser = argparse.ArgumentParser("scripts/benchmark", description="Time the solvers and the daemon.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--seconds", type=float, default=5.0, help="about what each solver gets for each case")
    parser.add_argument("--generated", action="store_true", help="add CVXPYgen, which you must install; slow to build")
    arguments = parser.parse_args()
    parts = arguments.parts or known
    if unknown := [part for part in parts if part not in known]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from: {', '.join(known)}.")
    peers = PEERS | ({"CVXPYgen": generated} if arguments.generated else {})
    for report in solvers.run([part for part in parts if part in CASES], arguments.seconds, peers):
        print(report, flush=True)
    with tempfile.TemporaryDirectory() as name:
        design = Path(name, "paper.npz")
        save_design(paper_design(), design)
        for part in parts:
            if part in loop.PARTS:
                print(loop.PARTS[part](design, Path(name)), flush=True)


if __name__ == "__main__":
    main()
