"""Print the violations in random overloads and set-point jumps. Exit with 1 if a target is missed."""

from argparse import ArgumentParser

import numpy as np

from scripts.studies.limits.jumping import violated_shares
from scripts.studies.limits.overload import make_vessel, ratios

MOST_VIOLATION, OVERLOADS = 1.15, 4  # times the PI's, and how many each vessel gets


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 12), metavar=("FIRST", "END"))
    seeds = range(*parser.parse_args().seeds)
    overloads, shares = [], []
    print("      worst violation over the PI's      violated steps, %")
    print("seed      as it comes    foretold       msmpc  nominal MPC")
    for seed in seeds:
        vessel = make_vessel(seed)
        overloads += [ratios(vessel, OVERLOADS * seed + turn) for turn in range(OVERLOADS)]
        shares.append(100 * np.array(violated_shares(seed)))
        figures = *np.max(overloads[-OVERLOADS:], axis=0), *shares[-1]
        print(f"{seed:4}     " + "".join(f"{figure:12.2f}" for figure in figures), flush=True)
    (plain, foretold), (ours, theirs) = np.transpose(overloads), np.mean(shares, axis=0)
    harmed = int(np.sum(foretold > 1.001 * plain))
    print("all      " + "".join(f"{figure:12.2f}" for figure in (plain.max(), foretold.max(), ours, theirs)))
    print(f"A right forecast made {harmed} of {len(plain)} overloads worse.")
    return bool(max(plain.max(), foretold.max()) > MOST_VIOLATION or harmed > 0 or ours > theirs)
