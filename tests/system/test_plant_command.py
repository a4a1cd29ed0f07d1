import csv
import os
import signal
import time
from itertools import dropwhile, pairwise

import pytest

from msmpc.formats.plantfile import load_plant
from plant_sim.simulator import Simulator
from scripts.studies.lab.processes import Process, free_port, msmpc, read_csv, refusal, repeating, wait_until
from tests.peers import BareController, sample
from tests.system.records import sources_of, whole_lines


def test_in_lockstep_a_sample_is_repeated_until_it_is_answered(wire, tmp_path):
    log, twin = tmp_path / "log.csv", Simulator(load_plant(), 7)
    with (
        BareController(wire) as controller,
        Process("plant", "--lockstep", "--seed", 7, "--steps", 3, "--log", log, *wire.flags) as plant,
    ):
        first = controller.receive()
        assert controller.subscribed() and controller.receive() == first
        assert first == sample(run=first["run"], measured=twin.measured, lockstep=True)
        controller.send(b"\xc1")
        controller.answer(first, 9.0, run="another")
        controller.answer(first, float("nan"))
        assert controller.drive(0, 1.0)["applied"] == {"force": 1.0}
        controller.answer(controller.drive(1, 2.0), 3.0)
        assert plant.wait() == 0
        assert "3 on a command" in plant.stdout and "1 malformed, 1 not_finite, 1 other_run" in plant.stdout
    expected = []
    for k in range(3):
        expected.append({"time": k / 2, "force": k + 1, **twin.measured})
        twin.advance({"force": k + 1})
    assert read_csv(log) == expected


def test_in_real_time_a_stall_is_counted_and_no_step_is_left_out(wire, tmp_path):
    log, timing = tmp_path / "log.csv", tmp_path / "timing.csv"

    def stall():
        """Suspend the plant for at least 60 periods."""
        plant.freeze()
        time.sleep(0.3)
        plant.send(signal.SIGCONT)

    def from_the_stall_on():
        jitters = (float(row["tick_jitter_s"]) for row in csv.DictReader(whole_lines(timing)))
        return list(dropwhile(lambda jitter: jitter < 0.2, jitters))

    with Process("plant", "--speed", 100, "--log", log, "--timing", timing, *wire.flags) as plant:
        wait_until(lambda: sources_of(timing))
        wait_until(lambda: from_the_stall_on() or stall(), "a late tick", poll=0.2)
        wait_until(lambda: len(from_the_stall_on()) > 20, "more ticks")
        assert plant.stop() == 0 and "late ticks: 0" not in plant.stdout
    # Making up for the stall would give a burst of ticks, each one period less late than the one before.
    assert not all(later < earlier for earlier, later in pairwise(from_the_stall_on()[:20]))
    assert [row["time"] for row in read_csv(log)] == [k / 2 for k in range(len(sources_of(timing)))]


def test_in_real_time_latency_has_its_physical_effect(wire, tmp_path):
    file, log, timing = tmp_path / "plant.toml", tmp_path / "log.csv", tmp_path / "timing.csv"
    file.write_text('[link]\ntrue_arrival = true\n[[faults]]\nkind = "delay"\nseconds = 0.1\n')
    with (
        BareController(wire) as controller,
        repeating(lambda: (message := controller.receive(0.01)) and controller.answer(message, message["k"])),
        Process("plant", file, "--speed", 25, "--log", log, "--timing", timing, *wire.flags) as plant,
    ):
        wait_until(lambda: "command,command,command" in ",".join(sources_of(timing)))
        assert plant.stop() == 0
    rows, times = read_csv(log), list(csv.DictReader(whole_lines(timing)))
    for k in range(1, len(rows)):
        if times[k - 1]["source"] == times[k]["source"] == "command":
            share = float(times[k]["round_trip_s"]) / 0.02
            assert share >= 0.2 and rows[k]["force"] == pytest.approx(k - min(share, 0.8), abs=1e-4)


def test_bad_arguments_are_refused_and_nothing_is_touched(wire, tmp_path):
    old, new = tmp_path / "old.csv", tmp_path / "new.csv"
    old.write_text("kept")
    assert "never overwritten" in refusal(msmpc("plant", "--log", new, "--timing", old, *wire.flags))
    assert "--speed" in refusal(msmpc("plant", "--speed", "nan", *wire.flags))
    open_to_all = ("--samples", f"tcp://0.0.0.0:{free_port()}", "--commands", wire.commands)
    assert "--insecure" in refusal(msmpc("plant", "--log", new, *open_to_all))
    assert os.listdir(tmp_path) == ["old.csv"] and old.read_text() == "kept"
