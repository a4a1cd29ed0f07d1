"""Processes that die, hang or are told to stop, and disks that fail."""

import os
import signal

import pytest

from scripts.studies.lab.processes import Process, msmpc, read_csv, wait_until
from tests.peers import BareController
from tests.system.records import check_inputs, sources_of, steps_of


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stopped"])
def test_a_lost_controller_leaves_the_plant_safe_until_a_new_one_takes_over(wire, design_file, tmp_path, number):
    log, timing, old_log, new_log = (tmp_path / name for name in ("log.csv", "timing.csv", "old.jsonl", "new.jsonl"))

    def wait_for(source, since):
        wait_until(lambda: source in sources_of(timing)[since:], source)
        return sources_of(timing).index(source, since)

    def answered_by_both():
        return {step["k"] for step in steps_of(old_log)} & {step["k"] for step in steps_of(new_log)}

    with (
        Process("plant", "--speed", 20, "--log", log, "--timing", timing, *wire.flags) as plant,
        Process("run", design_file, "--log", old_log, *wire.flags) as old,
    ):
        wait_until(lambda: len(steps_of(old_log)) > 5)
        old.freeze()
        old.send(number)
        with BareController(wire) as listener:  # it joins now, so the old controller cannot answer what it hears
            unanswered = listener.receive()["k"]
        safe = wait_for("safe", unanswered)
        assert safe <= unanswered + 3
        with Process("run", design_file, "--log", new_log, *wire.flags) as new:
            taken = wait_for("command", safe)
            old.send(signal.SIGCONT)
            if number == signal.SIGSTOP:
                wait_until(lambda: len(answered_by_both()) > 10, "both controllers")
            wait_for("command", len(sources_of(timing)) + 12)
            assert plant.stop() == 0 and new.stop() == 0
        assert ("other_controller" in plant.stdout) == (number == signal.SIGSTOP)
    rows, sources = read_csv(log), sources_of(timing)
    assert {row["force"] for row, source in zip(rows, sources, strict=True) if source == "safe"} == {0}
    asked = {step["k"]: step["inputs"]["force"] for step in steps_of(new_log)}
    for k in range(taken, len(rows)):
        if k > taken and "command" not in sources[k - 3 : k]:
            break  # the machine stalled the new controller too, and then any may take over
        assert sources[k] != "command" or rows[k]["force"] == asked[k]
    check_inputs(steps_of(old_log))
    assert msmpc("replay", design_file, old_log).returncode == 0


@pytest.mark.parametrize(
    ("number", "first"), [(signal.SIGTERM, "plant"), (signal.SIGINT, "run"), (signal.SIGHUP, "plant")]
)
def test_a_signal_ends_each_process_with_its_log_complete(wire, design_file, tmp_path, number, first):
    log, run_log = tmp_path / "log.csv", tmp_path / "run.jsonl"
    with (
        Process("plant", "--lockstep", "--log", log, *wire.flags) as plant,
        Process("run", design_file, "--log", run_log, *wire.flags) as controller,
    ):
        wait_until(lambda: steps_of(run_log))
        for process in (plant, controller) if first == "plant" else (controller, plant):
            assert process.stop(number) == 0
        assert f"steps: {len(read_csv(log))} " in plant.stdout.replace(",", "")
        assert f" {len(steps_of(run_log))} steps" in controller.stdout.replace(",", "")
    assert not os.listdir(wire.folder)


def test_a_signal_ends_a_plant_in_the_middle_of_a_long_period(wire):
    """The period lasts for 5,000 s, which is far longer than ``stop`` waits."""
    with BareController(wire) as listener, Process("plant", "--speed", 1e-4, *wire.flags).ready() as plant:
        assert listener.subscribed()
        assert plant.stop() == 0


@pytest.mark.parametrize("disk", ["stalled", "full"])
def test_a_failing_disk_stops_neither_control_nor_the_exit(wire, design_file, tmp_path, disk):
    path, timing = tmp_path / "pipe" if disk == "stalled" else "/dev/full", tmp_path / "timing.csv"
    if disk == "stalled":
        os.mkfifo(path)
    elif not os.path.exists(path):
        pytest.skip("this system has no /dev/full")
    with (
        Process("plant", "--lockstep", "--log", path, "--timing", timing, *wire.flags) as plant,
        Process("run", design_file, "--log", path, *wire.flags) as controller,
    ):
        wait_until(lambda: len(sources_of(timing)) > 500)
        for process in (controller, plant):
            assert process.stop() == 0
            assert process.stderr.count("lines of the log are being dropped") == 1
