"""Check the what-ifs' bands on true plants, and measure what the explanations cost."""

from argparse import ArgumentParser

from scripts.studies.command_line import add_cache, add_names, at_least
from scripts.studies.explain import cost
from scripts.studies.explain.coverage import CASES, coverage


def main(parser: ArgumentParser) -> bool:
    add_names(parser, "parts", ("coverage", "large", "latency"))
    parser.add_argument("--plants", nargs="+", choices=list(CASES), default=list(CASES), help="for coverage")
    parser.add_argument("--seeds", type=at_least(1), default=3, help="logs of each plant")
    parser.add_argument("--first-seed", type=at_least(0), default=0)
    add_cache(parser)
    options, missed = parser.parse_args(), False
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    parts = {
        "coverage": lambda: coverage(options.plants, seeds, options.cache),
        "large": lambda: cost.large(options.cache),
        "latency": cost.latency,
    }
    for name in options.parts:
        table, failed = parts[name]()
        print(table, flush=True)
        missed |= failed
    return missed
