"""Going on from a log, and learning from other logs too."""

import numpy as np
import pytest
from msgspec import structs

from msmpc.designing import as_problem
from msmpc.experiment.recording import signal_log
from msmpc.learning.resuming import EarlierLog, without_log
from msmpc.learning.rows import LoggedRows, evidence
from protocol.errors import InputError
from protocol.process.linelog import LineLog

SIGNALS = {"inputs": {"u": {"min": 0, "max": 1}}, "outputs": {"y": {}}}
PROBLEM = as_problem({"data": {"period": 2.0}, **SIGNALS})


def test_a_log_is_added_to_after_a_gap_and_without_its_torn_line(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,u,y,y.age\n0,0.5,1.5,4\n2,0.25,,\n4,0.5,1")
    earlier = EarlierLog.read(path, PROBLEM)
    np.testing.assert_array_equal(earlier.table, [[0, 0.5, 1.5, 4], [2, 0.25, np.nan, np.nan]])
    earlier.mend()
    with LineLog(path, lambda: False, append=True) as lines:
        (log := signal_log(lines, PROBLEM)).go_on(earlier.dated, earlier.next_time(2.0))
        log.write(0.0, {"u": 1.0}, {"y": 3.0}, {})
    assert path.read_text() == "time,u,y,y.age\n0,0.5,1.5,4\n2,0.25,,\n406,1.0,3.0,\n"
    with pytest.raises(InputError, match="rows are 2 s apart, and the plant's period is 1 s"):
        earlier.next_time(1.0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,u,T\n0,1,2\n", 'its columns are not "time", "u" and "y"'),
        ("notes", "its columns are not"),
        ("time,u,y\n0,1,2\n2,on,2\n", "line 3: this is not a row of numbers"),
        ("time,u,y\n0,1,2\n0,1,2\n", "its times do not rise"),
    ],
)
def test_another_file_is_refused_and_left_alone(tmp_path, text, cause):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        EarlierLog.read(path, PROBLEM)
    assert path.read_text() == text


def rows_of(problem, count):
    rows, chance = LoggedRows(problem), np.random.default_rng(0)
    for k in range(count):
        rows.write(2.0 * k, {"u": chance.random()}, {"y": chance.random(), "d": 7.0}, {})
    return rows.table


def test_the_logs_that_the_problem_names_count_with_their_own_columns_and_rows(tmp_path):
    old = "".join(f"{2 * k},{k % 3 / 2},{k % 7}\n" for k in range(100))
    (tmp_path / "old.csv").write_text(f"Time,Valve,Level\n{old}")
    data = {"file": [tmp_path / "old.csv", tmp_path / "log.csv"], "period": 2.0, "time": "Time", "rows": [0, 60]}
    problem = as_problem({"data": data, "inputs": {"u": {"column": "Valve"}}, "outputs": {"y": {"column": 3}}})
    problem = without_log(problem, tmp_path / "log.csv")
    assert np.isfinite(evidence(problem, rows_of(problem, 30))[1].outputs).sum() == 60 + 30


def test_a_disturbance_that_never_moved_is_left_out():
    problem = as_problem({"data": {"period": 2.0}, "disturbances": {"d": {}}, **SIGNALS})
    assert evidence(problem, rows_of(problem, 50))[0] == structs.replace(problem, disturbances={})
