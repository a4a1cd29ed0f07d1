"""Compare msmpc with an MPC that knows the true plant, on random cases. Exit with 1 if it is clearly worse in any."""

from argparse import ArgumentParser

import numpy as np

from scripts.studies.differential.cases import make_case
from scripts.studies.differential.compare import compare


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 60), metavar=("FIRST", "END"))
    seeds = range(*parser.parse_args().seeds)
    faults, ratios = [], []
    print("seed foretold   violation  rival's        cost  rival's")
    for seed in seeds:
        ours, theirs = compare(case := make_case(seed))
        figures = f"{ours.violation:11.1f} {theirs.violation:8.1f} {ours.cost:11.1f} {theirs.cost:8.1f}"
        faults += [seed] * (ours.excess(theirs) > 1)
        ratios.append((ours.cost + 0.1) / (theirs.cost + 0.1))
        print(f"{seed:4} {case.foretold!s:8} {figures}{' !' * (seed in faults)}", flush=True)
    print(f"Cost over the rival's: {np.median(ratios):.2f} at the median. Clearly worse: {faults or 'none'}")
    return bool(faults)
