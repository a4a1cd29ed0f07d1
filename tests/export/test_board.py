"""Processor in the loop: the exported firmware on an emulated Cortex-M4F, in closed loop with a simulator."""

from pathlib import Path

import numpy as np
import pytest

import msmpc
from msmpc.exporting.build import Firmware, build_export
from msmpc.exporting.code_size import SETTING_CALLS
from msmpc.verification.drawn import DrawnPlants
from scripts.studies.exported.board import Board
from scripts.studies.exported.bound import LOOSEST, PERIOD, budget_within, loop_figures
from scripts.studies.exported.cases import CASES
from scripts.studies.exported.loops import closed_loop, violations
from scripts.studies.exported.search import CALLS, Search
from tests.export.designs import lag, oven


@pytest.fixture(autouse=True)
def _tools(need):
    need("cc", "cmake", "arm-none-eabi-gcc")


def check_printed_figures(export, board):
    cost = export.cost
    assert max(board.instructions) <= cost.instructions
    assert cost.state - 32 <= board.sizes["state"] <= cost.state
    assert board.static_ram + board.stack <= cost.ram
    assert board.flash <= cost.flash <= 1.03 * board.flash + SETTING_CALLS


@pytest.fixture(scope="module")
def chain():
    return CASES["chain"].design()


def test_the_chain_keeps_its_promise_within_a_small_processor(tmp_path, chain):
    case, design = CASES["chain"], chain
    export = build_export(design)
    board = Board(export, tmp_path)
    run = closed_loop(design, board.step, case.plant(1), case.setpoints(1000))
    assert run.difference < 1e-2
    assert 0.005 < violations(design, run) < 0.1
    assert board.flash <= 128_000
    assert board.static_ram + board.stack <= 32_000
    assert 5_000 < np.median(board.instructions) <= 150_000
    assert export.cost.instructions <= LOOSEST * max(board.instructions)
    check_printed_figures(export, board)


def test_the_chain_controls_as_well_with_a_bound_of_a_millisecond(chain):
    case, firmware = CASES["chain"], Firmware(chain, "single", None)
    setpoints, budget = case.setpoints(900), budget_within(chain, PERIOD)
    assert firmware.footprint(budget).instructions < PERIOD <= firmware.footprint(budget + 1).instructions
    lean, desk = (loop_figures(case, one, setpoints) for one in (firmware.controller(budget), msmpc.Controller(chain)))
    assert lean.cost == pytest.approx(desk.cost, rel=0.05)
    assert 0 < lean.violations <= desk.violations + 0.01


def test_a_scheduled_design_agrees_with_the_desk(tmp_path):
    design = msmpc.load_design(Path(__file__).parents[1] / "formats" / "design-v3.npz")
    export = build_export(design)
    board = Board(export, tmp_path)
    run = closed_loop(design, board.step, DrawnPlants(design).draw(1), np.repeat([[16.0], [40.0], [6.0]], 60, axis=0))
    assert export.tuning.sizes["knots"] > 1
    assert run.difference < 1e-2
    assert run.readings[115, 0] > 30
    assert export.cost.flash <= 128_000 and export.cost.ram <= 32_000
    check_printed_figures(export, board)


@pytest.mark.parametrize(("make", "precision", "budget"), [(lag, "double", 30_000), (oven, "single", 12_000)])
def test_a_search_comes_near_the_printed_bound_and_does_not_pass_it(tmp_path, make, precision, budget):
    export = build_export(make(), precision, budget=budget)
    board = Board(export, tmp_path, CALLS)
    worst = Search(export, board).run(300)
    check_printed_figures(export, board)
    assert export.cost.instructions <= LOOSEST * (worst.plain if precision == "single" else worst.any)
