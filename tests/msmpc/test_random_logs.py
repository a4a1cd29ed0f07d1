"""Every log of a random plant gets a design that runs, or a clear refusal. ``MSMPC_LOGS=0:200`` tries more of them."""

import os

import numpy as np
import pytest

import msmpc
from controller.assess.gains import PlantResponses
from msmpc.reports.design.plant import pair_rows, plant_figures, weakest_sentences
from tests.random_logs import random_log

_ASKED = os.environ.get("MSMPC_LOGS")
SEEDS = range(*map(int, _ASKED.split(":"))) if _ASKED else (1, 5, 6, 14, 23, 30)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_log_gets_a_design_or_a_refusal(seed):
    case = random_log(seed)
    try:
        design = msmpc.design(case.problem, case.log)
    except msmpc.InputError as error:
        assert len(str(error).split(". ")) > 1, "a refusal has a cause and a remedy"
        return
    figures = plant_figures(design, PlantResponses.of(design.identified))
    assert "nan" not in str([pair_rows(figures), weakest_sentences(design, figures)]), case.description
    controller = msmpc.Controller(design)
    for row in range(5):
        inputs = controller.step({name: case.log[name][row] for name in design.problem.outputs}).inputs
        assert all(u.min <= inputs[name] <= u.max for name, u in design.problem.inputs.items()), case.description
    assert np.isfinite(design.state_space().A).all()
