"""The packed program is the one that was given, whether its cones are short or long and its rows shared or not."""

from dataclasses import replace

import numpy as np
import pytest

from controller.core.library import FLAVOURS
from controller.core.packing import program_tables
from controller.core.solvers import NativeSolver, make_solver
from controller.synthesis.program import Instance, Program

N_THETA = 3


def band(rng, size, sharpness, run=1):
    """Return a program with the two sides of a band. Each row reaches three variables further than the last.

    The rows in each ``run`` have multiples of one cone.
    """
    reaches = range(3, size + 1, 3)
    slopes = np.array([rng.normal(size=size) * (np.arange(size) < reach) for reach in reaches])
    roots = [sharpness * rng.normal(size=(6, N_THETA + reach)) for reach in reaches]
    roots = [roots[min(at - at % run + run, len(roots)) - 1] / (1 + at % run) for at in range(len(roots))]
    both = *roots, *(-root for root in roots)
    return Program(
        np.vstack([slopes, -slopes]), both, np.full(len(both), 50.0), np.eye(size), np.full(size, np.inf), size, N_THETA
    )


@pytest.mark.parametrize(("precision", "accuracy"), [("double", 1e-4), ("single", 1e-2)])
@pytest.mark.parametrize("sharpness", [0.005, 0.1])  # the second needs the cones' curvature
@pytest.mark.parametrize(("size", "run"), [(21, 1), (57, 1), (21, 3), (33, 4)])
def test_cones_of_any_length_give_clarabels_plan(size, run, sharpness, precision, accuracy):
    rng = np.random.default_rng(size)
    program = band(rng, size, sharpness, run)
    native, clarabel, rows = NativeSolver(program, precision), make_solver("clarabel", program), len(program.slopes)
    for pulled in (0, 6, size):
        gradient, shift = rng.normal(size=size) * (np.arange(size) < pulled), 2 * rng.normal(size=rows // 2)
        rhs, bounds = 1 + np.r_[shift, -shift], np.ones(size)
        instance = Instance(
            gradient, rng.normal(size=N_THETA), rhs, np.full(rows, 0.01), -bounds, bounds, np.zeros(rows)
        )
        assert native.solve(instance) == clarabel.solve(instance) != "failed"
        assert np.abs(clarabel.plan + gradient).max() > 0.05
        assert native.plan == pytest.approx(clarabel.plan, abs=accuracy)


def test_the_second_side_of_a_band_takes_no_room():
    program = band(np.random.default_rng(0), 30, 0.1)
    one_side = replace(program, slopes=program.slopes[:10], roots=program.roots[:10], penalties=program.penalties[:10])
    nearly = replace(program, slopes=program.slopes + 1e-9 * (program.slopes > 0))
    both, one, apart = (program_tables(item, FLAVOURS["single"]) for item in (program, one_side, nearly))
    assert (both["cone_entries"], both["normal_entries"]) == (one["cone_entries"], one["normal_entries"])
    assert apart["normal_entries"] > both["normal_entries"]


def test_multiples_of_one_cone_are_stored_once():
    tables = program_tables(band(np.random.default_rng(0), 30, 0.1, run=4), FLAVOURS["single"])
    assert tables["cone"].tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 2, 2] * 2
    assert tables["cone_scale"][:4] / tables["cone_scale"][0] == pytest.approx(1 / np.arange(1, 5) ** 2)
