"""Compare exported controllers with ``Controller``, and measure their cost on an emulated Cortex-M4F.

With --bound, search for each case's worst step instead, and exit with 1 if that passes the printed bound or is under a
third of it.
"""

import contextlib
import sys
import tempfile
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import msmpc
from msmpc.exporting.build import build_export
from scripts.studies.command_line import add_cache, add_names
from scripts.studies.exported import bound
from scripts.studies.exported.board import Board
from scripts.studies.exported.cases import CASES
from scripts.studies.exported.host import Compiled
from scripts.studies.exported.loops import closed_loop, violations

_COLUMNS = (
    *("case", "difference, double", "difference, single", "violations", "flash", "printed", "RAM", "printed"),
    *("instructions: median", "p99", "most", "printed bound"),
)


def designed(name: str, cache: Path) -> msmpc.Design:
    if not (stored := cache / f"{name}.npz").exists():
        msmpc.save_design(CASES[name].design(), stored)
    return msmpc.load_design(stored)


def measure(name: str, design: msmpc.Design, steps: int, folder: Path) -> list[str]:
    """Return a case's row. Double precision runs on this machine, and all the rest on the emulated processor."""
    case, setpoints = CASES[name], CASES[name].setpoints(steps)
    double = Compiled(build_export(design, "double"), folder / "double")
    in_double = closed_loop(design, double.step, case.plant(1), setpoints)
    export = build_export(design)
    board = Board(export, folder / "single")
    in_single = closed_loop(design, board.step, case.plant(1), setpoints)
    counts = (
        *(board.flash, export.cost.flash, board.static_ram + board.stack, export.cost.ram),
        *(*np.percentile(board.instructions, [50, 99, 100]), export.cost.instructions),
    )
    agreement = f"{in_double.difference:.0e}", f"{in_single.difference:.0e}", f"{violations(design, in_single):.1%}"
    return [name, *agreement, *(f"{count:,.0f}" for count in counts)]


def measure_bounds(
    name: str, design: msmpc.Design, steps: int, budgets: list[str], folder: Path
) -> Iterator[tuple[list[str], bool]]:
    """Yield a case's row for each budget, and whether its bound holds and is close."""
    case, setpoints = CASES[name], CASES[name].setpoints(steps)
    desk = bound.loop_figures(case, msmpc.Controller(design), setpoints)
    for word in budgets:
        budget = (
            None if word == "default" else bound.budget_within(design, bound.PERIOD) if word == "1ms" else int(word)
        )
        if budget != 0:
            cells, holds = bound.measure_bound(case, design, budget, setpoints, desk, folder / word)
            yield [name, *cells], holds


def main(parser: ArgumentParser) -> bool:
    add_names(parser, "cases", CASES)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument(
        "--bound",
        nargs="*",
        metavar="BUDGET",
        help="numbers, `default`, or `1ms` for the largest that keeps the bound under 168,000; by default both and 1",
    )
    add_cache(parser)
    arguments, missed = parser.parse_args(), False
    columns = _COLUMNS if arguments.bound is None else bound.COLUMNS
    print(f"| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}")
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):  # tclab prints
            (cache := arguments.cache or Path(folder)).mkdir(parents=True, exist_ok=True)
            design, budgets = designed(name, cache), arguments.bound or ["default", "1ms", "1"]
            if arguments.bound is None:
                rows = [(measure(name, design, arguments.steps, Path(folder)), True)]
            else:
                rows = [*measure_bounds(name, design, arguments.steps, budgets, Path(folder))]
        for cells, holds in rows:
            print(f"| {' | '.join(cells)} |", flush=True)
            missed |= not holds
    return missed
