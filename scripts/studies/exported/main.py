"""Compare exported controllers with ``Controller``, and measure their cost on an emulated Cortex-M4F."""

import contextlib
import sys
import tempfile
from argparse import ArgumentParser
from pathlib import Path

import numpy as np

import msmpc
from msmpc.exporting.build import build_export
from scripts.studies.command_line import add_cache, add_names
from scripts.studies.exported.board import Board
from scripts.studies.exported.cases import CASES
from scripts.studies.exported.host import Compiled
from scripts.studies.exported.loops import closed_loop, violations

_COLUMNS = (
    *("case", "difference, double", "difference, single", "violations", "flash", "printed", "RAM", "printed"),
    *("instructions: median", "p99", "most", "printed bound"),
)


def measure(name: str, steps: int, cache: Path, folder: Path) -> list[str]:
    """Return a case's row. Double precision runs on this machine, and all the rest on the emulated processor."""
    case, stored = CASES[name], cache / f"{name}.npz"
    if not stored.exists():
        msmpc.save_design(case.design(), stored)
    design, setpoints = msmpc.load_design(stored), case.setpoints(steps)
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


def main(parser: ArgumentParser) -> None:
    add_names(parser, "cases", CASES)
    parser.add_argument("--steps", type=int, default=3000)
    add_cache(parser)
    arguments = parser.parse_args()
    print(f"| {' | '.join(_COLUMNS)} |\n|---|{'--:|' * (len(_COLUMNS) - 1)}")
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):  # tclab prints
            (cache := arguments.cache or Path(folder)).mkdir(parents=True, exist_ok=True)
            cells = measure(name, arguments.steps, cache, Path(folder))
        print(f"| {' | '.join(cells)} |", flush=True)
