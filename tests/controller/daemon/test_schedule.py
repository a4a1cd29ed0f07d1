from datetime import UTC, datetime, timedelta

import pytest

from controller.daemon import timetable
from controller.schedule.schedule import read_schedule
from protocol.errors import InputError
from scripts.studies.lab.processes import wait_until
from tests.operating import lines_of, oven_design, oven_loop, replayed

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


@pytest.mark.parametrize(
    "text",
    [
        "time,T,\n0,0.1,\n6,0.2,\n",
        "time;T;;\n0;0,1;;\n6;0,2;;\n;;;\n",
        ",time,T\n,0,0.1\n,6,0.2\n",
        "time,T,why\n0,0.1,warm up for 2 hours\n6,0.2\n",
        'time,T,Remarks\n0,0.1,"cold, at first"\n6,0.2,42\n',
        "time,why,T\n0,a,0.1\n2,b,\n4,c,0.1\n6,minimum,0.2\n",
        "time,T,why\n0,0.1,start\n,,only a remark\n6,0.2,\n",
        "why,time,T\nstart,0:00:00,0.1\n,0:00:01,0.1\n,0:00:02,0.1\n,0:00:03,0.1\n,0:00:04,0.1\nend,0:00:06,0.2\n",
        "TIME (S),T.SETPOINT [°C]\n0,0.1\n6,0.2\n",
        "time,t\n0,0.1\n6,0.2\n",
        "t,T\n0,0.1\n6,0.2\n",
    ],
)
def test_spare_columns_remarks_and_the_case_of_names_change_nothing(schedule, text):
    assert schedule(text).previews(0.0, 14) == {"T.setpoint": [0.1] * 12 + [0.2] * 2}


@pytest.mark.parametrize(
    ("header", "times", "first", "hours"),
    [
        ("time", "01.01.2027|01.02.2027|01.03.2027", "2027-01-01", [744, 1416]),
        ("time", "1. 2. 2027|2. 2. 2027", "2027-02-01", [24]),
        ("time", "01.02.27 06:00|01.03.27 06:00", "2027-02-01 06:00", [672]),
        ("time", "2027/01/02|2027/02/02", "2027-01-02", [744]),
        ("time", "20270102|20270202", "2027-01-02", [744]),
        ("time", "02-Jan-27|02-Feb-27", "2027-01-02", [744]),
        ("time", "01/02/2027|13/02/2027", "2027-02-01", [288]),
        ("time", "01/02/27|01/13/27", "2027-01-02", [264]),
        ("time", "01/02/2027 22:00|01/02/2027 23:00|02/02/2027 00:00", "2027-02-01 22:00", [1, 2]),
        ("time", "01/02/2027 22:00|01/02/2027 23:00|01/03/2027 00:00", "2027-01-02 22:00", [1, 2]),
        ("time", "46389.25|46392.25|46399.75", "2027-01-02 06:00", [72, 252]),
        ("time", "46389.04167|46389.08333", "2027-01-02 01:00", [1]),
        ("time", "740349.25|740350.5", "2027-01-02 06:00", [30]),
        ("Date", "46389|46392", "2027-01-02", [72]),
        ("time (days)", "46389|46392", "2027-01-02", [72]),
    ],
)
def test_dates_are_read_as_they_are_meant(schedule, header, times, first, hours):
    found = schedule(f"{header},T\n" + "".join(f"{time},0.1\n" for time in times.split("|")))
    assert (found.kind, found.start) == ("local", datetime.fromisoformat(first).replace(tzinfo=UTC).timestamp())
    assert found.times.tolist() == [0, *(3600 * hour for hour in hours)]


@pytest.mark.parametrize(
    ("header", "times", "seconds"),
    [
        ("time", "43200|50400", [43200, 50400]),
        ("time (s)", "46389|46392.25", [46389, 46392.25]),
        ("time", "00:00|00:55", [0, 3300]),
        ("time", "00:00|23:00", [0, 82800]),
    ],
)
def test_seconds_and_times_of_day_stay_what_they_are(schedule, header, times, seconds):
    found = schedule(f"{header},T\n" + "".join(f"{time},0.1\n" for time in times.split("|")))
    assert (found.start, found.times.tolist()) == (0, seconds)


def test_a_word_in_capitals_is_a_mistake_here_and_no_recorders_mark(schedule):
    with pytest.raises(InputError, match=r'line 3, .*"HIGH" is not a number'):
        schedule("time,T\n0,0.1\n1,HIGH\n2,0.3\n3,0.4\n")


def test_remarks_between_the_rows_make_no_blocks(schedule):
    found = schedule("time,T\n# day\n06:00,0.1\n18:00,0.2\n# night\n00:00,0.3\n03:00,0.4\n")
    assert len(found.times) == 4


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
        ("time,T\n01/01/2027,0\n01/02/2027,1\n", "line 3, .* may be 2 January or 1 February"),
        ("time,T\n03/04/2027 06:00,0\n03/04/2027 07:00,1\n", "line 2, .* may be 4 March or 3 April"),
        ("time,T\n01/14/2027,0\n13/02/2027,1\n", "line 3, .* another order"),
        ("time,T\n01.01.2027,0\n01.13.2027,1\n", "line 3, .* day.month.year"),
        ("time,T\n1 Jan 06:00,0\n1 Feb 06:00,1\n", "line 2, .* has no year"),
        ("time,T\n46389,0\n46392,1\n", "may be seconds, or the day number of 2027-01-02"),
        ("time,T\n202701010600,0\n", "over a century"),
        ("shift,time,T\nMon-Fri,06:00,0\nSat,08:00,1\n", "days of the week"),
        ("time,T,\n0,0,1\n1,1,1\n", "column 3 has values but no name"),
        ("time,T,T.mx\n0,0,none yet\n1,1,later\n2,1,0.5\n", 'Did you mean "max"'),
        ("t,T.mx\n0,1\n", 'Did you mean "max"'),
        ("why,time,T\na,0,0\nb,1,0\nc,2,0\nminimum,3,1\n", "line 5: .* heading or a footer"),
        ("time,T\n0,0\nWinter\n6,1\n", "line 2: .* heading or a footer"),
        ("time,T\n0,0\n6,0\nnoon,1\n", "line 4: .* heading or a footer"),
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
        assert timetable.ScheduleClock(found, 7, 0.0, lockstep).time(9, 1.0) == pytest.approx(3600 * hours, abs=60)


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
