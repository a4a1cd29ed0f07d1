"""Print how msmpc switches on/off and stepped inputs, beside a thermostat. Exit with 1 if a target is missed.

Each plant is run as it was logged, under a wandering load, and changed in two ways. A row has the worst of a kind.
"""

from argparse import ArgumentParser
from pathlib import Path
from typing import NamedTuple

import numpy as np

import msmpc
from controller.arrays import Matrix
from scripts.studies.command_line import add_cache, markdown_table
from scripts.studies.lab.loops import Trace, trace
from scripts.studies.on_off.plants import KINDS, Case, Room, draw_case, thermostat

STEPS, SETTLING = 3000, 300  # of a run, and those at its start that are left out of the mean
MOST_SWITCHES, MOST_OUTSIDE = 1.5, 0.1  # the targets: times the thermostat's, and the limits' default promise
KEPT = 0.01  # of the steps. A thermostat that is outside for longer saves switches by that, and sets no target
FEW_SWITCHES = 10  # the least that a thermostat counts with, since it may come to rest off its set-point


class Figures(NamedTuple):
    switches: int  # up, of the inputs with levels
    outside: float  # the share of steps beyond a limit
    excursion: float  # this and the next two are in half bands
    offset: float
    deviation: float
    cut_short: int  # times on or off that were below their minimum
    unplanned: int  # steps with a fallback or the safe input


def cut_short(case: Case, inputs: Matrix) -> int:
    count = 0
    for on in inputs.T > 0:
        ends = np.flatnonzero(np.diff(on, prepend=False))
        count += np.sum(np.diff(ends, prepend=0) < np.where(on[ends], case.min_off, case.min_on))
    return int(count)


def figures(case: Case, run: Trace) -> Figures:
    (low, high), outputs = case.limits, run.readings[:, 0]
    stepped, beyond = run.inputs[:, : 1 if case.kind == "trim" else None], np.maximum(low - outputs, outputs - high)
    errors = (outputs[SETTLING:] - case.middle) / case.half_band
    return Figures(
        int(np.sum(np.diff(stepped, axis=0) > 0)),
        float(np.mean(beyond > 0)),
        max(beyond.max(), 0.0) / case.half_band,
        abs(errors.mean()),
        errors.std(),
        cut_short(case, stepped),
        sum(status in ("fallback", "safe") for status in run.statuses),
    )


def designed(case: Case, cache: Path | None) -> msmpc.Design:
    path = cache and cache / f"on-off-{case.kind}-{case.seed}.npz"
    if path and path.exists():
        return msmpc.load_design(path)
    design = msmpc.design(case.problem(), case.log())
    if path:
        msmpc.save_design(design, path)
    return design


def compare(case: Case, design: msmpc.Design) -> dict[str, tuple[Figures, Figures]]:
    """Return msmpc's figures and the thermostat's, for each variant of the plant."""
    controller, found = msmpc.Controller(design), {}
    for name, plant in case.variants().items():
        controller.reset()
        ours, theirs = (figures(plant, trace(law, Room(plant), STEPS)) for law in (controller, thermostat(case)))
        found[name] = ours, theirs
    return found


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12], help="those below 10 served for tuning")
    add_cache(parser)
    options, rows, missed = parser.parse_args(), [], False
    for kind in options.kinds:
        cases = [draw_case(kind, seed) for seed in options.seeds]
        runs = [pair for case in cases for pair in compare(case, designed(case, options.cache)).values()]
        ours, theirs = (Figures(*np.max(side, axis=0)) for side in zip(*runs, strict=True))
        ratios = np.array([own.switches / max(other.switches, FEW_SWITCHES) for own, other in runs])
        fair = ratios[[other.outside <= KEPT for _, other in runs]] if np.isfinite(cases[0].limits).all() else []
        missed |= bool(
            ours.cut_short or ours.unplanned or ours.outside > MOST_OUTSIDE or max(fair, default=0) > MOST_SWITCHES
        )
        rows.append(
            [
                kind,
                f"{np.median(ratios):.2f}, {max(ratios):.2f}",
                f"{max(fair):.2f}" if len(fair) else "",
                f"{ours.outside:.1%}, {theirs.outside:.1%}",
                *(f"{ours[place]:.2f}, {theirs[place]:.2f}" for place in (2, 3, 4)),
                int(ours.cut_short),
            ]
        )
    print("After the switches, each pair is msmpc's and the thermostat's. Distances are in half bands.")
    heads = [
        "kind",
        "switches: median, worst",
        "where it keeps the band",
        "steps outside",
        "excursion",
        "offset",
        "deviation",
        "cut short",
    ]
    print(markdown_table(heads, rows))
    return missed
