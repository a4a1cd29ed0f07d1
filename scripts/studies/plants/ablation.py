"""Switch off each adaptive mechanism in turn, under both control laws, and print the worst plant's figures."""

from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from controller.synthesis import monitoring
from scripts.studies.command_line import add_cache
from scripts.studies.plants import scenarios
from scripts.studies.plants.case import Case

KINDS = ("lag", "three_lags", "dead_time", "integrator", "column")
# Settings of the problem, and entries of the filter's tables
WITHOUT: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "nothing": ({}, {}),
    "disturbance observer": ({"offset_free": False}, {}),
    "change detection": ({}, {"change_threshold": 1e30}),
    "trend": ({}, {"trend_rate": 0.0}),
    "upset detection": ({}, {"upset_deviations": 0.0}),
    "adaptive margin": ({"adapt_margin": False}, {}),
}
UNUSED = {"loop": ("change detection", "trend"), "plan": ("upset detection",)}


@contextmanager
def filter_with(entries: dict[str, float]) -> Iterator[None]:
    """Replace these entries of the filter's tables, in every controller that is made within the block."""
    tables = monitoring.filter_tables
    with patch.object(monitoring, "filter_tables", lambda *arguments: tables(*arguments) | entries):
        yield


def figures(case: Case) -> list[float]:
    """Return the error after a push, the offset, the overshoot in an upset, and the violations with doubled noise."""
    plant, size = case.plant, case.step_size(case.lqg)
    loads, errors = plant.noise(plant.settling + 1500, [case.seed, 4])
    aims = np.tile(size, (len(loads), 1))
    doubled = case.run(case.design(0.5 * size[0]), aims, 2 * loads, 2 * errors).readings[plant.settling :, 0]
    loads[plant.settling :, 0] += 0.3 * plant.amplitude
    error = (case.run(case.design(), aims, loads, errors).readings[plant.settling :, 0] - size[0]) / case.deviation
    overshoot = scenarios.upset(case)[0].value
    return [
        np.sqrt(np.mean(error[:300] ** 2)),
        abs(error[700:].mean()),
        overshoot,
        100 * np.mean(doubled > size[0] / 2),
    ]


def main(parser: ArgumentParser) -> None:
    add_cache(parser)
    cache = parser.parse_args().cache
    print("| Law | Without | Error after a push | Offset | Overshoot in an upset | Violations, noise doubled |")
    print("|---|---|--:|--:|--:|--:|")
    for promise, unused in UNUSED.items():
        for name, (control, entries) in WITHOUT.items():
            if name not in unused:
                with filter_with(entries):
                    rows = [figures(Case(kind, 0, cache, promise=promise, **control)) for kind in KINDS]
                push, offset, overshoot, violated = np.max(rows, axis=0)
                print(
                    f"| `{promise}` | {name} | {push:.1f} | {offset:.2f} | {overshoot:.1f} | {violated:.1f} % |",
                    flush=True,
                )
