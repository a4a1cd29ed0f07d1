"""Print how `run --adapt apply` recovers from changes of the plant, and what it does where nothing changes.

A case is PLANT:CHANGE or PLANT:CHANGE:VARIANT, or PLANT:none. Exit with 1 if a target is missed.
"""

import logging
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

from scripts.studies.adapting.changes import CHANGES, VARIANTS, recovery
from scripts.studies.adapting.plants import NAMES
from scripts.studies.adapting.unchanged import left_alone
from scripts.studies.command_line import add_cache, at_least

MOST_COST = 1.15  # times a fresh design's
CASES = [
    *(f"{name}:triple" for name in ("dead_time", "level", "column", "double_integrator")),
    *(f"delayed_lag:triple:{variant}" for variant in ("slow", "on_off", "measured", "curved")),
    *("delayed_lag:delay", "unstable:fall", "dead_time:triple:quiet", "level:fall:still"),
    *(f"delayed_lag:{change}:still" for change in ("triple", "delay", "fall")),
    *(f"{name}:none" for name in ("delayed_lag", "level", "column")),
]
_USUAL = "detected", "detuned", "changed_over", "confirmed"  # decisions that are not printed


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("cases", nargs="*", default=CASES, help=f"plants: {', '.join(NAMES)}")
    parser.add_argument("--seed", type=at_least(0), default=0)
    parser.add_argument("--steps", type=at_least(1000), default=100_000, help="for a plant that does not change")
    parser.add_argument("--wire", action="store_true", help="meet each change with a real `msmpc run`, and replay it")
    add_cache(parser)
    options, missed = parser.parse_args(), False
    cases = [(*case.split(":"), "steps")[:3] for case in options.cases]
    for case, parts in zip(options.cases, cases, strict=True):
        if len(parts) < 3 or parts[0] not in NAMES or parts[1] not in (*CHANGES, "none") or parts[2] not in VARIANTS:
            parser.error(f"there is no case {case!r}. Changes: {', '.join(CHANGES)}; variants: {', '.join(VARIANTS)}.")
    logging.getLogger("msmpc").setLevel(logging.ERROR)
    print(f"{'':28}cost over a fresh design's   steps to the\n{'case':28}     adapted     unadapted    change-over")
    with TemporaryDirectory() as folder:
        cache = options.cache or Path(folder)
        for case, (name, change, variant) in zip(options.cases, cases, strict=True):
            if change == "none":
                decisions, upsets = left_alone(name, options.seed, options.steps, cache, variant != "model")
                acts = [f"{one.event} at {k} ({upsets[k]})" for k, one in decisions]
                print(f"{case:28}{', '.join(acts) or 'no decision'} in {options.steps:,} steps", flush=True)
                missed |= bool(acts)
            else:
                found = recovery(name, change, options.seed, cache, variant, options.wire)
                beyond = f"   {found.violations:.1%} of steps beyond the limit" * (variant == "limit")
                acts = [event for event in found.decisions.events if event not in _USUAL]
                figures = f"{found.ratio:12.3f}{found.unadapted:14.3g}{found.steps or '-':>15}"
                print(f"{case:28}{figures}   {', '.join(acts)}{beyond}", flush=True)
                missed |= found.ratio > MOST_COST
    return missed
