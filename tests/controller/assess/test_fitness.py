"""What `run`, `reload` and `export` do with a design that `design` did not pass."""

from dataclasses import replace
from unittest.mock import patch

import pytest

from controller.assess.assessment import assess
from controller.assess.fitness import design_warnings, refuse_unstable
from controller.assess.loop import check_loop
from controller.problem.findings import Finding
from msmpc import save_design
from protocol.errors import InputError
from tests.designs import design_of, innovation_model
from tests.msmpc.test_design_commands import run
from tests.operating import oven_design, oven_loop, small_loop


def unstable_design():
    """An inverse response that outlasts the horizon of a law with no terminal cost."""
    model = innovation_model([[0.95, 0], [0, 0.6]], [[0.05, 0], [0.4, 0]], [[2.0, -1.0]], 1e-5, 1e-4)
    signals = {"inputs": {"heat": {"min": -2, "max": 2}}, "outputs": {"T": {"setpoint": 0.3}}}
    return design_of(model, signals | {"disturbances": {"room": {}}, "control": {"horizon": 4, "promise": "plan"}})


def test_run_and_export_refuse_an_unstable_loop_unless_forced(tmp_path, wire):
    save_design(assess(unstable_design()).design, path := tmp_path / "d.npz")
    for arguments in (("run", path, *wire.flags), ("export", path, "-o", tmp_path / "c")):
        done = run(*arguments)
        assert done.code == 2 and "unstable" in done.err and "--force" in done.err
    assert not (tmp_path / "c").exists()
    done = run("export", path, "-o", tmp_path / "c", "--force")
    assert done.code == 0 and "unstable" in done.err and "unstable" in (tmp_path / "c" / "README.md").read_text()


def test_a_forced_start_repeats_the_verdict(caplog):
    with small_loop(assess(unstable_design()).design, force=True):
        assert "verdict is poor" in caplog.text and "unstable" in caplog.text


def test_reload_needs_its_own_force():
    with oven_loop(force=True) as loop:
        save_design(assess(unstable_design()).design, loop.design_file)
        with pytest.raises(InputError, match=r"unstable.*--force"):
            loop.operator.reload()
        assert loop.operator.status().reloads == 0
        reply = loop.operator.reload(force=True)
    assert reply.status.reloads == 1 and "unstable" in reply.warning


def test_a_design_from_before_loops_were_checked_is_checked(tmp_path):
    design = unstable_design()
    assert not design.findings
    with pytest.raises(InputError, match="unstable"):
        refuse_unstable(design, tmp_path)


def test_such_a_design_is_checked_once_at_a_start(tmp_path):
    design = unstable_design()
    with patch("controller.assess.loop.check_loop", wraps=check_loop) as check:
        with pytest.raises(InputError):
            refuse_unstable(design, tmp_path)
        assert "unstable" in design_warnings(design)[0]
    assert check.call_count == 1


def test_the_verdict_on_a_given_model_cites_no_held_out_rows():
    design = unstable_design()
    (warning, *_) = design_warnings(replace(design, identified=replace(design.identified, estimator="known")))
    assert "The model was given" in warning and "held-out" not in warning


def test_another_poor_verdict_and_a_harmful_safe_value_are_repeated_but_taken(tmp_path):
    assert design_warnings(oven_design()) == []
    poor = replace(oven_design({"min": 1.5}), findings=(Finding("limits_too_close", "warning", "", ""),))
    refuse_unstable(poor, tmp_path)
    verdict, safe = design_warnings(poor)
    assert "too close for the noise" in verdict and '"T" settles at 1.5. That breaks T <= 1.' in safe
