from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import msmpc
from controller.core.stepper import Stepper
from controller.identify.nonlinear.motion import NonlinearMotion
from controller.storage.designfile import fingerprint, load_design, save_design
from scripts.studies.identification.known_plants import held
from scripts.studies.nonlinear.loops import closed_loop, msmpc_law
from scripts.studies.nonlinear.plants import PH, Running
from tests.controller.nonlinear.made import LAG, changed, designed


def run(plant, design, setpoints=None, **options):
    steps = None if setpoints is None else np.array(setpoints, dtype=float)[:, None]
    return closed_loop(plant, msmpc_law(plant, design, **options), steps)


@pytest.mark.parametrize(("plant", "share"), [(LAG, 0.75), (PH, 1.05)], ids=["valve", "pH"])
def test_every_set_point_is_held_to_the_noise_and_at_less_cost_than_by_the_linear_model(plant, share):
    """On the pH plant the linear design's tolerance covers the curve, so it settles to the noise too."""
    design = designed(plant)
    nonlinear = run(plant, design)
    linear = run(plant, replace(design, identified=replace(design.identified, nonlinear=None)))
    assert nonlinear.settled_error(plant) < min(2, share * linear.settled_error(plant))
    assert nonlinear.cost(plant) < linear.cost(plant)


def test_a_step_into_the_steep_part_costs_little_more_than_the_optimum_of_the_true_plant():
    steps = 25
    quiet = replace(PH, push=0.0)
    done = run(quiet, designed(PH), [9.0] * 150 + [7.5] * steps)
    start = Running(quiet)
    for inputs in done.inputs[:150]:
        start.write(inputs)

    def residuals(inputs):
        state, errors = start.state, []
        for u in inputs:
            state = PH.advanced(state, [u])
            errors.append(PH.sensed(state, np)[0] - 7.5)
        return np.r_[errors, np.sqrt(PH.move_weight) * np.diff(inputs, prepend=done.inputs[149])]

    best = least_squares(residuals, done.inputs[150:, 0], bounds=PH.bounds, ftol=1e-3)
    assert np.sum(residuals(done.inputs[150:, 0]) ** 2) < 1.1 * 2 * best.cost


@pytest.mark.parametrize(("key", "bound", "setpoint"), [("min", 5.2, 4.0), ("max", 7.0, 9.0), ("max", 8.8, 10.0)])
def test_a_limit_is_ridden_closely_with_the_promised_violations(key, bound, setpoint):
    done = run(PH, changed(designed(PH), "y1", **{key: bound}), [setpoint] * 1500)
    beyond = (done.readings[100:, 0] - bound) * (1 if key == "max" else -1)
    assert np.mean(beyond > 0) <= 0.11 and -4 * PH.noise < beyond.mean() < 0


def test_bounds_and_max_move_hold_in_the_users_units_all_along_the_plan():
    stepper, plant = Stepper(changed(designed(LAG), "u1", min=20.0, max=90.0, max_move=4.0)), Running(LAG)
    last, largest, seen = 50.0, 0.0, []
    for setpoint in np.repeat([80.0, 0.0], 60):
        stepper.set_parameter("y1", "setpoint", setpoint)
        decision = stepper.feedback({"y1": plant.read()[0]}, {"u1": last})
        stepper.prepare()
        plan = np.r_[last, decision.inputs["u1"], decision.plan["u1"]]
        assert decision.status in ("optimal", "softened") and plan.min() >= 20 and plan.max() <= 90
        largest, last = max(largest, np.abs(np.diff(plan)).max()), plan[1]
        plant.write(plan[1:2])
        seen.append(last)
    assert 4 - 1e-9 < largest <= 4 and max(seen) == pytest.approx(90) and min(seen) == pytest.approx(20)
    assert decision.predicted["y1"][0] == pytest.approx(plant.truth[0], abs=3 * LAG.noise)


def test_the_back_off_grows_beyond_the_log():
    narrow = replace(LAG, tried=(0, 75))
    design, gaps = designed(narrow), []
    for bound in 25.0, 70.0:
        stepper, plant = Stepper(changed(design, "y1", max=bound, setpoint=100.0)), Running(narrow)
        inputs = {"u1": 50.0}
        for _ in range(150):
            decision = stepper.feedback({"y1": plant.read()[0]}, inputs)
            stepper.prepare()
            plant.write(np.array(list((inputs := decision.inputs).values())))
        gaps.append(bound - decision.targets["y1"])
    assert gaps[1] > 1.7 * gaps[0] > 0


@pytest.mark.parametrize("delay", [0, 3])
def test_a_measured_flow_that_sets_the_speed_schedules_the_model(delay):
    """A heater in a stream: the flow sets both its gain and its time constant."""
    rng = np.random.default_rng(0)
    heat, flow = 1 + held(1500, 7)[:, 0], 1.2 + held(1500, 60, seed=1)[:, 0]

    def advanced(level, heat, flow):
        return level + 0.1 * (heat - flow * level)

    levels = [1.0]
    for k in range(1499):
        levels.append(advanced(levels[-1], heat[k], flow[max(k - delay, 0)]))
    log = {"heat": heat, "flow": flow, "T": levels + 0.005 * rng.standard_normal(1500)}
    tables = {"inputs": {"heat": {"min": 0, "max": 3}}, "disturbances": {"flow": {}}, "outputs": {"T": {"setpoint": 1}}}
    design = msmpc.design(tables | {"data": {"period": 1}, "model": {"schedule": "flow"}}, log)
    assert design.identified.nonlinear.schedule == 1 and design.identified.nonlinear.varying
    stepper, level, inputs, flows = Stepper(design), 1.0, {"heat": 0.4}, np.repeat([0.4, 2.0, 0.6], 60)
    for k, now in enumerate(flows):
        inputs = stepper.feedback({"T": level, "flow": now}, inputs).inputs
        stepper.prepare()
        level = advanced(level, inputs["heat"], flows[max(k - delay, 0)])
        assert k % 60 < 30 or abs(level - 1) < 0.02


def test_the_other_arithmetic_and_a_reference_solver_control_alike():
    steps = [9.0] * 30 + [7.5] * 30
    native = run(PH, designed(PH), steps)
    assert run(PH, designed(PH), steps, precision="single").truth == pytest.approx(native.truth, abs=0.01)
    assert run(PH, designed(PH), steps, solver="clarabel").truth[[29, 59], 0] == pytest.approx([9, 7.5], abs=0.06)


def test_a_stored_design_and_a_stored_state_go_on_exactly(tmp_path):
    design = designed(PH)
    save_design(design, tmp_path / "design.npz")
    loaded = load_design(tmp_path / "design.npz")
    assert fingerprint(loaded) == fingerprint(design)
    first, second, plant, inputs = (
        Stepper(design),
        Stepper(loaded),
        NonlinearMotion(design.identified.nonlinear),
        {"u1": 50.0},
    )
    for stepper in first, second:
        stepper.set_parameter("y1", "setpoint", 8.7)
    for k in range(20):
        readings = {"y1": plant.read(np.zeros(1))[0]}
        decisions = [stepper.feedback(readings, inputs) for stepper in (first, second)[: 1 + (k > 3)]]
        for stepper in (first, second)[: len(decisions)]:
            stepper.prepare()
        if k == 3:
            second.restore(first.snapshot())
        inputs = decisions[0].inputs
        assert inputs == pytest.approx(decisions[-1].inputs, rel=1e-9)
        plant.advance(np.array([inputs["u1"]]))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [("map1", np.fliplr), ("knots", np.flip), ("schedule", lambda _: 2), ("local.model.A", lambda A: A * np.nan),
     ("widening", lambda w: w[1:]), ("delay", lambda _: 5)],
)  # fmt: skip
def test_a_damaged_model_is_refused(tmp_path, name, spoil):
    save_design(designed(PH), path := tmp_path / "design.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {f"nonlinear.{name}": spoil(arrays[f"nonlinear.{name}"])})
    with pytest.raises(msmpc.InputError, match="damaged"):
        load_design(path)
