"""The loop law's tables are small, and what stands in for the large ones gives the same plans."""

from dataclasses import replace
from functools import cache
from itertools import chain

import msgspec
import numpy as np
import pytest

import msmpc
from controller.core.engine import tune
from controller.core.stepper import Stepper
from controller.problem.tables import Problem
from controller.synthesis.defaults import fill_defaults
from controller.synthesis.laws import blocking
from controller.synthesis.laws.cones import cone_groups, shared_roots
from controller.synthesis.laws.loop import LoopLaw
from controller.synthesis.tables import step_tables, synthesise
from msmpc.exporting.data import TableText, state_layout
from tests.designs import ModelPlant, design_of, identified_of, innovation_model, random_model

BOUNDS, BAND = {"min": -1.0, "max": 1.0}, {"setpoint": 0.0, "min": -1.0, "max": 1.0}
LAGS = [[0.8, 0.05], [0.1, 0.7]], [[0.3, 0.1, 0.2], [0.0, 0.4, -0.1]], np.eye(2)
DOUBLE_INTEGRATOR = [[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]]


@cache
def lag_design(disturbances):
    model = innovation_model([[0.9]], [[0.1] * (1 + len(disturbances))], [[1]])
    tables = {"inputs": {"u": BOUNDS}, "outputs": {"y": BAND}, "disturbances": {name: {} for name in disturbances}}
    return design_of(model, tables, rank=2)


def design_for(model, inputs, outputs, horizon, **tables):
    """Return a design with a lag's tuning, since the search for one takes most of the time and no test needs it."""
    tables |= {"inputs": inputs, "outputs": dict.fromkeys(outputs, BAND), "control": {"horizon": horizon}}
    identified = identified_of(model, horizon, 0, 0.005, 20)
    problem = fill_defaults(msgspec.convert(tables | {"data": {"period": 1.0}}, Problem), identified)[0]
    return replace(lag_design(tuple(problem.disturbances)), problem=problem, identified=identified)


def two_by_two(model, horizon, **keys):
    return design_for(model, {"a": BOUNDS | keys, "b": BOUNDS}, "yz", horizon, disturbances={"w": {}})


def norms(root, points):
    return np.linalg.norm(points[:, : root.shape[1]] @ root.T, axis=1)


def weakest_points(root, cover):
    """Return the points at which a root is largest beside its cover."""
    inverse = np.linalg.pinv(cover)
    return np.linalg.svd(root @ inverse[: root.shape[1]], full_matrices=False)[2] @ inverse.T


@pytest.mark.parametrize("seed", range(20))
def test_a_shared_cone_understates_no_row_by_a_millionth_and_touches_each(seed):
    rng = np.random.default_rng(seed)
    blocks, units = rng.integers(1, 12), 10 ** rng.uniform(-2, 2, 30)

    def root(at):
        size = 10 ** rng.uniform(-6, 3)
        return (
            None
            if rng.random() < 0.2
            else size * rng.normal(size=(rng.integers(1, 9), 5 + 2 * at)) * units[: 5 + 2 * at]
        )

    exact = [[root(at) for at in range(blocks)] for _ in range(3)]
    shared = shared_roots(exact, cone_groups(exact, np.zeros((30, 1))))
    for own, cover in zip(chain(*exact), chain(*shared), strict=True):
        assert (own is None) == (cover is None)
        if own is not None:
            points = np.vstack([weakest_points(own, cover), rng.normal(size=(20, cover.shape[1]))])
            assert np.max(norms(own, points) / norms(cover, points).clip(1e-300)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_laws_cones_are_never_below_its_predictors_and_seldom_far_above(seed):
    rng = np.random.default_rng(seed)
    design = two_by_two(random_model(rng, 3, 3, 2), 20)
    builder = LoopLaw(design.problem, design.identified, design.tuning, None)
    program, ratios = builder.law().program, []
    points = rng.normal(size=(50, program.n_theta + program.size))
    for own, cover in zip(chain(*builder.exact_roots), program.roots, strict=True):
        ratios += [] if own is None else [norms(cover, points) / norms(own, points)]
    assert np.min(ratios) > 1 - 1e-6
    assert 1.01 < np.mean(ratios) < 2  # these made-up cones are unrelated, and a log's are much alike


def test_rows_share_fewer_cones_where_that_would_add_much_to_their_back_off():
    rng = np.random.default_rng(0)
    exact = [[rng.normal(size=(1, 3 + at)) for at in range(10)] for _ in range(2)]
    counts = []
    for size in (1e-4, 0.06, 10.0):
        groups = cone_groups(exact, size * np.eye(12))
        pairs = zip(chain(*exact), chain(*shared_roots(exact, groups)), strict=True)
        assert max(size * (np.linalg.norm(cover) - np.linalg.norm(own)) for own, cover in pairs) <= 0.15
        counts.append(len(groups))
    assert 6 == counts[0] < counts[1] < counts[2] == 20


def test_the_tables_grow_about_as_the_horizon_does():
    sizes = []
    for horizon in (30, 90):
        tuning = tune(two_by_two(innovation_model(*LAGS), horizon), "single", step_tables)
        state = state_layout(tuning).bytes - 2 * horizon**2  # less the past forecasts
        sizes.append((TableText(tuning.tables).bytes, state))
    assert np.all(np.less(sizes[0], (40_000, 18_000)))
    assert np.all(np.divide(sizes[1], sizes[0]) < 3.5)


@pytest.mark.parametrize(("precision", "accuracy"), [("double", 1e-9), ("single", 1e-4)])
@pytest.mark.parametrize("horizon", [3, 13, 31])
def test_step_responses_and_differences_give_what_the_whole_maps_do(horizon, precision, accuracy):
    rng = np.random.default_rng(horizon)
    stepper = Stepper(two_by_two(innovation_model(*LAGS), horizon, weight=0.1, max_move=0.5), precision=precision)
    law, state, identified = stepper.tuning.made.law, stepper.engine.state, stepper.design.identified
    setpoints, targets = 0.05 * rng.normal(size=(2, horizon + 1))
    stepper.set_parameter("y", "setpoint", setpoints.tolist())
    stepper.set_parameter("a", "target", targets.tolist())
    stepper.set_parameter("w", "forecast", rng.normal(size=horizon).tolist())
    stepper.feedback({"y": 0.2, "z": -0.1, "w": 0.0}, {"a": 0.0, "b": 0.0})
    stepper.prepare()
    both, n_theta = state["work"]["theta"], len(law.theta.constant)
    assert np.count_nonzero(both[n_theta:]) > horizon / 2
    predicted = identified.outputs.physical(law.outputs @ both)
    assert state["work"]["predicted"] == pytest.approx(predicted.T.ravel(), abs=accuracy)
    moves = law.linear_rows.signal == 2
    free = law.linear_rows.normals[moves, :n_theta] @ both[:n_theta]
    assert state["plan_instance"]["high"][moves] == pytest.approx(0.5 - free, abs=accuracy)
    pulls = law.weights.outputs[0] * (setpoints[1:] - setpoints[-1]) @ law.outputs[:, 0, n_theta:]
    pulls += law.weights.inputs[0] * (targets[:-1] - targets[-2]) @ law.inputs[:, 0, n_theta:]
    gradient = law.gradient @ both[:n_theta] - 2 * law.cost_scale * pulls
    assert state["plan_instance"]["gradient"] == pytest.approx(gradient, abs=accuracy)


@pytest.mark.parametrize("inputs", [1, 2, 20])
def test_coarse_blocks_cover_every_step_and_never_get_shorter(inputs):
    for steps in (1, 10, 11, 12, 14, 21, 30, 200):
        lengths = np.diff(blocking.coarse_ends(steps, inputs), prepend=0)
        assert (lengths[0], lengths.sum()) == (1, steps)
        assert np.all(np.diff(lengths) >= 0)
        assert len(lengths) <= 26


@pytest.mark.parametrize(
    ("plant", "keys", "horizon", "coarse"),
    [
        (([[0.9]], [[0.1]], [[1]]), {"max_move": 0.07}, 20, True),
        (([[0.9]], [[0.1]], [[1]]), {"max_move": 0.02}, 20, False),
        (([[0.9]], [[0.1]], [[1]]), {"price": 1.0}, 20, False),
        (([[0.9, 0], [0, 0.6]], [[0.2], [0.8]], [[1, -0.7]]), {}, 20, False),  # an inverse response
        (([[1.0]], [[0.1]], [[1]]), {}, 20, False),
        (([[1.0]], [[0.1]], [[1]]), {}, 70, False),
        (DOUBLE_INTEGRATOR, {}, 20, False),
    ],
)
def test_only_a_plant_that_brakes_quickly_gets_coarse_blocks(plant, keys, horizon, coarse):
    structure = synthesise(design_for(innovation_model(*plant), {"u": BOUNDS | keys}, "y", horizon)).structure
    assert structure.coarse == coarse


def test_coarse_blocks_follow_a_preview_under_move_limits_nearly_as_well_as_fine_ones(monkeypatch):
    model = innovation_model(np.diag([0.93, 0.9]), [[0.1, 0.03], [0.03, 0.12]], np.eye(2), process=1e-8, sensor=1e-6)
    inputs = dict.fromkeys("ab", BOUNDS | {"max_move": 0.15, "move_weight": 0.01})
    design = design_for(model, inputs, "yz", 30)
    path = np.repeat([0.0, 0.8, -0.8, -0.8], 40)

    def cost():
        controller, plant, errors = msmpc.Controller(design), ModelPlant(model), []
        for k in range(120):
            y, z = plant.read()
            decision = controller.step({"y": y, "z": z}, parameters={"y.setpoint": path[k : k + 31].tolist()})
            plant.drive(list(decision.inputs.values()))
            errors.append((y - path[k], z))
        return np.sum(np.square(errors)), controller.stepper.tuning.sizes["variables"]

    coarse = cost()
    monkeypatch.setattr(blocking, "braking_steps", lambda *_: np.inf)
    fine = cost()
    assert 3 * coarse[1] <= fine[1]
    assert coarse[0] < 1.1 * fine[0]
