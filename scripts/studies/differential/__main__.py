"""``python -m scripts.studies.differential``: prints each case, and exits with 1 if msmpc is clearly worse in any."""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from scripts.studies.differential.cases import make_case
from scripts.studies.differential.compare import compare


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.studies.differential", description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 60), metavar=("FIRST", "END"))
    faults, ratios = [], []
    print("seed foretold   violation  rival's        cost  rival's")
    for seed in range(*parser.parse_args().seeds):
        ours, theirs = compare(case := make_case(seed))
        figures = f"{ours.violation:11.1f} {theirs.violation:8.1f} {ours.cost:11.1f} {theirs.cost:8.1f}"
        faults += [seed] * (ours.excess(theirs) > 1)
        ratios.append((ours.cost + 0.1) / (theirs.cost + 0.1))
        print(f"{seed:4} {case.foretold!s:8} {figures}{' !' * (seed in faults)}", flush=True)
    print(f"Cost over the rival's: {np.median(ratios):.2f} at the median. Clearly worse: {faults or 'none'}")
    return int(bool(faults))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
