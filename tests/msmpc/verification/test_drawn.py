from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.arrays import spectral_radius
from controller.assess.draws import draw_model
from controller.identify.model import ModelJacobian, NoiseSample, Scaling
from controller.identify.predictors.disturbances import with_holding_error
from msmpc.verification.drawn import DrawnPlants
from msmpc.verification.noise import LoggedNoise
from tests.designs import design_of, innovation_model

TABLES = {"inputs": {"u": {}}, "outputs": {"a": {"setpoint": 0}, "b": {}}, "control": {"horizon": 12}}


def scaling(centre, spread):
    centre, spread = np.array(centre), np.array(spread)
    return Scaling(centre, spread, centre - spread, centre + spread)


def with_identified(design, **changes):
    return replace(design, identified=replace(design.identified, **changes))


def one_step_fit(identified, plant, rows):
    """Log the plant, filter the log with the design's model, and regress the next outputs on [1, x, v]."""
    model, rng = identified.model, np.random.default_rng(0)
    state, regressors, readings = plant.motion.state[: len(model.A)], [], []
    for drive in rng.normal(size=(rows, 1)):
        readings.append(identified.outputs.scaled(np.array(list(plant.measured.values()))))
        innovation = readings[-1] - model.C @ state
        regressors.append([1, *model.readout @ np.concatenate([state, innovation]), *drive])
        state = model.A @ state + model.B @ drive + model.drift + model.K @ innovation
        plant.advance({"u": identified.drives.physical(drive)[0]})
    regressors, readings = np.array(regressors[:-1]), np.array(readings[1:])
    gain = np.linalg.lstsq(regressors, readings)[0].T
    return gain, np.cov((readings - regressors @ gain.T).T)


def test_drawn_plants_scatter_as_the_one_step_predictor_says():
    model = innovation_model([[0.7, 0.3], [-0.3, 0.6]], [[0.3], [0.6]], [[1, 0], [0.5, 1]], 1e-9, 1e-9)
    design = design_of(replace(model, drift=np.array([0.1, -0.2])), TABLES, doubt=0.02)
    design = with_identified(design, outputs=scaling([50.0, -3.0], [10.0, 0.01]), drives=scaling([4.0], [0.2]))
    plants, first = DrawnPlants(design), design.identified.predictors[0]
    errors = np.array(
        [(one_step_fit(design.identified, plants.draw(seed), 12)[0] - first.gain).T.ravel() for seed in range(400)]
    )
    drawn = first.covariance.diagonal() > 0
    whitened = np.linalg.solve(np.linalg.cholesky(first.covariance[drawn][:, drawn]), errors[:, drawn].T)
    assert whitened @ whitened.T / 400 == pytest.approx(np.eye(drawn.sum()), abs=0.25)
    assert errors[:, ~drawn] == pytest.approx(0, abs=2e-3)


def test_they_start_at_rest():
    model = innovation_model([[0.7, 0.2], [0.0, 0.6]], [[0.3], [0.6]], [[1, 0], [0.5, 1]], 1e-9, 1e-9)
    # It rests at the state [5, 5]. At [0, 0] its outputs are the same, but they would not stay.
    hidden = replace(model, C=np.array([[1.0, -1.0], [2.0, -2.0]]), drift=(np.eye(2) - model.A) @ [5.0, 5.0])
    design = design_of(replace(hidden, K=np.zeros((2, 2)), readout=np.eye(2, 4)), TABLES, doubt=0.0)
    first = replace(design.identified.predictors[0], gain=hidden.C @ np.column_stack([hidden.drift, model.A, model.B]))
    plant = DrawnPlants(with_identified(design, predictors=(first,))).draw(0)
    for _ in range(5):
        plant.advance({"u": 0.0})
        assert plant.outputs == pytest.approx({"a": 0, "b": 0}, abs=1e-3)


def test_their_noise_is_the_widened_one():
    design = design_of(innovation_model([[0.8]], [[0.2]], [[1], [0.5]]), TABLES)
    first, *later = design.identified.predictors
    design = with_identified(design, predictors=(replace(first, noise=4 * first.noise), *later))
    noise = one_step_fit(design.identified, DrawnPlants(design).draw(0), 2000)[1]
    assert noise.diagonal() == pytest.approx(4 * first.noise.diagonal(), rel=0.1)


def test_disturbances_wander_as_in_the_log():
    model = innovation_model(np.diag([0.8, 0.6]), [[0.2, 0.3, 0], [0.1, 0, 0.4]], np.eye(2))
    design = design_of(model, TABLES | {"disturbances": {"slow": {}, "fast": {}}})
    rng = np.random.default_rng(0)
    logged = [
        lfilter([np.sqrt(1 - a**2)], [1, -a], rng.normal(size=40_000)) for a in np.exp(-0.5 / np.array([1, 10, 1]))
    ]
    predictors = with_holding_error(design.identified.predictors, np.column_stack(logged), 1)
    design = with_identified(design, predictors=predictors, drives=scaling([0.0, 20.0, 1.0], [1.0, 3.0, 0.5]))
    plant, readings = DrawnPlants(design).draw(0), []
    for _ in range(10_000):
        plant.advance({"u": 0.0})
        readings.append([plant.measured["slow"], plant.measured["fast"]])
    assert np.mean(readings, axis=0) == pytest.approx([20, 1], rel=0.05)
    assert np.std(readings, axis=0) == pytest.approx([3, 0.5], rel=0.15)
    memories = [np.corrcoef(column[1:], column[:-1])[0, 1] for column in np.transpose(readings)]
    assert -0.5 / np.log(memories) == pytest.approx([10, 1], rel=0.2)


def test_a_stable_model_gives_stable_plants_that_scatter_as_its_jacobian_says():
    identified = design_of(innovation_model([[0.99]], [[0.2]], [[1], [0.5]]), TABLES).identified
    on_pole, on_gain = np.array([[[0.01]], [[0.0]]]), np.array([[[0.0]], [[0.03]]])
    jacobian = ModelJacobian(on_pole, on_gain, np.zeros((2, 2, 1)), np.zeros((2, 1)), on_pole, np.zeros((2, 1)))
    rng = np.random.default_rng(0)
    models = [draw_model(replace(identified, jacobian=jacobian), rng) for _ in range(500)]
    assert 0.998 < max(spectral_radius(model.A) for model in models) < 1
    assert np.std([model.C[0] @ model.B for model in models]) == pytest.approx(0.03, rel=0.1)


def test_no_plant_is_drawn_with_a_violent_mode_that_a_closed_loop_log_merely_fails_to_rule_out():
    identified = design_of(innovation_model([[1.02]], [[0.2]], [[1], [0.5]]), TABLES).identified
    on_pole, on_gain = np.array([[[1.0]], [[0.0]]]), np.array([[[0.0]], [[0.03]]])
    jacobian = ModelJacobian(on_pole, on_gain, np.zeros((2, 2, 1)), np.zeros((2, 1)), on_pole, np.zeros((2, 1)))
    doubtful, rng = replace(identified, jacobian=jacobian), np.random.default_rng(0)
    models = [draw_model(doubtful, rng) for _ in range(500)]
    assert 1.03 < max(spectral_radius(model.A) for model in models) < 1.5  # the covariance alone reaches 4
    assert np.std([model.C[0] @ model.B for model in models]) == pytest.approx(0.03, rel=0.1)


def test_logged_noise_keeps_its_upsets_and_a_load_its_levels_and_pace():
    rng = np.random.default_rng(0)
    innovations = rng.normal(size=(4000, 1)) + 30.0 * (np.arange(4000) % 250 == 7)[:, None]
    load = np.cumsum(rng.random((4000, 1)) < 0.01, axis=0) % 2.0
    innovations[1000:1010], load[0], load[2000] = np.nan, np.nan, np.nan
    drawn, loads, upsets = LoggedNoise(NoiseSample(innovations, load), np.eye(1)).draw(100_000, rng)
    assert upsets[drawn[:, 0] > 20].all() and upsets.mean() < 0.02
    assert np.mean(drawn > 20) == pytest.approx(0.004, rel=0.15) and drawn.min() > -6
    assert np.std(drawn[drawn < 20]) == pytest.approx(1, rel=0.05)
    assert set(loads.ravel()) == {0, 1}
    assert np.mean(np.diff(loads.ravel()) != 0) == pytest.approx(np.nanmean(abs(np.diff(load.ravel()))), rel=0.15)


def test_a_drifting_disturbance_does_not_jump_between_blocks():
    rng = np.random.default_rng(0)
    sample = NoiseSample(rng.normal(size=(2000, 1)), np.sin(np.arange(2000.0) / 100)[:, None])
    assert abs(np.diff(LoggedNoise(sample, np.eye(1)).draw(5000, rng)[1].ravel())).max() < 0.3


def test_parameters_whose_changes_cancel_do_not_scatter_the_plants():
    identified = design_of(innovation_model([[0.8]], [[0.2]], [[1], [0.5]], 1e-9), TABLES).identified
    model, none = identified.model, np.zeros((1, 1, 1))
    rescaling = ModelJacobian(none, 0.5 * model.B[None], -0.5 * model.C[None], none[0], none, none[0])  # of the state
    drawn = draw_model(replace(identified, jacobian=rescaling), np.random.default_rng(3))
    assert drawn.C @ np.linalg.solve(np.eye(len(drawn.A)) - drawn.A, drawn.B) == pytest.approx(model.C, rel=1e-3)
