import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from controller.data.load import load_log, log_from_table
from controller.problem.checks import check_problem
from protocol.errors import InputError
from scripts.studies.identification.real_logs import problem_of
from tests.controller.data.samples import codes, from_columns, problem, steps

ROWS = 3000
U = steps(ROWS, hold=70)


def plant(u=U, lag=60.0, noise=0.02, seed=0):
    pole = np.exp(-1 / lag)
    return lfilter([0, 1 - pole], [1, -pole], u) + noise * np.random.default_rng(seed).normal(size=len(u))


def reported(y, rows, held):
    sparse = np.full(len(y), np.nan)
    sparse[rows] = y[rows]
    return pd.Series(sparse).ffill().to_numpy() if held else sparse


def read_rows(log, column=0):
    return np.flatnonzero(np.isfinite(log.outputs[:, column]))


def with_settings(table, period=1.0, **settings):
    return log_from_table(problem({"period": period}, inputs={"u": {}}, outputs={"y": settings}), table)


RANDOM = np.random.default_rng(1)
SCHEDULES = {
    "even": (30, np.arange(0, ROWS, 30)),
    "every other row": (2, np.arange(0, ROWS, 2)),
    "no multiple of the period": (6.4, np.arange(0, ROWS - 1, 6.4).round().astype(int)),
    "two and a half": (2.5, np.arange(0, ROWS - 1, 2.5).astype(int)),
    "jitter": (30, np.arange(10, ROWS - 10, 30) + RANDOM.integers(-3, 4, 100)),
    "lost readings": (20, np.arange(0, ROWS, 20)[RANDOM.random(150) > 0.3]),
    "an outage": (20, np.delete(np.arange(0, ROWS, 20), range(50, 70))),
    "by hand": (39, np.cumsum(RANDOM.integers(18, 61, 70))),
}


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_interval_and_the_readings_are_found(schedule, held):
    interval, rows = SCHEDULES[schedule]
    log = from_columns({"u": U}, {"fast": plant(seed=1), "slow": reported(plant(), rows, held)})
    assert log.intervals == pytest.approx((1, interval), rel=0.1 if schedule == "by hand" else 0.01)
    assert set(read_rows(log, 1)) ^ set(rows) <= {rows[0], *range(rows[0], rows[1])}  # a held first value has no date
    assert len(read_rows(log, 0)) == ROWS and codes(log) <= ({"missing_values"} if held and rows[0] else set())


@pytest.mark.parametrize("step", [0.05, 0.1, 0.2])
def test_a_coarse_slow_sensor_keeps_its_true_repeats(step):
    rows = np.arange(0, ROWS, 10)
    y = np.round(plant(noise=0.01) / step) * step
    assert np.mean(np.diff(y[rows]) == 0) > 0.25
    log = from_columns({"u": U}, {"y": reported(y, rows, held=True)})
    assert log.intervals == (10,) and np.array_equal(read_rows(log), rows)


@pytest.mark.parametrize("seed", range(40))
def test_a_fast_sensor_that_is_coarse_or_at_rest_is_not_slow(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 200), rng.integers(5, rng.choice([20, 300]), 200))[:ROWS]
    u = np.sign(u) if seed % 3 == 0 else u
    y = plant(u, rng.choice([0.01, 0.5, 5, 60, 1e4]), noise=0.0)
    y = (y / y.std() + rng.choice([0, 0.002, 0.02]) * rng.normal(size=len(u))) / rng.choice([0.01, 0.05, 0.3])
    assert from_columns({"u": u}, {"y": np.round(y)}).intervals == (1,)


def test_readings_that_are_lost_at_random_are_reported_as_missing():
    log = from_columns({"u": U}, {"y": np.where(np.random.default_rng(0).random(ROWS) < 0.4, np.nan, plant())})
    assert log.intervals == (1,) and "missing_values" in codes(log)


def test_several_logs_share_the_interval_whatever_their_form_and_phase():
    parts = [np.arange(7, 1000, 30), np.arange(19, 1000, 30)]
    tables = [{"u": U[:1000], "y": reported(plant()[:1000], rows, held)} for held, rows in enumerate(parts)]
    log = with_settings(tables)
    assert log.intervals == (30,) and len(read_rows(log)) == sum(map(len, parts))


def test_a_held_value_survives_resampling():
    time = np.cumsum(np.random.default_rng(0).uniform(0.55, 1.45, ROWS))
    log = from_columns({"u": U}, {"y": reported(plant(), np.arange(0, ROWS, 30), held=True)}, time=time, period=1.0)
    assert log.intervals == pytest.approx((30,), rel=0.02) and 97 <= len(read_rows(log)) <= 101


def test_a_tag_with_its_own_rare_stamps_is_slow_at_the_given_period(tmp_path):
    rows = np.arange(0, ROWS - 30, 60)
    lines = [(t, "u", U[t]) for t in range(ROWS)] + [(t + 0.7, "y", plant()[t]) for t in rows]
    pd.DataFrame(sorted(lines), columns=["time", "tag", "value"]).to_csv(tmp_path / "log.csv", index=False)
    log = load_log(problem({"file": str(tmp_path / "log.csv"), "time": "time", "period": 5}, "u", "y"))
    assert log.intervals == (12,) and len(read_rows(log)) == len(rows)


def test_a_given_interval_wins_and_costs_a_fast_log_nothing():
    held = {"u": U, "y": reported(plant(), np.arange(0, ROWS, 30), held=True)}
    assert len(read_rows(with_settings(held, interval=1.0))) == ROWS
    fast = with_settings({"u": U, "y": plant()}, interval=30.0)
    assert fast.intervals == (1,) and len(read_rows(fast)) == ROWS


def test_too_few_readings_are_refused_or_warned_of():
    with pytest.raises(InputError, match='"y" has a new reading in only 15 rows'):
        from_columns({"u": U}, {"y": reported(plant(), np.arange(0, ROWS, 200), held=True)})
    assert "few_rows" in codes(from_columns({"u": U}, {"y": reported(plant(), np.arange(0, ROWS, 100), held=True)}))


@pytest.mark.parametrize(("key", "seconds"), [("interval", 2002.0), ("age", 402.0)])
def test_an_interval_or_age_past_its_limit_is_refused(key, seconds):
    check_problem(problem({"period": 2.0}, outputs={"y": {key: seconds - 2}}))
    with pytest.raises(InputError, match=rf"outputs\.y\.{key}: {seconds:g} s is over the limit"):
        check_problem(problem({"period": 2.0}, outputs={"y": {key: seconds}}))
    timed = problem({"time": "t"}, inputs={"u": {}}, outputs={"y": {key: seconds}})
    with pytest.raises(InputError, match="over the limit"):
        log_from_table(timed, {"t": 2.0 * np.arange(ROWS), "u": U, "y": plant()})


def test_no_measured_log_is_taken_for_slow(real_logs):
    for entry in json.loads((real_logs / "index.json").read_text()):
        assert set(load_log(problem_of(entry, real_logs)).intervals) == {1}, entry["file"]
