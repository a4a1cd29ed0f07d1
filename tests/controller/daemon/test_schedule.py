import time
from datetime import UTC, datetime, timedelta

import pytest

from controller.daemon.parameters import timetable
from controller.daemon.parameters.schedule import read_schedule
from protocol.errors import InputError
from tests.operating import lines_of, oven_design, oven_loop, replayed
from tests.processes import wait_until

DESIGN = oven_design({"price": 0.0})


@pytest.fixture
def schedule(tmp_path):
    def make(text, repeat=None):
        (tmp_path / "plan.csv").write_text(text)
        return read_schedule(tmp_path / "plan.csv", DESIGN.problem, repeat)

    return make


def test_rows_hold_and_the_design_comes_before_them(schedule):
    found = schedule("time,T,T.max,room,T.weight\n1,0.1,,5,2\n2,0.2,0.9,6,\n1.5,,0.8,,3\n")
    assert found.previews(0.0, 6) == {
        "T.setpoint": [0.5, 0.5, 0.1, 0.1, 0.2, 0.2],
        "T.max": [1.0, 1.0, 1.0, 0.8, 0.9, 0.9],
        "room": [5, 5, 5, 5, 6],
        "T.weight": DESIGN.problem.outputs["T"].weight,
    }
    assert found.previews(9.0, 1) == {"T.setpoint": [0.2], "T.max": [0.9], "room": None, "T.weight": 3}
    assert [found.steady_steps(t, 50) for t in (0.0, 1.0, 1.5)] == [2, 1, 50]


def test_it_cycles(schedule):
    assert schedule("time,T\n0.5,1\n1,0\n", 2).previews(0.0, 9)["T.setpoint"] == [0, 1, 0, 0, 0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    "text",
    [
        "time,T\n0,0.1\n21600,0.2\n",
        "# winter\nTime (h);T.setpoint [°C]\n0;0,1\n6;0,2\n",
        "T\ttime\n0.1\t00:00\n0.2\t06:00\n",
        "time,T\n6:00 AM,0.2\n10:00 PM,0.1\n",
        "time,T\n2025-03-01 00:00,0.1\n2025-03-01 06:00,0.2\n",
        "time,T\n2025-03-01T00:00:00Z,0.1\n2025-03-01T07:00:00+01:00,0.2\n",
        "Date;Time;T\n01.03.2025;00:00:00;0,1\n01.03.2025;06:00:00;0,2\n",
        "time,T\n1740787200,0.1\n1740808800,0.2\n",
    ],
)
def test_it_is_read_like_a_log(schedule, text):
    assert schedule(text).previews(21599.5, 2) == {"T.setpoint": [0.1, 0.2]}


def test_one_row_will_do(schedule):
    assert schedule("time,T.max\n0,0.5\n").previews(7.0, 1) == {"T.max": [0.5]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "plan.csv"),
        ("time,T.mx\n0,1\n", 'Did you mean "max"'),
        ("time,heat\n0,1\n", "only `msmpc set`"),
        ("T,T.max\n0,1\n", "no time column"),
        ("0,1\n1,2\n", "names no parameter"),
        ("time,T,T.setpoint\n0,1,1\n", "two columns"),
        ("time,T\n0,1\n1,warm\n2,1\n", "line 3"),
        ("time,T\n0,1\n,2\n2,1\n", "line 3: the row has no time"),
        ("time,T,T.max\n0,1,\n1,1,\n", "has no value"),
        ("time,heat.max\n0,1\n1,3\n", "line 3: .* designed bounds"),
        ("time,T.min\n0,0\n1,0.5\n2,1.5\n", "cross at line 4"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_place(schedule, text, cause):
    with pytest.raises(InputError, match=cause):
        schedule(text)


def test_dates_go_by_the_computers_clock_and_a_simulation_of_another_day_by_their_first_row(schedule):
    def at(hours):
        return (datetime.now(UTC) + timedelta(hours=hours)).isoformat(timespec="seconds")

    present, past = (schedule(f"time,T\n{at(start)},0\n{at(start + 3)},1\n") for start in (-1, -100))
    for found, lockstep, hours in ((present, False, 1), (present, True, 1), (past, False, 100), (past, True, 0)):
        assert timetable.Clock(found, 7, 0.0, lockstep).time(9, 1.0) == pytest.approx(3600 * hours, abs=60)


def test_times_of_day_follow_summer_time_but_not_a_plant_that_is_sped_up(schedule, monkeypatch):
    found, now = schedule("time,T\n06:00,0\n22:00,1\n"), {"wall": 10 * 86400 + 3600.0, "offset": 3600}
    fake = type("Time", (), {"time": lambda: now["wall"], "monotonic": lambda: now["wall"]})
    fake.localtime = lambda: time.struct_time((2025, 1, 1, 0, 0, 0, 0, 1, 0, "X", now["offset"]))
    monkeypatch.setattr(timetable, "time", fake)
    real, fast = (timetable.Clock(found, 0, 0.0, False) for _ in range(2))
    now.update(wall=now["wall"] + 100, offset=7200)
    assert (real.time(200, 100.0), fast.time(2000, 1000.0)) == (3 * 3600 + 100, 2 * 3600 + 1000)


def test_a_run_follows_it_reads_it_again_and_replays(tmp_path, caplog):
    path, log = tmp_path / "plan.csv", tmp_path / "run.jsonl"
    path.write_text("time,T,T.min,T.weight\n0,0,-1,1\n10,0.5,0.1,2\n")
    with oven_loop(DESIGN, log=log, schedule=path, repeat=20.0) as loop:
        oven, operator = loop.oven, loop.operator
        levels = [oven.step() and oven.level for _ in range(400)]
        assert min(levels[19::40]) > 0.2  # ahead of the row
        operator.reload()
        path.write_text("time,T\n0,nonsense\n")
        wait_until(lambda: "The last good schedule stays" in caplog.text)
        oven.steps(40)
        path.write_text("time,T\n0,-0.25\n")
        wait_until(lambda: oven.step() and operator.status().setpoints["T"].value == -0.25)
        assert list(operator.status().parameters) == ["T.setpoint"]
        operator.change({"T": 0.3})
        oven.steps(5)
    steps = lines_of(log)[1:]
    assert [step["setpoints"]["T"] for step in steps[:440]] == ([0.0] * 20 + [0.5] * 20) * 11
    assert [step["k"] for step in steps[:100] if "T.weight" in step.get("parameters", {})] == [0, 20, 40, 60, 80]
    assert steps[-1]["setpoints"] == {"T": 0.3} and not replayed(DESIGN, log)[1]


def test_a_row_that_would_cross_the_operators_bound_is_dropped_alone(tmp_path, caplog):
    path = tmp_path / "plan.csv"
    path.write_text("time,T,T.min\n0,0,-1\n1000,0.25,0.5\n")
    with oven_loop(DESIGN, schedule=path) as loop:
        loop.oven.step()
        loop.operator.change({"T.max": 0.4})
        loop.oven.k = 2000
        loop.oven.step()
        values = {name: found.value for name, found in loop.operator.status().parameters.items()}
    assert values == {"T.max": 0.4, "T.min": -1, "T.setpoint": 0.25} and "would cross" in caplog.text
