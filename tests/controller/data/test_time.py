"""Time stamps of any form give the same samples, and a gap stays a gap."""

import numpy as np
import pandas as pd
import pytest

from controller.data.time.stamps import read_times
from protocol.errors import InputError
from tests.controller.data.samples import (
    NAMES,
    PERIOD,
    ROWS,
    T,
    U,
    Y,
    assert_clean,
    cells,
    codes,
    from_columns,
    read,
    response,
    steps,
    text,
)

STAMPS = pd.date_range("2024-02-01 23:30", periods=ROWS, freq="30s")  # past midnight, from 1 to 2 February
SECONDS = 30.0 * np.arange(ROWS)


def timed(time, u=U, y=Y, **data):
    return from_columns({"u": u}, {"y": y}, time=time, **data)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%Y/%m/%d %H:%M:%S",
        "%Y.%m.%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S,000",
        "%d.%m.%Y %H.%M.%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%b %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%H:%M:%S:000",
    ],
)
def test_dates_and_times_of_day(tmp_path, form):
    stamps = STAMPS.strftime(form)
    assert_clean(read(tmp_path, text(cells(stamps), separator=";" if "," in form else ",")), 30)


@pytest.mark.parametrize("time", ["Date", "Time"])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_date_and_a_time_in_two_columns(tmp_path, time, separator):
    rows = [[date, *row] for date, row in zip(STAMPS.strftime("%d.%m.%Y"), cells(STAMPS.strftime("%X")), strict=True)]
    assert_clean(read(tmp_path, text(rows, ["Date", "Time", "u", "y"], separator), {"time": time}, u="u", y="y"), 30)


@pytest.mark.parametrize(
    ("header", "times", "settings"),
    [
        ("Time", SECONDS + 1.7e9, {}),
        ("Time", SECONDS * 1e3 + 1.7e12, {}),
        ("Time", SECONDS * 1e6 + 1.7e15, {}),
        ("Time", SECONDS * 1e9 + 1.7e18, {}),
        ("Time", SECONDS / 86400 + 45_000.25, {}),
        ("Time", SECONDS / 86400 + 740_349.25, {}),
        ("Time", SECONDS * 1e3, {"time_unit": "ms"}),
        ("Time", (SECONDS / 3600).round(5), {"time_unit": "h"}),
        ("Time (min)", SECONDS / 60, {}),
        ("Time [ms]", SECONDS * 1e3, {}),
        ("Time (min)", SECONDS, {"time_unit": "s"}),
        ("Time", [f"{s // 60:.0f}:{s % 60:02.0f}" for s in SECONDS], {"time_unit": "s"}),
        ("Time", [str(pd.Timedelta(seconds=s + 86_000)) for s in SECONDS], {}),
    ],
)
def test_numbers_and_durations_in_any_unit(tmp_path, header, times, settings):
    assert_clean(read(tmp_path, text(cells(times), [header, *NAMES[1:]]), {"time": "Time", **settings}), 30)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-10-27 01:30", periods=ROWS, freq="30s", tz="Europe/Berlin"),
        pd.date_range("2024-10-27 01:30", periods=ROWS, freq="30s", tz="Europe/Berlin").astype(str),
        pd.to_timedelta(SECONDS, unit="s"),
        list(STAMPS.to_pydatetime()),
    ],
)
def test_times_from_python_and_the_end_of_summer_time(times):
    assert_clean(timed(times), 30)


def test_hours_and_minutes_or_minutes_and_seconds_is_asked(tmp_path):
    with pytest.raises(InputError, match=r"line 2, .* may be hours and minutes, or .*time_unit"):
        read(tmp_path, text(cells([f"{k // 60}:{k % 60:02}" for k in range(ROWS)])))


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d"])
@pytest.mark.parametrize("step", ["MS", "D"])
def test_dates_a_month_or_a_day_apart_keep_their_distance(form, step):
    dates = pd.date_range("2027-01-01", periods=20, freq=step)
    column = np.array(dates.strftime(form), dtype=int if form == "%Y%m%d" else object)
    found = read_times(column, None, None)
    assert (found.origin + found.seconds).tolist() == [day.timestamp() for day in dates]


@pytest.mark.parametrize(
    ("header", "minutes"), [("Time", 1), ("Time", 30), ("Time", 60), ("Time", 240), ("Date", 1440)]
)
def test_day_numbers_as_a_spreadsheet_rounds_them(tmp_path, header, minutes):
    days = (46_389 + minutes * np.arange(ROWS) / 1440).round(5)
    assert_clean(read(tmp_path, text(cells(days), [header, *NAMES[1:]]), {"time": header}), 60 * minutes)


@pytest.mark.parametrize(("rate", "warns"), [(4, True), (1, True), (10, False), (30, False), (60, False), (100, False)])
def test_seconds_as_large_as_day_numbers_stay_seconds_with_a_warning_if_in_doubt(rate, warns):
    log = timed(46_389 + np.arange(ROWS) / rate)
    assert log.period == pytest.approx(1 / rate)
    assert any("day numbers" in found.message and found.level == "warning" for found in log.findings) == warns


def test_a_cell_that_is_no_time_is_named(tmp_path):
    with pytest.raises(InputError, match=r'line 42, column "Time": "soon" is not a time'):
        read(tmp_path, text(cells(["soon" if k == 40 else str(t) for k, t in enumerate(STAMPS)])))


@pytest.mark.parametrize("period", [None, PERIOD])
@pytest.mark.parametrize("seed", range(3))
def test_jitter_changes_no_sample(period, seed):
    jitter = np.random.default_rng(seed).uniform(-0.2, 0.2, ROWS) * PERIOD
    assert_clean(timed(T + jitter, period=period))


def test_a_logger_that_sleeps_between_samples_keeps_its_rows():
    assert_clean(timed(np.cumsum(PERIOD + np.random.default_rng(0).uniform(0, 0.01, ROWS)), period=PERIOD))


def test_stamps_coarser_than_the_sampling_are_spread():
    log = timed(np.floor(T))
    assert_clean(log)
    assert "coarse_time" in codes(log)


def test_rows_out_of_order_are_sorted():
    order = np.random.default_rng(0).permutation(ROWS)
    assert_clean(timed(T[order], U[order], Y[order]))


@pytest.mark.parametrize("period", [None, PERIOD])
@pytest.mark.parametrize("lost", [[50], [50, 51, 52], range(20, 120), range(5, 190, 9)])
def test_lost_rows_are_unknown_and_the_others_stay_in_place(lost, period):
    kept = ~np.isin(np.arange(ROWS), lost)
    log = timed(T[kept], U[kept], Y[kept], period=period)
    np.testing.assert_array_equal(log.drives[:, 0], np.where(kept, U, np.nan))
    np.testing.assert_array_equal(log.outputs[:, 0], np.where(kept, Y, np.nan))
    assert "gaps" in codes(log)


@pytest.mark.parametrize("second", [T[100:] + 3e7, T[:100], T[:100] + 0.2], ids=["a year on", "restart", "offset"])
def test_two_experiments_are_kept_far_apart(second):
    y = timed(np.concatenate([T[:100], second])).outputs[:, 0]
    assert 199 <= np.isnan(y[100:-100]).sum() == len(y) - 200 <= 201
    np.testing.assert_array_equal(y[np.isfinite(y)], Y)


def test_one_wrong_stamp_costs_one_row():
    log = timed(np.where(np.arange(ROWS) == 60, 0.0, T + 1.7e9))
    np.testing.assert_array_equal(log.outputs[:, 0], np.where(np.arange(ROWS) == 60, np.nan, Y))


def test_a_step_logged_twice_under_the_first_time_keeps_its_step():
    u = np.append(0.0, np.ones(ROWS - 1))
    np.testing.assert_array_equal(timed(np.append(0.0, T[:-1]), u, response(u)).drives[:, 0], u)


@pytest.mark.parametrize("first", [0, 3])
def test_a_faster_log_is_resampled_on_the_inputs_moves(first):
    fine = np.arange(5 * ROWS) * PERIOD / 5
    log = timed(fine[first:], np.repeat(U, 5)[first:], np.interp(fine, T, Y)[first:], period=PERIOD)
    np.testing.assert_array_equal(log.drives[:, 0], U[bool(first) :])
    np.testing.assert_allclose(log.outputs[:, 0], Y[bool(first) :], atol=1e-12)


def test_an_input_that_moves_within_a_period_counts_by_its_mean():
    u = steps(4 * ROWS, hold=1)
    log = timed(np.arange(4 * ROWS), u, response(u), period=4)
    np.testing.assert_allclose(log.drives[:, 0], u.reshape(-1, 4).mean(axis=1), atol=1e-12)
    np.testing.assert_array_equal(log.outputs[:, 0], response(u)[::4])


def test_an_uneven_log_is_interpolated_but_not_across_a_gap():
    times = np.append(0, np.cumsum(np.random.default_rng(1).uniform(0.03, 0.3, 1500)))
    times = times[(times < 100.2) | (times > 110.8)]
    log = timed(times, np.sin(times / 3) + np.sin(times), np.sin(times / 5), period=1)
    grid = np.arange(len(log.outputs))
    inside = (grid > 100) & (grid < 111)
    assert np.isnan(log.outputs[inside]).all() and np.isnan(log.drives[inside]).all()
    np.testing.assert_allclose(log.outputs[~inside, 0], np.sin(grid / 5)[~inside], atol=0.03)


def test_a_wrong_time_unit_is_suggested():
    with pytest.raises(InputError, match=r'set data.time_unit = "h"'):
        timed(SECONDS / 3600, period=30)
    with pytest.raises(InputError, match=r'slower than the period.* set data.time_unit = "ms"'):
        timed(SECONDS * 1e3, period=30)


@pytest.mark.parametrize(
    ("times", "cause"), [(np.ones(ROWS), "fewer than two different times"), (np.full(ROWS, np.nan), "fewer than two")]
)
def test_a_column_that_is_no_clock(times, cause):
    with pytest.raises(InputError, match=cause):
        timed(times)


def test_a_signal_named_as_the_time_is_refused():
    with pytest.raises(InputError, match=r"data.time: .* does not rise"):
        timed(response(steps(seed=3), seed=5))


@pytest.mark.parametrize(
    ("times", "data", "levels"),
    [
        (T, {}, {"time_column": "note"}),
        (T, {"period": PERIOD}, {}),
        (T * 1e3, {"period": PERIOD}, {}),
        (np.arange(ROWS), {"period": PERIOD}, {"period_mismatch": "note"}),
        (T / 4, {"period": PERIOD}, {"period_mismatch": "warning"}),
    ],
)
def test_a_time_column_that_the_problem_does_not_name_still_shows_a_gap(tmp_path, times, data, levels):
    rows = cells(times)
    log = read(tmp_path, text(rows[:50] + rows[60:]), data)
    np.testing.assert_array_equal(log.outputs[:, 0], np.where(np.arange(ROWS) // 10 == 5, np.nan, Y))
    assert log.period == PERIOD and {found.code: found.level for found in log.findings} == {"gaps": "note", **levels}


@pytest.mark.parametrize("times", [Y, ["soon"] * ROWS, np.floor(T / 30), [""] * ROWS])
def test_the_faults_of_a_time_column_that_is_not_named_refuse_nothing(tmp_path, times):
    assert_clean(read(tmp_path, text(cells(times)), {"period": PERIOD}))
