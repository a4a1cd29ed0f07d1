"""The printed bound beside the worst step that a search finds, and what a budget costs in closed loop."""

from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from controller.runtime.controller import Controller
from msmpc.exporting.build import Firmware, build_export
from plant_sim.spec import bounds
from scripts.studies.exported.board import Board
from scripts.studies.exported.cases import ExportCase
from scripts.studies.exported.loops import FirmwareRun, closed_loop
from scripts.studies.exported.search import CALLS, Search

COLUMNS = (
    *("case", "budget", "printed bound", "worst step", "bound over it", "over a plain search's", "fallbacks"),
    *("cost over the desk's", "violations", "the desk's", "furthest beyond a limit", "the desk's"),
)
PERIOD = 168_000  # cycles of a millisecond at 168 MHz
LOOSEST = 3.0  # the factor from the worst step to the bound
_FALLBACK = 2
_START = 20  # steps that are not judged, since a plant may start beyond its limits


@dataclass(frozen=True)
class LoopFigures:
    cost: float
    violations: float  # the share of steps, for the worst output
    furthest: float  # beyond a limit, in the output's unit

    @staticmethod
    def of(design: msmpc.Design, run: FirmwareRun, setpoints: Matrix) -> "LoopFigures":
        """Judge a run by the problem's own cost. A set-point beyond a limit counts as being on it."""
        outputs, inputs = design.problem.outputs.values(), design.problem.inputs.values()
        low, high = np.transpose([bounds(y.min, y.max) for y in outputs])
        aims = np.where(np.isnan(setpoints), [y.setpoint or 0.0 for y in outputs], setpoints).clip(low, high)
        readings = run.readings[:, : len(low)]
        tracking = np.nanmean((readings - aims)[_START:] ** 2, axis=0) @ [y.weight or 0.0 for y in outputs]
        effort = np.mean((run.inputs - [u.target or 0.0 for u in inputs])[_START:] ** 2, axis=0)
        moves = np.mean(np.diff(run.inputs[_START:], axis=0) ** 2, axis=0)
        cost = tracking + effort @ [u.weight or 0.0 for u in inputs] + moves @ [u.move_weight or 0.0 for u in inputs]
        beyond = np.nan_to_num(np.maximum(readings - high, low - readings)[_START:].clip(0))
        return LoopFigures(float(cost), float(np.mean(beyond > 0, axis=0).max()), float(beyond.max()))


def budget_within(design: msmpc.Design, instructions: int) -> int:
    """Return the largest budget whose bound is under so many instructions, or 0 for none."""
    firmware = Firmware(design, "single", None)
    return bisect_left(range(1, instructions), instructions, key=lambda work: firmware.footprint(work).instructions)


def loop_figures(case: ExportCase, controller: Controller, setpoints: Matrix) -> LoopFigures:
    """Judge a controller of this machine in the loop that the firmware gets."""
    design, problem = controller.design, controller.design.problem

    def step(measured: Vector, aims: Vector) -> Vector:
        named = {name: aim for name, aim in zip(problem.outputs, aims.tolist(), strict=True) if np.isfinite(aim)}
        readings = dict(zip([*problem.outputs, *problem.disturbances], measured.tolist(), strict=True))
        return np.array([*controller.step(readings, None, named).inputs.values()])

    return LoopFigures.of(design, closed_loop(design, step, case.plant(1), setpoints), setpoints)


def measure_bound(
    case: ExportCase, design: msmpc.Design, budget: int | None, setpoints: Matrix, desk: LoopFigures, folder: Path
) -> tuple[list[str], bool]:
    """Return a row's cells from the budget on, and whether the bound holds and is close.

    The search takes a third as many steps as the closed loop.
    """
    export, statuses = build_export(design, budget=budget), []
    board, bound = Board(export, folder, CALLS), export.cost.instructions

    def step(measured: Vector, aims: Vector) -> Vector:
        inputs = board.step(measured, aims)
        statuses.append(board.status)
        return inputs

    own = LoopFigures.of(design, closed_loop(design, step, case.plant(1), setpoints), setpoints)
    plain = Search(export, board).run(len(setpoints) // 3).plain
    worst = max(board.instructions)
    cells = [
        *(f"{export.tuning.tables.c.budget:,}{' (default)' * (not budget)}", f"{bound:,}", f"{worst:,}"),
        *(f"{bound / worst:.2f}", f"{bound / plain:.2f}", f"{statuses.count(_FALLBACK) / len(statuses):.1%}"),
        *(f"{own.cost / desk.cost:.3f}", f"{own.violations:.1%}", f"{desk.violations:.1%}"),
        *(f"{own.furthest:.3f}", f"{desk.furthest:.3f}"),
    ]
    return cells, worst <= bound <= LOOSEST * worst
