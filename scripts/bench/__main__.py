"""The command behind ``scripts/benchmark``."""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from scripts.bench import loop, solvers
from scripts.bench.cases import CASES
from scripts.bench.generated import generated
from scripts.bench.peers import PEERS
from scripts.bench.processes import checkout
from scripts.bench.steps import whole_steps

PARTS = {"steps": lambda setting: whole_steps(round(1500 * setting.share)), **loop.PARTS}


def main() -> None:
    known = [*CASES, *PARTS]
    parser = argparse.ArgumentParser("scripts/benchmark", description="Time the solvers, the step and the daemon.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--seconds", type=float, help="about what each slow solver gets for each case; 2 by default")
    parser.add_argument("--quick", action="store_true", help="a fifth of the steps, and no interior-point peers")
    parser.add_argument("--released", type=Path, metavar="DIR", help="also measure this checkout of release 0.1.0")
    parser.add_argument("--generated", action="store_true", help="add CVXPYgen, which you must install; slow to build")
    arguments = parser.parse_args()
    parts, share = arguments.parts or known, 0.2 if arguments.quick else 1.0
    if unknown := [part for part in parts if part not in known]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from: {', '.join(known)}.")
    if arguments.released and not (arguments.released / "controller/solve").is_dir():
        parser.error(f"{arguments.released} is not a checkout of release 0.1.0.")
    peers = ({} if arguments.quick else PEERS) | ({"CVXPYgen": generated} if arguments.generated else {})
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        released = arguments.released and stack.enter_context(checkout(arguments.released.resolve(), folder))
        rows = []
        for name in filter(CASES.__contains__, parts):
            report, row = solvers.run(name, arguments.seconds or 2 * share, peers, released)
            rows.append(row)
            print(report, flush=True)
        if rows:
            print(solvers.summary(rows), flush=True)
        for name in filter(PARTS.__contains__, parts):
            print(PARTS[name](loop.Setting(folder, share, released)), flush=True)


if __name__ == "__main__":
    main()
