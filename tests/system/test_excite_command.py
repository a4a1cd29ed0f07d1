import math
import signal

import pytest

from controller.daemon.settings_file import SettingsFiles
from controller.daemon.supervisor import Settings
from msmpc import PlantLink
from scripts.studies.lab.processes import Process, msmpc, read_csv, refusal
from tests.peers import BarePlant, sample

PROBLEM = """
[data]
period = 0.5
[inputs.force]
min = -2.5
max = 2.5
safe = -0.25
[outputs.x3]
trip = 1.0
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    return tmp_path / "problem.toml", tmp_path / "log.csv"


def excite(files, wire, *options):
    return Process("excite", files[0], "-o", files[1], *wire.flags, *options)


def reading(k, x3=0.0, applied=0.0):
    return sample(k, measured={"x3": x3}, applied={"force": applied}, lockstep=True)


def test_the_log_is_the_plants_own_and_the_plant_is_left_safe(files, wire, tmp_path):
    options = ("--steps", 200, "--centre", 0.5, "--amplitude", "force=0.25", "--hold", 2)
    with (
        Process("plant", "--lockstep", "--log", tmp_path / "plant.csv", *wire.flags) as plant,
        excite(files, wire, *options) as process,
    ):
        assert process.wait() == 0 and plant.stop() == 0
    rows, truth = read_csv(files[1]), read_csv(tmp_path / "plant.csv")
    assert rows == [{name: row[name] for name in ("time", "force", "x3")} for row in truth[:200]]
    assert all(0.25 <= row["force"] <= 0.75 for row in rows) and len({row["force"] for row in rows}) == 50
    assert truth[-1]["force"] == -0.25


def test_a_trip_sends_the_safe_input_at_once_and_keeps_the_log(files, wire):
    with BarePlant(wire) as plant, excite(files, wire, "--steps", 100) as process:
        answers = [plant.ask(reading(k, x3, applied=k)) for k, x3 in [(7, 0.1), (8, 0.5), (11, 0.9), (12, 1.2)]]
        assert process.wait() == 1
        assert '"x3" = 1.2 is beyond its trip at 1' in process.stderr and "keeps 6 of 100 rows" in process.stderr
    assert [answer["status"] == "safe" for answer in answers] == [False, False, False, True]
    assert {answers[-1]["inputs"]["force"], *answers[-1]["plan"]["force"]} == {-0.25}
    rows = read_csv(files[1])
    assert [row["x3"] for row in rows] == pytest.approx([0.1, 0.5, math.nan, math.nan, 0.9, 1.2], nan_ok=True)
    forces = [8, answers[1]["inputs"]["force"], math.nan, 11, 12, -0.25]
    assert [row["force"] for row in rows] == pytest.approx(forces, nan_ok=True)


def test_a_shutdown_ends_the_experiment_and_is_passed_on_to_the_plant(files, wire):
    files[0].write_text(PROBLEM.replace("trip", "shutdown"))
    with BarePlant(wire) as plant, excite(files, wire, "--steps", 100) as process:
        answers = [plant.ask(reading(k, x3)) for k, x3 in enumerate([0.1, 1.0, 1.2])]
        assert process.wait() == 1 and '"x3" = 1.2 is beyond its shutdown at 1' in process.stderr
    assert [answer.get("shutdown", False) for answer in answers] == [False, False, True]
    assert answers[-1]["inputs"] == {"force": -0.25} and len(read_csv(files[1])) == 3


@pytest.mark.parametrize("latch", [{"shutdown": True}, {"distrusted": {"x3": "frozen"}}], ids=str)
def test_a_loop_that_is_shut_down_or_has_a_dead_sensor_is_not_excited(files, wire, latch):
    SettingsFiles(wire.folder / "design.npz", wire.samples, False, ["force"]).write("any", Settings({}, **latch))
    assert "set --mode auto" in refusal(msmpc("excite", files[0], "--steps", 10, "-o", files[1], *wire.flags))


def test_an_input_that_the_plant_holds_is_left_where_it_was_found(files, wire):
    files[0].write_text(PROBLEM.replace("safe = -0.25", ""))
    ends = {"samples": wire.samples, "commands": wire.commands}
    with PlantLink(0.5, {"force": "hold"}, lockstep=True, **ends) as link, excite(files, wire, "--steps", 5) as process:
        forces = [link.exchange({"x3": 0.0}, applied=None if k else {"force": 0.125})["force"] for k in range(6)]
        assert process.wait() == 0
    assert 0.125 not in forces[:5] and forces[5] == 0.125


def test_a_dead_actuator_is_reported_and_an_interrupt_keeps_the_log(files, wire):
    with BarePlant(wire) as plant, excite(files, wire, "--steps", 100, "--hold", 0.5) as process:
        for k in range(15):
            plant.ask(reading(k))
        assert process.stop(signal.SIGINT) == 1
        assert process.stderr.count('"force" does not follow') == 1 and "stopped by a signal" in process.stderr
    assert len(read_csv(files[1])) == 15


def test_a_plant_that_does_not_fit_is_refused_and_leaves_no_log(files, wire):
    with BarePlant(wire) as plant, excite(files, wire, "--steps", 10) as process:
        assert plant.subscribed()
        plant.send(sample(period=1.0))
        assert process.wait() == 2 and "period is 1 s, not 0.5 s" in process.stderr
    assert not files[1].exists()


def test_bad_arguments_are_refused(files, wire):
    command = ("excite", files[0], "--steps", 10, *wire.flags)
    assert "force" in refusal(msmpc(*command, "-o", files[1], "--hold", "froce=1"))
    assert "never overwritten" in refusal(msmpc(*command, "-o", files[0]))
    assert files[0].read_text() == PROBLEM and not files[1].exists()
