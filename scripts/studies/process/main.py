"""Print msmpc's figures over a PI's for each process loop. Exit with 1 if a target is missed."""

from argparse import ArgumentParser
from dataclasses import astuple
from itertools import product

import numpy as np

from scripts.studies.command_line import add_cache
from scripts.studies.process.compare import compare, designed
from scripts.studies.process.loops import LOGS, PLANTS, make_loop

MEDIANS, WORST = (0.95, 1.15, 0.5), 3.0  # the targets


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    add_cache(parser)
    options, rows = parser.parse_args(), []
    print(f"{'plant':12}{'log':6}seed{'as logged':>12}{'changed':>12}{'travel':>12}")
    for plant, log, seed in product(options.plants, options.logs, options.seeds):
        loop = make_loop(plant, seed)
        rows.append(astuple(compare(loop, designed(loop, log, seed, options.cache))))
        print(f"{plant:12}{log:6}{seed:4}" + "".join(f"{ratio:12.2f}" for ratio in rows[-1]), flush=True)
    medians, worst = np.median(rows, axis=0), np.max(rows, axis=0)
    for name, figures in (("median", medians), ("target", MEDIANS), ("worst", worst)):
        print(f"{name:22}" + "".join(f"{ratio:12.2f}" for ratio in figures))
    return bool((medians > MEDIANS).any() or worst[:2].max() > WORST)
