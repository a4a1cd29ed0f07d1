import math
import shutil
import signal
import subprocess
import sys
from functools import partial

import pytest

import msmpc
from controller.runtime.closed_loop import closed_loop
from msmpc.formats.plantfile import load_plant
from plant_sim.rig import Rig
from scripts.studies.lab.devices import require
from scripts.studies.lab.processes import PATIENCE, ROOT, Process, read_csv, wait_until
from tests.peers import BareController
from tests.system.records import steps_of

EXAMPLES = ROOT / "examples"
ADAPTER = (sys.executable, EXAMPLES / "tclab/adapter.py", "--emulator", "--lockstep")


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("scenarios/*.toml")), ids=lambda path: path.stem)
def test_each_fault_of_a_scenario_happens_and_the_controller_copes(design_file, path):
    rig = Rig(load_plant(path))
    happened, x3 = set(rig.faults), []
    for _ in closed_loop(msmpc.Controller(msmpc.load_design(design_file)), rig, 500):
        happened.update(rig.faults)
        x3.append(rig.outputs["x3"])
    assert happened == set(rig.spec.faults)
    assert sum(x3[-100:]) / 100 == pytest.approx(-0.3, abs=0.05)


def test_the_tank_settles_where_its_model_says():
    plant = Rig(load_plant(EXAMPLES / "tank.toml"))
    readings = [plant.advance({"heat": 70}) or plant.measured["temperature"] for _ in range(3000)]
    assert sum(readings[200:]) / 2800 == pytest.approx(50, abs=1)


def design_from(example, order, folder, wire, *options):
    """Excite the wire's plant and design. The order is given only to save the search for it."""

    def log_without_many_gaps():
        (folder / "log.csv").unlink(missing_ok=True)
        with Process("excite", "problem.toml", "-o", "log.csv", *wire.flags, *options, cwd=folder) as excite:
            assert excite.wait() == 0
        rows = read_csv(folder / "log.csv")
        return sum(math.isnan(sum(row.values())) for row in rows) < len(rows) / 4

    problem = (EXAMPLES / example / "problem.toml").read_text()
    (folder / "problem.toml").write_text(f"{problem}[model]\norder = {order}")
    wait_until(log_without_many_gaps)  # in real time, a loaded machine loses samples
    msmpc.save_design(msmpc.design(msmpc.load_problem(folder / "problem.toml")), folder / "design.npz")
    return partial(Process, "run", "design.npz", "--log", "run.jsonl", *wire.flags, cwd=folder)


def mean(steps, name):
    return sum(step["measured"][name] for step in steps) / len(steps)


def test_the_tclab_emulator_is_identified_and_held_at_its_set_points(tmp_path, wire):
    with Process(*wire.flags, program=ADAPTER) as lab:
        run = design_from("tclab", 4, tmp_path, wire, "--steps", 600, "--hold", 100)
        assert lab.stop(signal.SIGHUP) == 0 and "disconnected" in lab.stdout  # which switches the heaters off
    with run() as controller, Process("--steps", 400, "--ambient", 1500, 26, *wire.flags, program=ADAPTER) as lab:
        assert lab.wait() == 0 and controller.stop() == 0
    steps = steps_of(tmp_path / "run.jsonl")
    assert (mean(steps[-100:], "T1"), mean(steps[-100:], "T2")) == pytest.approx((45, 35), abs=0.3)
    assert steps[-1]["inputs"]["Q1"] < steps[140]["inputs"]["Q1"] - 3  # the room has warmed
    assert len(read_csv(tmp_path / "log.csv")) == 600


def test_the_tclab_adapter_switches_the_heaters_off_when_it_is_too_hot(wire):
    with Process("--ambient", 0, 60, *wire.flags, program=ADAPTER), BareController(wire) as controller:
        full = {"inputs": {"Q1": 500, "Q2": 500}}
        samples = [controller.drive(k, 0, **full) for k in range(60)]
    assert {message["applied"]["Q1"] for message in samples} == {0, 100}
    assert 85 < max(message["measured"]["T1"] for message in samples) < 90


@pytest.fixture
def c_plant(tmp_path):
    def build(source, **options):
        command = ["cc", "-Wall", "-Wextra", "-Werror", "-o", tmp_path / "plant", "-xc", source, "-lzmq", "-lmsgpackc"]
        return subprocess.run([*command, "-lm"], capture_output=True, text=True, **options)

    probe = "#include <msgpack.h>\n#include <zmq.h>\nint main(void) { return 0; }"
    require("cc, libzmq3-dev and libmsgpack-dev", shutil.which("cc") and not build("-", input=probe).returncode)
    result = build(EXAMPLES / "c/plant.c")
    assert result.returncode == 0, result.stderr
    return tmp_path / "plant"


def test_a_plant_in_c_is_identified_controlled_and_goes_safe(c_plant, tmp_path, wire):
    def wait_until_at_the_setpoint():
        """Wait for 50 new steps with three quarters of the readings at or below 50. A stall only lets it cool."""

        def arrived():
            readings = [step["measured"]["temperature"] for step in steps_of(tmp_path / "run.jsonl")[first:][-50:]]
            return len(readings) == 50 and sorted(readings)[37] == pytest.approx(50, abs=0.5)

        first = len(steps_of(tmp_path / "run.jsonl"))
        wait_until(arrived, "the set-point", poll=0.1)

    with Process(200, wire.samples, wire.commands, program=[c_plant]).ready() as plant:
        run = design_from("c", 1, tmp_path, wire, "--steps", 300)
        with run("--budget", PATIENCE), BareController(wire) as stranger:
            wait_until_at_the_setpoint()
            assert stranger.subscribed()
            for frame in (b"", b"\xc1", b"\x81\xa1v\x01", bytes(100_000)):
                stranger.send(frame)
            wait_until_at_the_setpoint()
        wait_until(lambda: plant.stdout.endswith(",0.0000,safe\n"))
        assert plant.stop() == 0
        assert ",plan\n" in plant.stdout
