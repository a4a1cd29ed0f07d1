"""A scheduled design stores its large tables for only a few of its laws."""

from types import SimpleNamespace

import numpy as np
import pytest

from controller.core import engine, scheduling
from controller.core.stepper import Stepper
from controller.core.thinning import Accuracy, thin
from controller.identify.maps import forward
from controller.synthesis.schedule import boosts, local_laws, preview_factors
from scripts.studies.nonlinear.plants import Running
from tests.controller.nonlinear.made import LAG, changed, designed


def worst_error(tables, thinned):
    means = [thinned.weights @ table[thinned.kept] for table in tables]
    return max(
        np.max(np.linalg.norm(a - b, axis=1) / np.linalg.norm(b, axis=1)) for a, b in zip(means, tables, strict=True)
    )


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_every_table_of_every_point_is_within_the_tolerance(seed, convex):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 1, (40, 1 + seed % 2))
    tables = [10.0**size * np.exp(places @ rng.normal(0, 2, (places.shape[1], 6))) for size in (-4, 0, 3)]
    thinned = thin(tables, Accuracy(0.1, convex))
    assert worst_error(tables, thinned) <= 0.1 and len(thinned.kept) < 25
    assert thinned.weights.sum(axis=1) == pytest.approx(1) and (thinned.weights.min() >= 0) == convex


def test_a_triangle_keeps_only_its_corners_and_a_point_only_itself():
    corners = np.array([[1.0, 1.0], [9.0, 2.0], [4.0, 7.0]])
    points = np.vstack([np.random.default_rng(0).dirichlet(np.ones(3), 30) @ corners, corners])
    assert thin([points, np.zeros((33, 2))], Accuracy(1e-4)).kept.tolist() == [30, 31, 32]
    assert thin([np.ones((5, 3)), np.zeros((5, 0))], Accuracy(1e-4)).kept.tolist() == [0]


def test_fewer_points_than_are_ample_must_be_closer():
    arc = [np.exp(np.linspace(0, 1, 20)[:, None] * [0, 2, 3.5])]
    assert worst_error(arc, thin(arc, Accuracy(0.25))) > 0.1 > worst_error(arc, thin(arc, Accuracy(0.25, ample=5)))


def test_the_weightings_rise_and_span_the_secants_from_each_knot():
    model = designed(LAG).identified.nonlinear
    factors, here = boosts(model, 1), model.points[1:-1]
    assert np.all(np.diff(np.log(factors), axis=0) > 0.1) and np.all(factors[len(factors) // 2] == 1)
    for there in model.points[[0, -1]] + [[-1], [1]]:
        secants = (forward(model.maps, there[None]) - forward(model.maps, here)) / (there - here) / model.secants(here)
        asked = np.clip(secants[:, 0] / secants[:, 1], 0.08, 4)
        assert np.all((0.9 * factors[0, 1:-1] < asked) & (asked < 1.1 * factors[-1, 1:-1]))
    assert np.all(factors[-1] / factors[0] < 40) and factors[-1, -2] < 2 and factors[0, 1] > 0.4


def test_a_preview_s_pull_matches_a_mean_gain_on_the_law_s_own_step():
    def law(gain, step):
        """A law with one state, which a set-point moves by ``step``. The input has no target."""
        theta, target = SimpleNamespace(by_target=np.eye(1)), SimpleNamespace(by_reference=np.array([[0, step, 9.0]]))
        return SimpleNamespace(inputs=np.array([[[gain, 1.0]]]), outputs=np.ones((1, 1, 2)), theta=theta, target=target)

    weights = np.array([[1, 0], [0.5, 0.5], [0.5, 0.5], [0, 1]])
    factors = preview_factors([law(2, 1), law(3, 2), law(3, 90), law(6, 3)], np.array([0, 3]), weights)
    assert factors == pytest.approx(np.array([[1, 1], [1, 4 * 2 / 10], [1, 2], [1, 1]]))


@pytest.fixture(scope="module")
def valve():
    """A valve's laws, its stepper, and a stepper that stores every one of those laws."""
    design = changed(designed(LAG), "y1", max=70.0, min=None)
    laws = local_laws(design, boosts(design.identified.nonlinear, 1), None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "local_laws", lambda *_: laws)
        stepper = Stepper(design)
        patch.setattr(scheduling, "_thinned", lambda part, *_: part)
        return laws, stepper, Stepper(design)


def blend_at(stepper, position, weighting):
    """Return the tables as the core blends them for a restored state."""
    memory = stepper.engine.state["memory"]
    stepper.reset()
    memory["filter"].c.started = True
    memory["schedule"].c.position, memory["schedule"].c.weighting = position, weighting
    stepper.feedback({"y1": 20.0}, {}, track=True)
    return stepper.tuning.tables


@pytest.mark.parametrize("previewed", [False, True])
def test_a_fraction_of_the_tables_controls_as_well(valve, previewed):
    costs, setpoints = [], np.repeat([16.0, 60.0, 57.0, 5.0, 7.0, 30.0], 40).tolist()
    for stepper in valve[1:]:
        plant, last, cost = Running(LAG), {"u1": 50.0}, 0.0
        stepper.reset()
        for k, setpoint in enumerate(setpoints):
            stepper.set_parameter("y1", "setpoint", setpoints[k : k + 100] if previewed else setpoint)
            cost += (plant.truth[0] - setpoint) ** 2
            inputs = stepper.feedback({"y1": plant.read()[0]}, last).inputs
            stepper.prepare()
            plant.write(np.array([inputs["u1"]]))
            cost, last = cost + LAG.move_weight * (inputs["u1"] - last["u1"]) ** 2, inputs
        costs.append(cost)
    assert costs[0] == pytest.approx(costs[1], rel=0.05 if previewed else 0.005)
    assert valve[1].tuning.sizes["stack_entries"] < 0.1 * valve[2].tuning.sizes["stack_entries"]


def test_each_law_keeps_its_back_off_and_its_target_and_nearly_its_gain(valve):
    laws, stepper, _ = valve
    for number, law in enumerate(made.law for made in laws):
        weighting, knot = divmod(number, stepper.tuning.sizes["knots"])
        tables, states = blend_at(stepper, knot, weighting), law.program.n_theta
        assert tables["backoff"]["noise"] == pytest.approx(law.backoff.noise, rel=1e-6)
        assert tables["target"]["by_reference"][1] == pytest.approx(law.target.by_reference[:, 1], rel=1e-3)
        gain, wanted = tables["law"]["linear_rows"][:states, 0], law.inputs[0, 0, :states]
        assert np.linalg.norm(gain - wanted) <= 0.25 * np.linalg.norm(wanted)


def test_between_the_laws_the_small_tables_are_interpolated(valve):
    laws, stepper, _ = valve
    noise = np.reshape([made.law.backoff.noise for made in laws], (-1, stepper.tuning.sizes["knots"]))
    blended = blend_at(stepper, 4.25, 1.6)["backoff"]["noise"][0]
    assert blended == pytest.approx([0.4, 0.6] @ noise[1:3, 4:6] @ [0.75, 0.25])


def test_the_bounds_by_which_the_solver_skips_rows_hold_for_any_blend(valve):
    stepper, random = valve[1], np.random.default_rng(0)
    for _ in range(20):
        program = blend_at(stepper, random.uniform(0, 18), random.uniform(0, 3))["plan_program"]
        for row in np.flatnonzero(program["cone"] >= 0):
            reach, states = int(program["reach"][row]), program.c.n_theta
            normal = program["normals"][program["normal_start"][row] :][:reach]
            band = program["cones"][program["cone_start"][program["cone"][row]] :]  # a short cone has only one
            cone = band[: (states + reach) * (wide := -(-reach // 4) * 4)].reshape(-1, wide)[states:, :reach]
            assert np.linalg.norm(normal) <= program["length"][row] * (1 + 1e-9)
            assert program["cone_scale"][row] * np.linalg.norm(cone, 2) <= program["lipschitz"][row] ** 2 * (1 + 1e-9)
