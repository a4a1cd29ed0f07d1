"""The tuning for a tolerance, judged by eigenvalues and by the running controller on changed plants."""

from dataclasses import replace

import numpy as np
import pytest

import msmpc
from controller.arrays import spectral_radius
from controller.assess.assessment import assess
from controller.assess.stability import ClosedLoop
from controller.storage.designfile import load_design, save_design
from controller.synthesis.design import assemble
from controller.synthesis.linear import linear_loop
from controller.synthesis.scoring import Loops
from controller.synthesis.tolerance import Corner, corners
from msmpc.designing import as_problem
from scripts.studies.plants.kinds import make_plant
from scripts.studies.process.compare import compare, designed
from scripts.studies.process.loops import make_loop
from tests.designs import design_of, identified_of, innovation_model, random_model
from tests.hard_plants import benchmark_design

WIDE = {"min": -1e3, "max": 1e3}
LAGS = innovation_model([[0.95, 0.1], [0.0, 0.7]], [[0.0], [0.15]], [[1.0, 0.0]], 1e-4, 1e-4)


def tracker(model=LAGS, heat=None, **tables):
    inputs = {f"u{j}": WIDE | (heat or {}) for j in range(model.B.shape[1])}
    outputs = {f"y{i}": {"setpoint": 0.0} for i in range(len(model.C))}
    return design_of(model, {"inputs": inputs, "outputs": outputs} | tables, doubt=0.001)


def changed(model, gains, delay):
    """With its inputs scaled, and a whole number of steps late."""
    (order, count), late = model.B.shape, int(delay) * len(gains)
    joint = np.eye(order + late, order + late + count, count)
    joint[:order] = np.hstack([model.A, model.B * gains, np.zeros((order, late))])
    return replace(model, A=joint[:, :-count], B=joint[:, -count:], C=np.pad(model.C, ((0, 0), (0, late))))


def is_stable(design, corner):
    plant = changed(design.identified.model, corner.gains, corner.delay)
    return spectral_radius(ClosedLoop.of(linear_loop(design), plant).A) < 1


def response(design, gain=1.0, delay=0, steps=400, setpoint=1.0):
    """Of the running controller, which is returned too."""
    plant, controller = changed(design.identified.model, [gain], delay), msmpc.Controller(design)
    state, outputs = np.zeros(len(plant.A)), []
    for k in range(20 + steps):
        outputs.append(state[0])
        decision = controller.step({"y0": state[0]}, setpoints={"y0": setpoint * (k >= 20)})
        state = plant.A @ state + plant.B[:, 0] * decision.inputs["u0"]
    return np.array(outputs[20:]), controller


def settling_steps(design):
    return np.flatnonzero(abs(response(design)[0] - 1) > 0.05)[-1] + 1


@pytest.mark.parametrize("seed", range(6))
def test_a_random_plants_loop_is_stable_at_every_corner_of_its_tolerance(seed):
    size = 1 + seed % 2
    design = tracker(random_model(np.random.default_rng(seed), 3, size, size), tolerance={"delay": 1.0})
    assert design.tolerance == design.tuning.wanted
    assert all(is_stable(design, corner) for corner in corners(design.tolerance, size, design.period))


@pytest.mark.parametrize("size", [1, 2])
def test_nyquists_criterion_agrees_with_the_eigenvalues(size):
    rng = np.random.default_rng(size)
    design = tracker(random_model(rng, 3, size, size), {"move_weight": 0.05})
    loops = Loops(design.problem, design.identified, design.tuning.reliance, [False] * size)
    noise = design.tuning.noise
    commands = loops.commands((*np.log10([noise.load, noise.push, noise.drift, noise.aside, noise.sensor]), 0.0))
    tried = [Corner(10 ** rng.uniform(-0.5, 1.5, size), int(rng.integers(0, 8))) for _ in range(40)]
    verdicts = [loops.spectrum.is_stable(commands, loops.spectrum.changes([corner])) for corner in tried]
    truth = [is_stable(design, corner) for corner in tried]
    assert 5 < sum(truth) < 35
    assert all(true for said, true in zip(verdicts, truth, strict=True) if said)
    assert sum(verdicts) >= sum(truth) - 2  # a loop at the very edge counts as unstable


def test_a_wider_tolerance_holds_a_plant_that_the_default_loses():
    usual, wide = tracker(), tracker(tolerance={"gain": 4.0, "delay": 4.0})
    assert abs(response(wide, 4.0, 8)[0][-50:] - 1).max() < 0.01 < abs(response(usual, 4.0, 8)[0][-50:] - 1).max()


def test_an_unstable_plant_gets_the_most_that_it_allows_and_a_warning():
    design = tracker(innovation_model([[1.4]], [[1.0]], [[1.0]], 1e-4, 1e-4), tolerance={"gain": 2.0, "delay": 1.0})
    assert 1 < design.tolerance.gain < 2
    assert "tolerance_reduced" in {finding.code for finding in design.findings}
    assert is_stable(design, Corner(np.array([design.tolerance.gain]), 0))


@pytest.mark.parametrize("seed", range(4))
def test_a_cart_pole_at_its_corner_survives_a_start_away_from_its_set_point(seed):
    design, plant = benchmark_design("cart_pole", "loop"), make_plant("cart_pole", 0)
    controller, inputs, late = msmpc.Controller(design), [0.0], design.tolerance.delay / design.period

    def law(k, readings):
        measured = dict(zip(plant.outputs, readings.tolist(), strict=True))
        inputs.append(controller.step(measured, None if k else {"u1": 0.0}, {"y1": 0.15}).inputs["u1"])
        return np.array([(1 - late) * inputs[-1] + late * inputs[-2]]) / design.tolerance.gain

    assert abs(plant.simulate(law, *plant.noise(300, [seed, 7]))[0][:, 1]).max() < 0.2


def test_settling_time_sets_the_speed_as_far_as_the_tolerance_allows():
    usual = float(settling_steps(tracker())) * 0.5
    for wish in (0.6 * usual, 5 * usual):
        assert settling_steps(tracker(control={"settling_time": wish})) * 0.5 == pytest.approx(wish, rel=0.2)
    hasty = tracker(control={"settling_time": 0.5})
    assert "settling_time_missed" in {finding.code for finding in assess(hasty).design.findings}
    assert abs(response(hasty, 1.5, 1)[0][-50:] - 1).max() < 1e-3


@pytest.mark.parametrize("promise", ["loop", "plan"])
def test_a_delay_that_no_trial_could_hold_in_memory_is_refused(promise):
    with pytest.raises(msmpc.InputError, match=r"tolerance\.delay: 1e\+09 s is over 1,000 periods"):
        _ = tracker(tolerance={"delay": 1e9}, control={"promise": promise}).tolerance


@pytest.mark.parametrize("name", ["ball and beam", "lags"])
def test_a_thousand_times_the_noise_hardly_changes_the_move_weight(name):
    A, B = ([[1, 0.1, 0], [0, 1, 0.1], [0, 0, 0.67]], [[0], [0], [0.33]]) if name != "lags" else (LAGS.A, LAGS.B)
    weights = []
    for process in 1e-8 * 4.0 ** np.arange(6):
        design = tracker(innovation_model(A, B, np.eye(1, len(A)), process, 1e-4), {"min": -4, "max": 4})
        weights.append(design.problem.inputs["u0"].move_weight)
    assert max(weights) < 4 * min(weights)


def test_a_drifting_load_does_not_tip_a_dead_times_loop_into_heavy_moves():
    problem = designed(make_loop("long_delay", 0), "drift", 0).problem
    assert problem.inputs["u0"].move_weight < problem.outputs["y0"].weight  # other logs give a fifth; a leap, 14 times


def test_a_step_to_a_near_limit_saturates_no_input_and_a_far_limit_changes_nothing():
    model = innovation_model(0.9 * np.eye(2), [[0.5, 0.1], [0.1, 0.5]], np.eye(2), 1e-4, 1e-4)
    identified = identified_of(model, 20, 0, 0.001, 100)
    identified = replace(identified, outputs=replace(identified.outputs, low=np.full(2, -2.5), high=np.full(2, 2.5)))

    def first_move(room):
        inputs = {name: {"min": -1.5, "max": 1.5} for name in ("u0", "u1")}
        outputs = {name: {"setpoint": 0.0, "min": -room, "max": room} for name in ("y0", "y1")}
        design = assemble(as_problem({"data": {"period": 1}, "inputs": inputs, "outputs": outputs}), identified)
        controller = msmpc.Controller(design)
        return [controller.step({"y0": 0, "y1": 0}, setpoints={"y0": k // 20}).inputs["u0"] for k in range(21)][-1]

    assert 4.5 * first_move(4.5) < 1.5 < 4.5 * first_move(50.0) == pytest.approx(4.5 * first_move(500.0))


def test_a_given_weight_is_kept():
    assert tracker(heat={"move_weight": 0.37}).problem.inputs["u0"].move_weight == 0.37


def test_the_running_loop_settles_at_four_fifths_of_its_printed_margins():
    design = tracker(heat={"min": -1.5, "max": 1.5})
    margins = assess(design).loop.margins["u0"]
    for gain, delay in ((0.8 * margins.most_gain, 0), (1.0, int(0.8 * margins.delay))):
        assert abs(response(design, gain, delay, 1500)[0][-100:] - 1).max() < 0.01


def test_a_limit_cycle_is_suffering():
    design = tracker(heat={"min": -1.5, "max": 1.5})
    outputs, controller = response(design, 3.0, 12, 600, setpoint=0.5)
    assert np.ptp(outputs[-100:]) > 1 and controller.suffering
    assert not response(design, 1.5, 1, 600, setpoint=0.5)[1].suffering


def test_a_stored_design_keeps_its_tuning(tmp_path):
    design = tracker(tolerance={"gain": 2.0})
    save_design(design, tmp_path / "design.npz")
    assert load_design(tmp_path / "design.npz").tuning == design.tuning


@pytest.mark.parametrize(("plant", "log"), [("lag", "drift"), ("wood_berry", "steps"), ("wood_berry", "short")])
def test_a_process_loop_is_near_its_pi_after_the_worst_change_and_calmer(plant, log):
    loop = make_loop(plant, 3)
    ratios = compare(loop, designed(loop, log, 3))
    assert ratios.as_logged < 1.2 and ratios.changed < 1.5 and ratios.travel < 0.8
