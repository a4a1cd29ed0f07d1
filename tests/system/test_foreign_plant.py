"""From experiment to control, on a plant that knows only the documented wire."""

import os
import shutil

import numpy as np
import pytest
from scipy.signal import cont2discrete

from controller.synthesis.design import assemble
from msmpc import load_design, load_problem, save_design
from scripts.studies.lab.processes import ROOT, Process, msmpc, private_wire
from tests.peers import BarePlant

NAMES = ("x1", "x2", "x3")
DEFAULT_WEIGHTS = """
data = { file = "chain.csv", period = 0.5 }
control.horizon = 20
inputs.force = { min = -2.5, max = 2.5 }
outputs = { x1.max = 0.05, x2.max = 0.05, x3 = { max = 0.05, setpoint = -0.3 } }
"""


def simulate(plant, steps, seed, **extra):
    """Three masses with a wall at the first and the force on the last. Returns positions as read, and forces."""
    coupling, random = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]]), np.random.default_rng(seed)
    slope = np.block([[np.zeros((3, 3)), np.eye(3)], [-10 * coupling, -2 * coupling]])
    A, B, *_ = cont2discrete((slope, np.eye(6)[:, 5:], np.eye(6), np.zeros((6, 1))), 0.5)
    state, forces, readings, run = np.zeros(6), [0.0], [], os.urandom(4).hex()
    for k in range(steps):
        readings.append(state[:3] + random.normal(0, 1e-3**0.5, 3))
        message = {"v": 1, "type": "sample", "run": run, "k": k, "t": k / 2, "period": 0.5, "lockstep": True}
        message |= {"measured": dict(zip(NAMES, readings[-1].tolist(), strict=True)), "applied": {"force": forces[-1]}}
        forces.append(plant.ask(message | extra)["inputs"]["force"])
        state = A @ state + B[:, 0] * forces[-1]
        state[3:] += random.normal(0, 1e-3**0.5, 3)
    return np.array(readings), np.array(forces)


def check_promise(readings, forces):
    assert (readings > 0.05).mean(axis=0).max() <= 0.1
    assert np.abs(forces).max() <= 2.5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("foreign")
    shutil.copy(ROOT / "examples/chain.toml", folder)
    (folder / "tracking.toml").write_text(DEFAULT_WEIGHTS)
    with (
        private_wire() as wire,
        BarePlant(wire) as plant,
        Process("excite", "chain.toml", "--steps", 1000, "-o", "chain.csv", *wire.flags, cwd=folder) as excite,
    ):
        simulate(plant, 1001, seed=0)
        assert excite.wait() == 0
    result = msmpc("design", "chain.toml", "-o", "chain.npz", cwd=folder)
    assert result.returncode == 0, result.stderr
    identified = load_design(folder / "chain.npz").identified
    save_design(assemble(load_problem(folder / "tracking.toml"), identified), folder / "tracking.npz")
    return folder


def test_the_limits_hold_with_the_plant_started_first(folder, wire):
    with BarePlant(wire) as plant, Process("run", folder / "chain.npz", *wire.flags):
        check_promise(*simulate(plant, 3000, seed=1))


def test_set_points_are_tracked_with_the_controller_started_first(folder, wire):
    with Process("run", folder / "tracking.npz", *wire.flags).ready():
        with BarePlant(wire) as plant:
            readings, forces = simulate(plant, 3000, seed=2)
        check_promise(readings, forces)
        assert readings[:, 2].mean() == pytest.approx(-0.3, abs=0.03)
        with BarePlant(wire) as plant:
            readings, forces = simulate(plant, 3000, seed=3, setpoints={"x3": 0.3})
        check_promise(readings, forces)
        assert readings[:, 2].mean() > -0.06
