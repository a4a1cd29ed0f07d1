"""Learn plants with no hint of their gains or times, and judge each design beside one from a long ideal log.

A row gives the steps that were taken, the largest share of them that broke a limit at any time, the outputs' excursion
over the distance to their limits, and the design's cost over the ideal one's. Exit with 1 if a target is missed.
"""

import contextlib
import io
import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np

from msmpc.designing import as_problem
from msmpc.learning.learner import DONE
from scripts.studies.command_line import add_cache, add_names
from scripts.studies.learning import awkward
from scripts.studies.learning.judging import Yardstick, determinant
from scripts.studies.learning.plants import SKOGESTAD, SUBJECTS
from scripts.studies.learning.rival import steps_of_excite
from scripts.studies.learning.session import Session, learn

MOST_STEPS = 4000
MOST_COST, MOST_VIOLATED, MOST_DETERMINANT, LEAST_SAVING = 1.1, 0.1, 1.6, 2.0


def main(parser: ArgumentParser) -> bool:
    add_names(parser, "plants", [*SUBJECTS, "awkward", "drawn"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--excite", action="store_true", help="also find the steps that `excite` needs")
    parser.add_argument("--no-cost", action="store_true", help="leave out the ideal designs")
    add_cache(parser)
    options = parser.parse_args()
    print(f"{'plant':20}seed  steps  CPU s  violated  excursion   cost  more")
    missed, savings = 0, list[float]()
    for name in options.plants:
        for seed in options.seeds:
            if name in SUBJECTS:
                missed += _benchmark(
                    name, seed, options.cache, not options.no_cost, savings if options.excite else None
                )
                continue
            for own, spec in (awkward.CASES if name == "awkward" else {name: awkward.drawn(seed)}).items():
                began = time.process_time()
                session = learn(spec.problem(), awkward.AwkwardPlant(spec, seed), MOST_STEPS)
                missed += _print_row(own, seed, session, time.process_time() - began, "", own == "beyond_limit")
    if savings:
        median = np.median(savings)
        print(f"At the median, `excite` needs over {median:g} times the steps. The target is {LEAST_SAVING:g}.")
        missed += bool(median < LEAST_SAVING)
    print(f"Targets missed: {missed}")
    return missed > 0


def _benchmark(name: str, seed: int, cache: Path | None, costed: bool, savings: list[float] | None) -> bool:
    """Learn one plant and print its row. Return whether it missed a target."""
    with contextlib.redirect_stdout(io.StringIO()):  # the emulator greets
        subject, began = SUBJECTS[name](seed), time.process_time()
        session = learn(as_problem(subject.problem()), subject.start(0), MOST_STEPS)
        seconds, excursion = time.process_time() - began, session.excursion(np.array(list(subject.setpoints.values())))
        cost, more, missed = np.nan, "", False
        if session.design is not None and costed:
            yardstick = Yardstick(subject, cache and cache / f"{name}-{seed}.npz")
            cost = yardstick.ratio(session.design)
            if cost > MOST_COST:  # two tunings of much the same model can be far apart
                more += f"  {yardstick.ratio(session.design, same_moves=True):.3f} with the ideal design's move weights"
            if savings is not None:
                least, most = steps_of_excite(subject, yardstick, session.rows.rows, cost, excursion, seed)
                savings.append(least)
                more += f"  `excite` needs {least:g} to {most:g} times the steps"
        if session.design is not None and name == "skogestad":
            share = determinant(session.design) / np.linalg.det(SKOGESTAD)
            more, missed = f"{more}  determinant {share:.2f}", not 1 / MOST_DETERMINANT < share < MOST_DETERMINANT
    figures = f"{np.max(excursion / subject.room):11.2f}{cost:7.3f}{more}{' !' * (missed or cost > MOST_COST)}"
    return _print_row(name, seed, session, seconds, figures) or missed or bool(cost > MOST_COST)


def _print_row(name: str, seed: int, session: Session, seconds: float, more: str, starts_outside: bool = False) -> bool:
    """Print a row, and return whether the experiment failed to finish or broke its promise."""
    end = "" if session.end == DONE else f"  ! {session.end.cause if session.end else 'out of steps'}"
    broken = session.violated > MOST_VIOLATED and not starts_outside
    print(
        f"{name:20}{seed:4}{session.rows.rows:7}{seconds:7.1f}{session.violated:9.1%}{' !'[broken]}{more}{end}",
        flush=True,
    )
    return bool(end) or broken
