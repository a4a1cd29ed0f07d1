"""`msmpc run` against a device behind `PlantLink`, in real time. These tests judge only what the device wrote."""

import os
import re
import signal
import subprocess
from itertools import pairwise

import pytest

import msmpc
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies.lab.processes import MSMPC, PATIENCE, ROOT, Process, environment, wait_until
from tests.system.records import MAX_MOVE


class Device:
    """The chain, at 50 times real time. ``writes`` holds each value and its source."""

    def __init__(self, wire, **options):
        endpoints = {"samples": wire.samples, "commands": wire.commands}
        self.link = msmpc.PlantLink(0.5, {"force": 0.0}, speed=50, **endpoints, **options)
        self.plant, self.writes, self._ticks = Simulator(PlantSpec(), 1), [], self.link.ticks()

    def step(self, **keywords):
        next(self._ticks)
        inputs = self.link.exchange(self.plant.measured, **keywords)
        self.writes.append((inputs["force"], self.link.source))
        self.plant.advance(inputs)
        return self.link.source

    def until(self, source, count=1, **keywords):
        """Step until so many inputs have come from this source."""
        for _ in range(count):
            wait_until(lambda: self.step(**keywords) == source, source)

    def largest_move(self, safe):
        """Return the largest move to the safe input, or to any other."""
        moves = pairwise(self.writes)
        return max(abs(new - old) for (old, _), (new, source) in moves if (source == "safe") == safe)


def test_no_move_exceeds_max_move_when_the_controller_stalls_and_resumes(design_file, wire):
    def stall(setpoint):
        device.until("command", 25, setpoints={"x3": setpoint})
        controller.freeze()
        device.until("safe")
        controller.send(signal.SIGCONT)  # it answers a sample from before the fall
        device.until("command")

    device = Device(wire)
    with device.link, Process("run", design_file, "--budget", PATIENCE, *wire.flags).ready() as controller:
        for setpoint in (-0.3, 0.0, -0.3) * 2:
            stall(setpoint)
        wait_until(lambda: device.largest_move(safe=True) > 2 * MAX_MOVE or stall(-0.3), "a fall with far to go back")
    assert device.largest_move(safe=False) == pytest.approx(MAX_MOVE, abs=1e-9)


def test_the_devices_own_controller_holds_the_plant_when_msmpc_is_killed(design_file, wire):
    def integrator(readings):
        return {"force": device.link.held["force"] + 0.1 * (-0.3 - readings["x3"])}

    device = Device(wire, fallback=integrator)
    with device.link, Process("run", design_file, "--budget", PATIENCE, *wire.flags).ready() as controller:
        device.until("command", 60)
        controller.stop(signal.SIGKILL)
        device.until("fallback")
        assert abs(device.writes[-1][0] - device.writes[-2][0]) < 0.05
        readings = [device.step() and device.plant.outputs["x3"] for _ in range(100)]
    assert sum(readings) / 100 == pytest.approx(-0.3, abs=0.04)
    assert "safe" not in {source for _, source in device.writes}


@pytest.mark.parametrize("command", ["run", "plant"])
def test_a_full_pipe_stops_neither_the_loop_nor_its_end(design_file, wire, command):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writer, b"x")
    os.set_blocking(writer, True)
    arguments = {"run": ["run", design_file, *wire.flags], "plant": ["plant", "--lockstep", *wire.flags]}
    other = arguments["plant" if command == "run" else "run"]
    with subprocess.Popen([*MSMPC, *arguments[command]], stdout=writer, stderr=writer, env=environment()) as stalled:
        try:
            with Process(*other, "--steps", 50) as peer:
                assert peer.wait() == 0
            stalled.terminate()
            assert stalled.wait(PATIENCE) == 0
        finally:
            stalled.kill()
    os.close(reader)
    os.close(writer)


@pytest.mark.parametrize("command", ["run", "plant", "bridge", "record"])
def test_a_signal_during_start_up_is_a_clean_exit(command, tmp_path):
    (tmp_path / "typer.py").write_text("import signal\nprint('ready', flush=True)\nsignal.pause()\n")  # a slow import
    with Process(command, cwd=tmp_path).ready() as process:
        assert (process.stop(), process.stderr) == (0, "")


def test_the_documented_service_has_flags_that_run_knows(tmp_path):
    unit = re.search(r"```ini\n(.*?)```", (ROOT / "docs/how-to/deploy.md").read_text(), re.DOTALL)[1]
    arguments = re.search(r"ExecStart=\S+ (.*)", unit)[1].split()
    done = subprocess.run([*MSMPC, *arguments], cwd=tmp_path, capture_output=True, text=True, env=environment())
    assert done.stderr.startswith("error: design.npz")  # the only thing that is missing here
