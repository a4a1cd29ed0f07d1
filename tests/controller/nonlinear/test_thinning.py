"""A scheduled design stores its large tables for only a few of its laws."""

from functools import partial

import numpy as np
import pytest

from controller.core import engine
from controller.core.stepper import Stepper
from controller.core.thinning import thin
from controller.synthesis.schedule import boosts, local_laws
from scripts.studies.nonlinear.plants import Running
from tests.controller.nonlinear.made import LAG, changed, designed


@pytest.mark.parametrize("seed", range(5))
def test_every_table_of_every_point_is_within_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 1, (40, 1 + seed % 2))
    tables = [10.0**size * np.exp(places @ rng.normal(0, 2, (places.shape[1], 6))) for size in (-4, 0, 3)]
    pairs, shares = thin(tables, 0.1)
    for table in tables:
        mean = (1 - shares[:, None]) * table[pairs[:, 0]] + shares[:, None] * table[pairs[:, 1]]
        assert np.all(np.linalg.norm(mean - table, axis=1) <= 0.1 * np.linalg.norm(table, axis=1))
    assert np.all((shares >= 0) & (shares <= 1)) and len(np.unique(pairs)) < 30


def test_a_broken_line_keeps_only_its_ends_and_corners():
    along = np.arange(30.0)
    line = np.column_stack([along + 10, np.interp(along, [0, 7, 20, 29], [0, 20, 3, 15])])
    assert np.unique(thin([line, np.zeros((30, 2))], 1e-3).pairs).tolist() == [0, 7, 20, 29]


@pytest.fixture(scope="module")
def valve():
    """A valve's laws, its stepper, and a stepper that stores every one of those laws."""
    design = changed(designed(LAG), "y1", max=70.0, min=None)
    laws = local_laws(design, boosts(design.identified.nonlinear), None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "local_laws", lambda *_: laws)
        stepper = Stepper(design)
        patch.setattr(engine, "pack_schedule", partial(_pack_every_law, engine.pack_schedule))
        whole = Stepper(design)
    whole.tuning.tables["schedule"].c.nearest = False
    return laws, stepper, whole


def _pack_every_law(pack, local, responses, schedule, flavour):
    return pack(local, responses, schedule | {"nearest": True}, flavour)


def blend_at(stepper, position, weighting):
    """Return the tables as the core blends them for a restored state."""
    memory = stepper.engine.state["memory"]
    stepper.reset()
    memory["filter"].c.started = True
    memory["schedule"].c.position, memory["schedule"].c.weighting = position, weighting
    stepper.feedback({"y1": 20.0}, {}, track=True)
    return stepper.tuning.tables


def test_a_fraction_of_the_tables_controls_as_well(valve):
    costs = []
    for stepper in valve[1:]:
        plant, last, cost = Running(LAG), {"u1": 50.0}, 0.0
        stepper.reset()
        for setpoint in np.repeat([16.0, 60.0, 57.0, 5.0, 7.0, 30.0], 40).tolist():
            stepper.set_parameter("y1", "setpoint", setpoint)
            inputs = stepper.feedback({"y1": plant.read()[0]}, last).inputs
            stepper.prepare()
            plant.write(np.array([inputs["u1"]]))
            cost += (plant.truth[0] - setpoint) ** 2 + LAG.move_weight * (inputs["u1"] - last["u1"]) ** 2
            last = inputs
        costs.append(cost)
    assert costs[0] == pytest.approx(costs[1], rel=0.005)
    assert valve[1].tuning.sizes["stack_entries"] < 0.2 * valve[2].tuning.sizes["stack_entries"]


def test_each_law_keeps_its_back_off_and_nearly_its_gain(valve):
    laws, stepper, _ = valve
    for number, made in enumerate(laws):
        weighting, knot = divmod(number, stepper.tuning.sizes["knots"])
        tables, states = blend_at(stepper, knot, weighting), made.law.program.n_theta
        assert tables["backoff"]["noise"] == pytest.approx(made.law.backoff.noise, rel=1e-6)
        gain, wanted = tables["law"]["linear_rows"][:states, 0], made.law.inputs[0, 0, :states]
        assert np.linalg.norm(gain - wanted) <= 0.2 * np.linalg.norm(wanted)


def test_between_the_laws_the_small_tables_are_interpolated(valve):
    laws, stepper, _ = valve
    noise = np.reshape([made.law.backoff.noise for made in laws], (-1, stepper.tuning.sizes["knots"]))
    blended = blend_at(stepper, 4.25, 1.6)["backoff"]["noise"][0]
    assert blended == pytest.approx([0.4, 0.6] @ noise[1:3, 4:6] @ [0.75, 0.25])
