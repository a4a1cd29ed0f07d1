"""What a loop's next controller does, judged by the commands that reach the plant."""

import errno
import resource
import signal

import pytest

from controller.core.stepper import Stepper
from controller.daemon import keeping
from controller.daemon import settings_file as setpointfile
from msmpc import save_design
from scripts.studies.lab.processes import Process, wait_until
from tests.operating import Oven, oven_design, oven_loop, replayed
from tests.peers import BarePlant


def guarded():
    return oven_design({"safe": -0.5}, {"shutdown": 1.5})


@pytest.fixture
def disk(monkeypatch):
    """Append to this list to fill the disk, and clear it to make room."""
    full, write = [], setpointfile.write_whole

    def write_unless_full(path, content):
        if full:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(setpointfile, "write_whole", write_unless_full)
    monkeypatch.setattr(keeping, "RETRY_SECONDS", 0.0)
    return full


def test_a_latch_outlives_a_full_disk_a_kill_and_a_move_to_another_folder(wire, tmp_path, state):
    save_design(guarded(), tmp_path / "d.npz")
    with BarePlant(wire) as plant, Process("run", tmp_path / "d.npz", *wire.flags).ready() as first:
        oven, (record,) = Oven(plant), state.iterdir()
        assert oven.steps(3)["status"] == "optimal"
        size = record.stat().st_size
        resource.prlimit(first.popen.pid, resource.RLIMIT_FSIZE, (0, 0))  # it can write no byte from now on
        assert oven.step(reading=1.6)["shutdown"]
        wait_until(lambda: record.stat().st_size != size, "the mark on the record")
        first.stop(signal.SIGKILL)
    with oven_loop(guarded(), wire=wire) as loop:
        assert loop.oven.steps(3)["inputs"] == {"heat": -0.5}


def test_a_change_that_was_not_saved_latches_the_next_start_and_the_older_ones_are_kept(wire, disk, caplog):
    with oven_loop(guarded(), wire=wire) as loop:
        loop.operator.change({"T.max": 0.25})
        disk.append("full")
        assert "would not survive" in loop.operator.change({"heat": 0.0}).warning
        assert loop.oven.step()["status"] == "optimal"
    disk.clear()
    with oven_loop(guarded(), wire=wire) as loop:
        assert loop.oven.step()["shutdown"] and "out of date" in caplog.text
        assert loop.operator.status().parameters["T.max"].value == 0.25


def test_it_is_saved_once_the_disk_has_room(wire, disk, state):
    with oven_loop(guarded(), wire=wire) as loop:
        disk.append("full")
        loop.operator.change({"heat": 0.25})
        disk.clear()
        wait_until(lambda: "0.25" in next(state.glob("*.json")).read_text(), "the record")
    with oven_loop(guarded(), wire=wire) as loop:
        assert loop.oven.steps(3)["inputs"] == {"heat": 0.25}


@pytest.mark.parametrize("fault", ["empty record", "full disk", "no state folder"])
def test_a_record_that_cannot_be_relied_on_is_a_shutdown_that_the_operator_can_clear(wire, disk, state, caplog, fault):
    if fault == "empty record":
        with oven_loop(guarded(), wire=wire):
            next(state.iterdir()).write_bytes(b"")
    elif fault == "full disk":
        disk.append("full")
    else:
        state.write_text("a file in the folder's place")
    with oven_loop(guarded(), wire=wire) as loop:
        command = loop.oven.step()
        assert (command["shutdown"], command["inputs"]) == (True, {"heat": -0.5})
        assert "cannot be relied on" in caplog.text and "msmpc set --mode auto" in caplog.text
        disk.clear()
        loop.operator.change({}, mode="auto")
        assert loop.oven.step()["status"] == "optimal"
    with oven_loop(guarded(), wire=wire) as loop:
        assert loop.oven.step()["status"] == "optimal"


@pytest.mark.parametrize("how", ["restart", "reload"])
@pytest.mark.parametrize(
    ("given", "new", "expected"),
    [
        ({"T.max": 0.2, "heat.max": 0.1, "T": 0.3}, {"gain": 0.22}, None),
        ({"T.max": 1.2}, {"gain": 0.22}, None),
        ({"T.max": 1.2}, {"T": {"max": 0.8}}, {}),
        ({"heat.max": -1.5}, {"heat": {"min": -1}}, {"heat.max": -1}),
        ({"heat": -2}, {"heat": {"min": -1}}, {"heat": -1}),
        ({"heat": -0.8}, {"heat": {"levels": [-1, 0, 1], "min": None, "max": None}}, {"heat": -1}),
        ({"heat": -2}, {"limits": [{"coefficients": {"heat": 2}, "min": -1}]}, {"heat": -0.5}),
    ],
)
def test_a_restart_with_a_new_design_is_a_reload_and_manual_stays_manual(wire, caplog, how, given, new, expected):
    def check(loop):
        in_force = {name.removesuffix(".setpoint"): p.value for name, p in loop.operator.status().parameters.items()}
        assert in_force == pytest.approx(given if expected is None else expected)
        assert ("the new design" in caplog.text) == (expected is not None)
        heat = loop.oven.steps(3)["inputs"]["heat"]
        assert heat == pytest.approx(in_force.get("heat", heat)) and heat <= in_force.get("heat.max", 2) + 1e-9

    with oven_loop(wire=wire) as loop:
        loop.operator.change(given)
        if how == "reload":
            save_design(oven_design(**new), loop.design_file)
            loop.operator.reload()
            check(loop)
    if how == "restart":
        with oven_loop(oven_design(**new), wire=wire) as loop:
            check(loop)


@pytest.mark.parametrize("lockstep", [True, False])
def test_restored_weights_that_have_no_law_do_not_hold_up_the_other_settings(wire, monkeypatch, caplog, lockstep):
    with oven_loop(wire=wire) as loop:
        loop.operator.change({"heat": -1.5, "heat.move_weight": 2.0})
    monkeypatch.setattr(Stepper, "retune", lambda *_: 1 / 0)
    with oven_loop(wire=wire) as loop:
        assert loop.oven.step(lockstep=lockstep)["inputs"] == {"heat": -1.5}
    assert "no controller has these weights" in caplog.text


def test_a_bound_acts_at_once_when_the_weights_sent_with_it_are_dropped(monkeypatch, tmp_path):
    retune = Stepper.retune
    monkeypatch.setattr(Stepper, "retune", lambda self, given: 1 / 0 if 9 in given.values() else retune(self, given))
    with oven_loop(log=(log := tmp_path / "run.jsonl")) as loop:
        loop.oven.steps(3, parameters={"heat.move_weight": 2.0})
        assert loop.oven.step(parameters={"heat.move_weight": 9.0, "heat.max": -1.0})["inputs"] == {"heat": -1.0}
        loop.oven.steps(3, parameters={"heat.max": None})
    assert replayed(oven_design(), log) == ("7 steps replayed; the largest difference is 0 of an input's range.", "")
