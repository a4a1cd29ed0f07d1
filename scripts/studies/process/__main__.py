"""Prints msmpc's figures over a PI's for each loop. A missed target exits with 1."""

import argparse
import sys
from dataclasses import astuple
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from scripts.studies.process.compare import compare, designed
from scripts.studies.process.loops import LOGS, PLANTS, make_loop

MEDIANS, WORST = (0.95, 1.15, 0.5), 3.0  # the targets


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.studies.process", description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the identified models")
    options, rows = parser.parse_args(), []
    print(f"{'plant':12}{'log':6}seed{'as logged':>12}{'changed':>12}{'travel':>12}")
    for plant, log, seed in product(options.plants, options.logs, options.seeds):
        loop = make_loop(plant, seed)
        rows.append(astuple(compare(loop, designed(loop, log, seed, options.cache))))
        print(f"{plant:12}{log:6}{seed:4}" + "".join(f"{ratio:12.2f}" for ratio in rows[-1]), flush=True)
    medians, worst = np.median(rows, axis=0), np.max(rows, axis=0)
    for name, figures in (("median", medians), ("target", MEDIANS), ("worst", worst)):
        print(f"{name:22}" + "".join(f"{ratio:12.2f}" for ratio in figures))
    return int((medians > MEDIANS).any() or worst[:2].max() > WORST)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
