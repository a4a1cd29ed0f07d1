"""Telling a changed plant from a disturbed one, and what follows from a change."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs
from scipy import signal

import msmpc
from controller.assess.plants import AlteredPlant
from msmpc.adapting import jobs
from msmpc.adapting.detuning import gentler_moves, needs_rescaling, rescaled
from msmpc.adapting.exciting import waves
from msmpc.adapting.judging import EVIDENCE, PlantChange, Reference, contest, find_change
from msmpc.adapting.responses import ModelResponses
from msmpc.adapting.rows import LoopRows
from msmpc.adapting.weighing import gain_evidence
from scripts.studies.adapting.plants import Alteration, ChangingPlant, tables_of
from scripts.studies.plants.plant import from_channels
from tests.adapting import LAG, lag_design, loop_rows, model_design

K = np.arange(300)[:, None]
UNSTABLE = replace(LAG, **dict(zip("ABGC", from_channels([[([1.0], [20.0, -1.0], 0)]], 1.0), strict=True)))


@cache
def reference():
    return Reference(lag_design())


@cache
def unstable():
    return Reference(model_design(system=UNSTABLE))


def change_of(gain=1.0, delay=0):
    return PlantChange(np.array([[gain]]), np.array([[delay]]), np.array([[True]]))


@pytest.mark.parametrize(("gain", "delay"), [(3.0, 0), (0.35, 0), (1.0, 5), (2.0, 4)])
def test_a_change_is_found_with_its_size(gain, delay):
    found = find_change(reference(), loop_rows(alterations={0: Alteration(gain, delay)}), 30)
    assert (found.gains.item(), found.delays.item()) == (pytest.approx(gain, rel=0.15), delay)
    assert found.is_alarming == (gain >= 1)


def test_a_change_is_found_through_missing_readings_and_loads():
    rows = loop_rows(alterations={0: Alteration(2.2)}, loads=0.3 * (K > 150))
    rows.outputs[np.random.default_rng(0).random(300) < 0.2] = np.nan
    assert find_change(reference(), rows, 30).gains.item() == pytest.approx(2.2, rel=0.15)


def dead_from_100(k, readings, random=np.random.default_rng(0)):  # noqa: B008
    return readings if k < 100 else 0.3 + 0.02 * random.standard_normal(1)


@pytest.mark.parametrize(
    "upset",
    [
        {},
        {"alterations": {0: Alteration(1.25)}},
        {"loads": 0.8 * (-1.0) ** (K // 47)},
        {"loads": 0.2 * (-1.0) ** (K // 60)},
        {"loads": 0.5 * np.sin(K / 4), "aims": lambda k: {}},
        {"loads": signal.lfilter([0.1], [1, -0.98], np.random.default_rng(0).standard_normal((300, 1)), axis=0)},
        {"errors": 0.4 * (K > 130) + 0.1 * np.random.default_rng(0).standard_normal((300, 1))},
        {"actuator": lambda k, inputs: inputs.clip(max=0.1)},
        {"sensor": dead_from_100},
    ],
    ids=["nothing", "tolerated", "loads", "loads with set-points", "sine", "drift", "bias", "clipped", "dead"],
)
def test_an_upset_is_no_change(upset):
    assert find_change(reference(), loop_rows(**upset), 100) is None


def test_the_recovery_from_a_load_tells_a_weaker_plant_from_an_unchanged_one_and_from_a_dead_sensor():
    def weighed(**changes):
        return gain_evidence(reference(), loop_rows(aims=lambda k: {}, loads=0.5 * (K > 150), **changes), 100, False)

    weak = weighed(alterations={0: Alteration(0.4)})
    assert weak.evidence.item() > 10 and weak.gains.item() == pytest.approx(0.4, rel=0.2)
    assert weighed().evidence.item() < -10 and weighed(sensor=dead_from_100).evidence.item() < -10


def test_ringing_under_noise_tells_a_stronger_plant_from_an_unchanged_one_under_a_sine():
    def weighed(**changes):
        return gain_evidence(reference(), loop_rows(930, lambda k: {}, **changes), 30, True).evidence.item()

    assert (
        weighed(loads=0.05 * np.sin(np.arange(930)[:, None] / 5)) < 0 < 10 < weighed(alterations={0: Alteration(2.4)})
    )


def test_a_design_does_not_fit_rows_in_which_a_sensor_was_dead_for_a_while(monkeypatch):
    monkeypatch.setattr(jobs, "_reference", lambda file: reference())
    rows = loop_rows(400, sensor=lambda k, readings: dead_from_100(k, readings) if k < 200 else readings)
    assert jobs.fits(None, loop_rows(400), 30, 100) and not jobs.fits(None, rows, 30, 100)


def test_a_valve_is_judged_through_its_curve_whose_own_gain_varies_far_more():
    valve = Reference(msmpc.load_design(Path(__file__).parents[2] / "formats" / "design-v3.npz"))

    def found(gain):
        plant, inputs, readings = AlteredPlant(valve.design, 1.0), 60 + 25 * np.sign(np.sin(K / 9)) * np.cos(K / 50), []
        plant.alter(gain, 0.0)
        for (value,) in inputs:
            readings.append([plant.measured["y1"]])
            plant.advance({"u1": value})
        return find_change(valve, LoopRows(inputs, np.array(readings), np.zeros(300, dtype=bool)), 30)

    assert found(1.0) is None and found(2.0).gains.item() == pytest.approx(2.0, rel=0.05)
    assert jobs.is_far_from_linear(valve) and not jobs.is_far_from_linear(reference())


def test_an_unstable_plant_is_judged_too():
    def found(gain):
        changes = {"alterations": {0: Alteration(gain)}, "loads": 0.3 * (K > 150)}
        return find_change(unstable(), loop_rows(design=unstable().design, system=UNSTABLE, **changes), 30)

    assert found(1.0) is None
    assert found(2.0).gains.item() == pytest.approx(2.0, rel=0.1)


def test_the_cancelled_responses_are_the_model_s_times_the_polynomial():
    found = unstable().design.identified
    responses, model = ModelResponses(found, 1, 30), found.model
    impulse = signal.dimpulse((model.A, model.B, model.C, 0, 1), n=30)[1][0].ravel()
    assert len(responses.cancelling) == 2
    np.testing.assert_allclose(responses.drives.ravel(), np.convolve(impulse, responses.cancelling)[:30], atol=1e-10)


def test_the_true_model_wins_a_contest():
    found = lag_design().identified
    stronger = Reference(
        replace(lag_design(), identified=replace(found, model=replace(found.model, B=2 * found.model.B)))
    )
    for gain, sign in ((2.0, 1), (1.0, -1)):
        result = contest(reference(), stronger, loop_rows(alterations={0: Alteration(gain)}), 30)
        assert sign * result.evidence > EVIDENCE and sign * np.log(result.error_ratio) < 0


def test_detuning_calms_a_loop_that_oscillates_and_leaves_a_weakened_one_alone():
    def swing(weights):
        plant, controller = ChangingPlant(LAG, 600, 0, {0: Alteration(4.0)}), msmpc.Controller(lag_design())
        for _ in range(600):
            plant.advance(controller.step(plant.measured, plant.applied, parameters=weights).inputs)
        return plant.truth[-100:].std()

    assert swing({"u1.move_weight": gentler_moves(reference(), change_of(4.0), 0)["u1"]}) < 0.2 < 2 < swing({})
    assert gentler_moves(reference(), change_of(0.4), 0) == {}


def test_an_unstable_plant_whose_gain_has_fallen_is_not_detuned():
    assert gentler_moves(unstable(), change_of(0.2), 0) == {}


def test_a_rescaled_design_gives_the_changed_plant_the_first_loop():
    design = rescaled(reference(), change_of(3.0))
    first, later = loop_rows(), loop_rows(design=design, alterations={0: Alteration(3.0)})
    np.testing.assert_allclose(later.outputs, first.outputs, atol=0.1)


def test_only_a_loop_that_the_gains_make_unstable_is_rescaled():
    changes = (4.0, 0), (1.3, 0), (0.4, 0), (1.0, 5), (4.0, 40)
    assert [needs_rescaling(reference(), change_of(*change)) for change in changes] == [True, *[False] * 4]
    assert needs_rescaling(unstable(), change_of(0.15))


def test_a_stand_in_has_its_gain_from_the_steps_that_were_not_saturated(monkeypatch):
    monkeypatch.setattr(jobs, "_reference", lambda file: reference())
    monkeypatch.setattr("msmpc.adapting.admitting.admitted", lambda design, *_: (design, []))
    # The loop swings ever wider. Beyond 0.6 the actuator does no more, though it reports 1.
    rows = loop_rows(200, alterations={0: Alteration(4.0)}, actuator=lambda k, inputs: inputs.clip(-0.6, 0.6))
    rows.saturated[:] = np.abs(rows.drives[:, 0]) == 0.6
    rows.drives[rows.saturated] /= 0.6
    assert find_change(reference(), rows, 30).gains.item() < 3.3
    stand_in = jobs.rescale(Path("design.npz"), change_of(3.0), rows, 30, {})
    assert lag_design().identified.drives.std / stand_in.identified.drives.std == pytest.approx(4.0, rel=0.1)
    rows.saturated[:] = True
    assert jobs.rescale(Path("design.npz"), change_of(3.0), rows, 30, {}) is None


def test_the_dither_shrinks_with_the_gain_and_keeps_away_from_a_shutdown():
    def amplitude(gain, shutdown=None, loudness=4.0):
        problem = lag_design().problem
        outputs = {"y1": structs.replace(problem.outputs["y1"], shutdown=shutdown)}
        design = replace(lag_design(), problem=structs.replace(problem, outputs=outputs))
        return abs(waves(Reference(design), change_of(gain), 0, np.zeros(1), loudness).item())

    assert amplitude(3.0) == pytest.approx(amplitude(1.0) / 3)
    assert 2 * amplitude(1.0, 0.1) < 0.05 < 2 * amplitude(1.0)  # the plant's gain is 2
    assert amplitude(1.0, None, 1e4) == pytest.approx(0.15 * 10)
    assert 2 * 20 * amplitude(20.0, None, 1e4) < 1.2 * lag_design().identified.outputs.std.item()


def test_the_dither_is_larger_along_a_weak_direction():
    rows = [[([gain], [10.0, 1.0], 0) for gain in row] for row in ([1.0, 0.9], [0.9, 1.0])]
    system = replace(LAG, **dict(zip("ABGC", from_channels(rows, 1.0), strict=True)), tracked=2, bound=500.0)
    tables = tables_of(system) | {"control": {"promise": "plan"}}
    for output in tables["outputs"].values():
        output["noise"] = 0.02
    same = PlantChange(np.ones((2, 2)), np.zeros((2, 2), dtype=int), np.ones((2, 2), dtype=bool))
    strong, weak = waves(Reference(model_design(tables, system)), same, 0, np.zeros(2), 1.0)
    assert strong[0] * strong[1] > 0 > weak[0] * weak[1]
    assert np.linalg.norm(weak) == pytest.approx(19 * np.linalg.norm(strong), rel=0.05)
