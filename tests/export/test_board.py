"""Processor in the loop: the exported firmware on an emulated Cortex-M4F, in closed loop with a simulator."""

from pathlib import Path

import numpy as np
import pytest

import msmpc
from msmpc.exporting.build import build_export
from msmpc.exporting.cost import INSTRUCTIONS, counted_operations, fixed_operations
from msmpc.verification.drawn import DrawnPlants
from scripts.studies.exported.board import Board
from scripts.studies.exported.cases import CASES
from scripts.studies.exported.loops import closed_loop, violations
from tests.export.designs import lag, oven


@pytest.fixture(autouse=True)
def _tools(need):
    need("cc", "cmake", "arm-none-eabi-gcc")


def check_printed_figures(export, board):
    cost = export.cost
    assert max(board.instructions) <= cost.instructions
    assert cost.state - 32 <= board.sizes["state"] <= cost.state
    assert board.static_ram + board.stack <= cost.ram
    assert board.flash - cost.tables == pytest.approx(cost.code, rel=0.25)


def test_the_chain_keeps_its_promise_within_a_small_processor(tmp_path):
    case = CASES["chain"]
    design = case.design()
    export = build_export(design)
    board = Board(export, tmp_path)
    run = closed_loop(design, board.step, case.plant(1), case.setpoints(1000))
    assert run.difference < 1e-2
    assert 0.005 < violations(design, run) < 0.1
    assert board.flash <= 128_000
    assert board.static_ram + board.stack <= 32_000
    assert 5_000 < np.median(board.instructions) <= 150_000
    check_printed_figures(export, board)


def test_a_scheduled_design_agrees_with_the_desk(tmp_path):
    design = msmpc.load_design(Path(__file__).parents[1] / "formats" / "design-v3.npz")
    export = build_export(design)
    board = Board(export, tmp_path)
    run = closed_loop(design, board.step, DrawnPlants(design).draw(1), np.repeat([[16.0], [40.0], [6.0]], 60, axis=0))
    assert export.tuning.sizes["knots"] > 1
    assert run.difference < 1e-2
    assert run.readings[115, 0] > 30
    check_printed_figures(export, board)


@pytest.mark.parametrize(("make", "precision", "budget"), [(lag, "double", None), (oven, "single", 800_000)])
def test_no_reading_takes_a_step_beyond_the_printed_bound(tmp_path, make, precision, budget):
    design, rng = make(), np.random.default_rng(0)
    export = build_export(design, precision, budget=budget)
    board, statuses, outputs = Board(export, tmp_path), set(), len(design.problem.outputs)
    for _ in range(100):
        measured = rng.uniform(-4, 4, outputs + len(design.problem.disturbances))
        board.step(np.where(rng.random(len(measured)) < 0.2, np.nan, measured), rng.uniform(-3, 3, outputs))
        statuses.add(board.status)
    assert budget is None or 2 in statuses  # the solver was cut short
    check_printed_figures(export, board)
    # The bound also allows for one longest pass of each solver. This holds without, so its factors are tested too.
    tables = export.tuning.tables
    counted = counted_operations(tables["plan_program"], tables.c.budget)
    assert max(board.instructions) <= INSTRUCTIONS[precision] * (fixed_operations(tables) + counted)
