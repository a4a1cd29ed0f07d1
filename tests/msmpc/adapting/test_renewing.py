"""The problem and the design that come from a dithered loop's rows."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec import structs
from scipy import signal

import msmpc
from controller.problem.findings import Finding
from controller.problem.tables import Known
from controller.storage.designfile import fingerprint
from msmpc.adapting.admitting import admitted
from msmpc.adapting.judging import Reference
from msmpc.adapting.renewing import renewed
from msmpc.adapting.reopening import reopened
from msmpc.adapting.rows import LoopRows
from msmpc.adapting.unloading import upsets_in
from msmpc.designs import public_design
from protocol.errors import InputError
from scripts.studies.adapting.plants import tables_of
from tests.adapting import LAG, lag_design, model_design


def test_what_the_design_filled_in_is_open_again_and_what_was_given_stays():
    problem = reopened(lag_design(), 4, {})
    open_keys = problem.inputs["u1"].move_weight, problem.outputs["y1"].weight, problem.tolerance.delay
    assert (*open_keys, problem.control.horizon) == (None, None, None, None)
    problem = reopened(lag_design(), 4, {("y1", "weight"): 7.0})
    assert (problem.outputs["y1"].weight, problem.inputs["u1"].move_weight) == (7.0, None)
    tables = tables_of(LAG) | {"tolerance": {"delay": 3.0}, "control": {"horizon": 40, "promise": "plan"}}
    tables["inputs"]["u1"]["move_weight"], tables["outputs"]["y1"]["weight"] = 1 / 3, 2.0
    problem = reopened(model_design(tables), 4, {})
    given = problem.inputs["u1"].move_weight, problem.outputs["y1"].weight, problem.tolerance.delay
    assert (*given, problem.control.horizon) == (1 / 3, 2.0, 3.0, 40)


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parents[2].glob("formats/design-v*.npz")), ids=lambda file: file.name
)
def test_a_stored_design_of_each_format_can_be_reopened(file):
    problem = reopened(design := msmpc.load_design(file), 0, {})
    assert problem.inputs.keys() == design.problem.inputs.keys() and problem.data.file is None
    assert Reference(design).responses(0, 50).strong.any(axis=1).all()


def test_the_new_design_drops_outdated_knowledge_skips_saturated_rows_and_keeps_scales_and_feed_forward():
    known = [{"input": name, "output": "y", "gain": gain, "time_constants": 5} for name, gain in (("u", 1), ("d", 0.5))]
    tables = {"inputs": {"u": {"min": -5, "max": 5}}, "disturbances": {"d": {}}, "model": {"known": known}}
    old = msmpc.design(tables | {"data": {"period": 1.0}, "outputs": {"y": {"setpoint": 0.0, "noise": 0.01}}})
    random, pole = np.random.default_rng(0), np.exp(-1 / 5)
    u, saturated = np.repeat(random.choice([-0.05, 0.05], 80), 5), np.arange(400) // 30 == 5
    y = signal.lfilter([0, 3 * (1 - pole)], [1, -pole], u) + 0.01 * random.standard_normal(400)
    u[saturated] = 5.0  # which the plant never got
    new = renewed(Reference(old), LoopRows(np.c_[u, 0 * u], y[:, None], saturated), 0, {})
    model = public_design(new).state_space()
    gains = model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)
    np.testing.assert_allclose(gains.ravel(), [3.0, 0.5], rtol=0.08)
    np.testing.assert_allclose(new.identified.drives.std, old.identified.drives.std)
    np.testing.assert_allclose(new.identified.outputs.std, 3 * old.identified.outputs.std, rtol=0.08)
    noise = np.sqrt(new.identified.predictors[0].noise) * new.identified.outputs.std
    assert (noise.item(), new.problem.model.known) == (pytest.approx(0.01, rel=0.2), ())


def test_a_step_of_the_load_is_taken_out_of_the_rows_and_noise_is_not():
    random, judged = np.random.default_rng(0), Reference(lag_design())
    u, load = np.repeat(random.choice([-0.1, 0.1], 80), 5), 0.3 * (np.arange(400) > 200)
    y, by_load = (signal.dlsim((LAG.A, 0.4 * LAG.B, LAG.C, 0, 1), drive)[1] for drive in (u, load))
    y += 0.02 * random.standard_normal(y.shape)
    for effect in (by_load, 0 * by_load):
        found = upsets_in(LoopRows(u[:, None], y + effect, np.zeros(400, dtype=bool)), judged.models[0], judged, 0)
        np.testing.assert_allclose(found.effects, effect, atol=0.2 * effect.max())


def test_a_design_may_fail_verify_only_where_the_present_one_fails_on_its_own_model(tmp_path, monkeypatch):
    def failures(new, present):
        results = (
            SimpleNamespace(
                verdict="fail",
                limits=[SimpleNamespace(name="y1 <= 1", verdict=limit)],
                stress=SimpleNamespace(verdict=stress),
                setpoints=[],
                diverged=0,
                shut_down=0,
            )
            for limit, stress in (new, present)
        )
        monkeypatch.setattr("msmpc.adapting.admitting.verify", lambda *_, **__: next(results))
        proposal, places = admitted(lag_design(), lag_design(), {}, tmp_path)
        assert (proposal.verdict, fingerprint(msmpc.load_design(proposal.file))) == ("fail", proposal.fingerprint)
        return places

    assert failures(("fail", "fail"), ("fail", "pass")) == ["the stress trials"]
    assert failures(("fail", "pass"), ("fail", "fail")) == []
    unstable = replace(lag_design(), findings=(Finding("loop_unstable", "warning", "It is unstable.", ""),))
    with pytest.raises(InputError, match="It is unstable"):
        admitted(unstable, unstable, {}, tmp_path)


def test_which_pairs_integrate_or_have_no_effect_is_still_known():
    design, pair = lag_design(), {"input": "u1", "output": "y1"}
    for given, kept in (({"gain": 0.1, "integrating": True}, {"integrating": True}), ({"gain": 0.0}, {"gain": 0.0})):
        settings = structs.replace(design.problem.model, known=(Known(**pair, **given),))
        problem = structs.replace(design.problem, model=settings)
        assert reopened(type(design)(problem, design.identified, "", ()), 0, {}).model.known == (Known(**pair, **kept),)
