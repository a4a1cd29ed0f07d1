import math

import pytest

from scripts.studies.lab.processes import Process, read_csv, wait_until
from tests.peers import BarePlant, sample

PLANT = """
[inputs.force.pid]
output = "x3"
setpoint = [[0, 0.2], [10, -0.2]]
gain = 0.5
integral_time = 1
"""


@pytest.fixture
def record(tmp_path, wire):
    (tmp_path / "problem.toml").write_text("[data]\n[inputs.force]\nmin = -9\nmax = 9\n[outputs.x3]\n")
    return lambda *flags: Process("record", "problem.toml", "-o", "log.csv", *wire.flags, *flags, cwd=tmp_path).ready()


def reading(k, **fields):
    return sample(k, measured={"x3": k / 10}, applied={"force": k}) | fields


def test_the_log_is_what_the_plant_did_under_its_own_pid(record, wire, tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    flags = ("--speed", 100, "--log", "truth.csv", *wire.flags)
    with record("--steps", 60) as recorder, Process("plant", "plant.toml", *flags, cwd=tmp_path) as plant:
        assert recorder.wait() == 0 and plant.stop() == 0
        assert "(0 on a command, 0 on the plan" in plant.stdout and "60 rows" in recorder.stdout
    rows, truth = read_csv(tmp_path / "log.csv"), read_csv(tmp_path / "truth.csv")
    first = [row["x3"] for row in truth].index(rows[0]["x3"])
    assert [(row["force"], row["x3"]) for row in rows] == [(row["force"], row["x3"]) for row in truth[first:][:60]]
    assert len({row["force"] for row in rows}) == 60


def test_losses_and_a_restart_leave_gaps_and_a_signal_keeps_the_log(record, wire, tmp_path):
    with BarePlant(wire) as plant, record() as recorder:
        assert plant.subscribed()
        for message in [*map(reading, (5, 6, 6, 4, 8)), b"\xc1", reading(0, run="new"), reading(1, run="new")]:
            plant.send(message)
        wait_until(lambda: len(read_csv(tmp_path / "log.csv")) == 5)
        assert recorder.stop() == 0 and "1 sample missed, 1 restart" in recorder.stdout
        assert plant.receive(0) is None
    rows, nan = read_csv(tmp_path / "log.csv"), math.nan
    assert [row["x3"] for row in rows] == pytest.approx([0.5, 0.6, nan, 0.8, 0.0], nan_ok=True)
    assert [row["force"] for row in rows] == pytest.approx([6, nan, 8, nan, 1], nan_ok=True)
    assert [row["time"] for row in rows[:4]] == [0, 0.5, 1, 1.5] and rows[4]["time"] >= 2.5


def test_a_plant_that_does_not_fit_is_refused_and_leaves_no_log(record, wire, tmp_path):
    with BarePlant(wire) as plant, record() as recorder:
        assert plant.subscribed()
        plant.send(sample(measured={"T": 1.0}))
        assert recorder.wait() == 2 and "lacks 'x3'" in recorder.stderr
    assert not (tmp_path / "log.csv").exists()
