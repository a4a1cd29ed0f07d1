"""Put each kind of plant through each scenario, beside the LQG. Exit with 1 if a target is missed."""

from argparse import ArgumentParser
from collections.abc import Iterable
from functools import cache

import numpy as np

from scripts.studies.command_line import add_cache
from scripts.studies.plants.case import Case
from scripts.studies.plants.kinds import KINDS
from scripts.studies.plants.room import band
from scripts.studies.plants.scenarios import SCENARIOS, Measurement


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--scenarios", nargs="+", choices=[*SCENARIOS, "room"], default=[*SCENARIOS, "room"])
    parser.add_argument("--promise", choices=["loop", "plan"], help="the control law, if not the default")
    parser.add_argument("--no-tolerance", action="store_true", help="tune for the plant as it was logged")
    add_cache(parser)
    options = parser.parse_args()
    control = {"promise": options.promise} if options.promise else {}
    case = cache(lambda kind, seed: Case(kind, seed, options.cache, not options.no_tolerance, **control))
    missed = 0
    for name in options.scenarios:
        if name == "room":
            rows = (("room", seed, band(seed, options.cache, **control)) for seed in options.seeds)
        else:
            rows = ((kind, seed, SCENARIOS[name](case(kind, seed))) for kind in options.kinds for seed in options.seeds)
        missed += _print_table(name, rows)
    print(f"Targets missed, marked with !: {missed}")
    return missed > 0


def _print_table(title: str, rows: Iterable[tuple[str, int, list[Measurement]]]) -> int:
    """Print each row as it is measured, and count the missed targets."""
    missed = 0
    for place, (kind, seed, figures) in enumerate(rows):
        if not place:
            print(f"{title.upper():20}seed" + "".join(f"{figure.name:>15} " for figure in figures))
            print(f"{'target':24}" + "".join(f"{_target(figure):>15} " for figure in figures))
        cells = (
            f"{figure.value:15.{2 if abs(figure.value) < 1e6 else 0}f}{' !'[not figure.met]}" for figure in figures
        )
        print(f"{kind:20}{seed:4}" + "".join(cells), flush=True)
        missed += sum(not figure.met for figure in figures)
    print()
    return missed


def _target(figure: Measurement) -> str:
    if figure.least > 0:
        return f"{figure.least:g} to {figure.most:g}"
    return f"<= {figure.most:g}" if np.isfinite(figure.most) else ""
