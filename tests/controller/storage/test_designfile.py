import numpy as np
import pytest

import msmpc
from controller.storage.designfile import fingerprint
from scripts.studies.lab.processes import ROOT
from scripts.studies.lab.processes import msmpc as command
from tests.designs import random_design

FORMATS = ROOT / "tests/formats"


@pytest.fixture
def saved(tmp_path):
    msmpc.save_design(random_design(1), tmp_path / "design.npz")
    return tmp_path / "design.npz"


def rewritten(path, **changes):
    arrays = dict(np.load(path)) | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize("seed", range(5))
def test_a_saved_design_controls_like_the_original(seed, tmp_path):
    design = random_design(seed)
    msmpc.save_design(design, tmp_path / "no suffix")
    loaded = msmpc.load_design(tmp_path / "no suffix")
    measured = dict.fromkeys([*design.problem.outputs, *design.problem.disturbances], 0.1)
    assert loaded.problem == design.problem
    assert msmpc.Controller(loaded).step(measured) == msmpc.Controller(design).step(measured)


def test_a_flipped_or_missing_byte_is_refused_or_harmless(saved):
    content, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    gain = msmpc.load_design(saved).identified.predictors[-1].gain
    for place in rng.integers(len(content), size=60):
        for damaged in (content[:place], content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :]):
            saved.write_bytes(damaged)
            try:
                assert (msmpc.load_design(saved).identified.predictors[-1].gain == gain).all()
            except msmpc.InputError:
                refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "Upgrade msmpc"),
        ({"step2.gain": None}, "damaged"),
        ({"model.drift": np.zeros(99)}, "shape"),
        ({"description": "{}"}, "damaged"),
        ({"delays": np.array([object()])}, "damaged"),
    ],
)
def test_a_wrong_part_is_refused(saved, changes, message):
    with pytest.raises(msmpc.InputError, match=message):
        msmpc.load_design(rewritten(saved, **changes))


def test_a_value_that_is_not_finite_is_refused(saved):
    with pytest.raises(msmpc.InputError, match="not finite"):
        msmpc.load_design(rewritten(saved, **{"model.B": np.load(saved)["model.B"] * np.nan}))


def test_files_of_format_1_still_open_and_replay():
    assert msmpc.load_problem(FORMATS / "problem-v1.toml").inputs["heat"].max_move == 20
    result = command("replay", FORMATS / "design-v1.npz", FORMATS / "run-v1.jsonl")
    assert result.returncode == 0, result.stderr
    assert "40 steps replayed" in result.stdout


def test_a_design_of_format_1_keeps_its_fingerprint_and_its_promise(tmp_path):
    old = msmpc.load_design(FORMATS / "design-v1.npz")
    msmpc.save_design(old, tmp_path / "again.npz")
    for design in (old, msmpc.load_design(tmp_path / "again.npz")):
        assert (fingerprint(design), design.problem.control.promise) == ("58e617be216863a8", "plan")
        assert design.identified.jacobian is design.identified.sample is None
        assert np.array_equal(design.identified.predictors[-1].covariance, old.identified.predictors[-1].covariance)


@pytest.mark.parametrize(
    ("name", "known_as", "variance"),
    [("design-v2.npz", "67097e36b3af6b6d", 1.2647441e-4), ("design-v2-ols.npz", "9c4773ca4347d84d", 1.2953253e-4)],
)
def test_files_of_format_2_still_open(name, known_as, variance):
    design = msmpc.load_design(FORMATS / name)
    assert fingerprint(design) == known_as
    assert np.trace(design.identified.predictors[-1].covariance) == pytest.approx(variance)
    assert design.identified.sample.disturbances.shape == (300, 1)
    assert msmpc.Controller(design).step({"y": 0.0, "d": 0.0}).status == "optimal"


@pytest.mark.parametrize("name", ["jacobian.A", "correction", "sample.innovations", "disturbance_changes.lower"])
def test_a_wrong_part_of_format_2_is_refused(name, tmp_path):
    arrays = dict(np.load(FORMATS / "design-v2.npz"))
    for wrong in (arrays[name][..., 1:], np.full_like(arrays[name], np.inf)):
        np.savez(tmp_path / "design.npz", **arrays | {name: wrong})
        with pytest.raises(msmpc.InputError, match="damaged"):
            msmpc.load_design(tmp_path / "design.npz")
