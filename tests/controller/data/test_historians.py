"""Quality flags, status words, logs of changes, and the settings of a signal that say how to read it."""

import numpy as np
import pandas as pd
import pytest

from controller.data.load import load_log, log_from_table
from protocol.errors import InputError
from tests.controller.data.forms import FORMS, experiment, stamp, written
from tests.controller.data.samples import codes, problem, read, response, steps

T, U, Y = experiment(0, 400)
K = np.arange(len(T))
BAD = (K // 10) % 9 == 4
STAMPS = [stamp(t) for t in T]


def from_frame(columns, data=None, u=None, y=None):
    tables = {"inputs": {"heater": u or {}}, "outputs": {"temp": y or {}}}
    return log_from_table(problem(data or {}, **tables), pd.DataFrame(columns))


def from_text(folder, columns, data=None):
    return read(folder, pd.DataFrame(columns).to_csv(index=False), data or {}, u="heater", y="temp")


def long(*series):
    return pd.concat(pd.DataFrame({"time (s)": t, "tag": tag, "value": v}) for tag, t, v in series).reset_index(
        drop=True
    )


def warnings(log):
    return [found.code for found in log.findings if found.level == "warning"]


def assert_samples(log, u=U, y=Y):
    np.testing.assert_allclose(log.drives[:, 0], u, rtol=1e-12)
    np.testing.assert_allclose(log.outputs[:, 0], y, rtol=1e-12)


FLAGS = [(192, 0), (216.0, 24), ("Good", "Bad"), ("GoodLocalOverride", "UncertainLastUsableValue"), ("OK", "Fault")]
FLAGS += [
    (0, 0x80000000),
    ("0x00000000", "0x808C0000"),
    (0, -2147483648),
    (1, 0),
    (0, 1),
    (100, 0),
    ("", "E"),
    (True, False),
]


@pytest.mark.parametrize(("good", "bad"), FLAGS)
@pytest.mark.parametrize("name", ["temp Quality", "temp.status", "temp_Q"])
def test_a_flagged_value_is_no_reading(tmp_path, name, good, bad):
    flags = [bad if flagged else good for flagged in BAD]
    log = from_text(tmp_path, {"time": STAMPS, "heater": U, "temp": np.where(BAD, 35, Y), name: flags})
    assert_samples(log, y=np.where(BAD, np.nan, Y))
    assert "bad_quality" in codes(log) and not warnings(log)


def test_nameless_flags_go_with_the_column_before_them_or_with_the_row(tmp_path):
    flags = np.where(BAD, "Bad", "Good")
    frame = pd.DataFrame(
        zip(STAMPS, U, ["Good"] * len(U), Y, flags, strict=True),
        columns=["time", "heater", "Quality", "temp", "Quality"],
    )
    assert_samples(from_text(tmp_path, frame), y=np.where(BAD, np.nan, Y))
    log = from_text(tmp_path, {"time": STAMPS, "heater": U, "temp": Y, "Status": flags})
    assert_samples(log, np.where(BAD, np.nan, U), np.where(BAD, np.nan, Y))


def test_flags_in_a_long_table_and_under_any_name():
    frame = long(("heater", T, U), ("temp", T, Y)).assign(Validity=np.r_[np.ones(len(T)), ~BAD])
    assert_samples(from_frame(frame), y=np.where(BAD, np.nan, Y))
    assert_samples(
        from_frame(frame.rename(columns={"Validity": "x"}), {"value": "value"}, y={"quality": "x"}),
        y=np.where(BAD, np.nan, Y),
    )
    with pytest.raises(InputError, match="does not hold quality flags"):
        from_frame({"t": T, "heater": U, "temp": Y, "x": Y}, y={"quality": "x"})


@pytest.mark.parametrize(
    "column",
    [{"heater status": 1 * (U > 30)}, {"Status": np.where(BAD, "FILL", "RUN")}, {"quality": Y / 7}, {"state": K % 3}],
)
def test_a_status_or_a_products_quality_is_no_flag(column):
    assert_samples(from_frame({"time": STAMPS, "heater": U, "temp": Y} | column))


@pytest.mark.parametrize(
    "word", ["Shutdown", "Scan Off", "Pt Created", "unavailable", "Calc Failed", "+OVER", "Störung"]
)
def test_a_status_word_is_no_reading(tmp_path, word):
    lost = BAD | (K < 2)
    log = from_text(tmp_path, {"time": STAMPS, "heater": U, "temp": np.where(lost, word, Y)})
    assert_samples(log, y=np.where(lost, np.nan, Y))


def test_valid_screens_the_log():
    log = from_frame({"time": STAMPS, "heater": U, "temp": np.where(BAD, 0, Y)}, y={"valid": [5, 100]})
    assert_samples(log, y=np.where(BAD, np.nan, Y))
    assert codes(log) == {"invalid_readings", "time_column"}


COARSE = (Y * 2).round() / 2


def changes(values):
    return np.diff(values, prepend=np.nan) != 0


def changed(jitter=0.0, y=COARSE):
    times = T + jitter * np.random.default_rng(0).random(len(T))
    last = K[-1] == K
    return long(*((tag, times[changes(v) | last], v[changes(v) | last]) for tag, v in (("heater", U), ("temp", y))))


@pytest.mark.parametrize("period", [None, 2.0])
@pytest.mark.parametrize("jitter", [0.0, 0.4])
def test_a_value_holds_until_the_next(period, jitter):
    log = from_frame(changed(jitter), {"on_change": True, "period": period})
    assert_samples(log, y=COARSE)
    assert log.period == 2 and not warnings(log)


def test_in_a_wide_log_of_changes_an_empty_cell_holds_and_a_status_word_does_not(tmp_path):
    temp = np.where(K == 100, "Shutdown", np.where(changes(Y) & (K // 10 != 10), Y.astype(str), ""))
    log = from_text(
        tmp_path, {"time": STAMPS, "heater": np.where(changes(U), U, np.nan), "temp": temp}, {"on_change": True}
    )
    assert_samples(log, y=np.where(K // 10 == 10, np.nan, Y))


def test_an_input_that_changes_within_a_period_counts_by_its_mean():
    u = steps(len(T), hold=3)
    frame = long(("heater", T[changes(u)], u[changes(u)]), ("temp", T, Y))
    log = from_frame(frame, {"on_change": True, "period": 8})
    np.testing.assert_allclose(log.drives[:, 0], u.reshape(-1, 4).mean(axis=1), atol=1e-12)
    np.testing.assert_array_equal(log.outputs[:, 0], Y[::4])


def test_a_log_of_changes_is_pointed_out_but_lost_samples_are_not():
    assert "on_change" in warnings(from_frame(changed()))
    for seed in range(20):
        kept = np.random.default_rng(seed).random(len(T)) > 0.2
        assert "on_change" not in codes(from_frame({"time (s)": T[kept], "heater": U[kept], "temp": Y[kept]}))


def test_tags_at_different_rates_are_read_at_the_outputs_rate():
    fine = np.arange(4 * len(T)) / 2
    log = from_frame(long(("heater", fine, np.repeat(U, 4)), ("temp", T, Y)))
    assert_samples(log)
    assert log.period == 2 and not warnings(log)


def test_tags_that_are_read_in_turn_are_interpolated():
    log = from_frame(long(("heater", T, U), ("temp", T + 1, np.sin((T + 1) / 20))))
    np.testing.assert_array_equal(log.drives[:, 0], U)
    np.testing.assert_allclose(log.outputs[1:, 0], np.sin(T[1:] / 20), atol=2e-3)


@pytest.mark.parametrize("on_change", [False, True])
def test_a_clock_that_restarts_in_a_long_table_parts_two_experiments(on_change):
    times = T % 400
    log = from_frame(long(("heater", times, U), ("temp", times, Y)), {"on_change": on_change})
    known = np.isfinite(log.outputs[:, 0])
    np.testing.assert_array_equal(np.c_[log.drives, log.outputs][known], np.c_[U, Y])
    assert np.sum(~known) >= 199 and warnings(log) == ["clock_restart"]


def test_numbers_as_tags_and_a_tag_that_is_not_there():
    frame = long((3, T, U), (7, T, Y))
    assert_samples(from_frame(frame, u={"column": "3"}, y={"column": 7}))
    with pytest.raises(InputError, match=r'outputs.temp: there is no tag "temp". Did you mean "temp2"'):
        from_frame(long(("heater", T, U), ("temp2", T, Y)))


@pytest.mark.parametrize("timed", [False, True])
def test_shift_moves_a_signal_but_not_across_a_gap(timed):
    kept = (K != 50) | (not timed)
    columns = {"heater": np.roll(U, 1)[kept], "temp": Y[kept]} | ({"time": T[kept]} if timed else {})
    log = from_frame(columns, {"period": 2}, u={"shift": -1})
    assert_samples(log, np.where(kept & np.roll(kept, -1) & (K[-1] > K), U, np.nan), np.where(kept, Y, np.nan))


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, -np.pi), (4096, 0)])
def test_an_angle_that_wraps_is_named_and_unwrapped(turn, low):
    angle = low + turn * (Y - 40) / 100
    columns = {"time": STAMPS, "heater": U, "temp": (angle - low) % turn + low}
    (finding,) = [found for found in from_frame(columns).findings if found.level == "warning"]
    assert finding.code == "wrapping" and f"wrap = {turn:.10g}" in finding.remedy
    log = from_frame(columns, y={"wrap": turn, "setpoint": low})
    np.testing.assert_allclose(log.outputs[:, 0], angle, atol=1e-9)
    assert not warnings(log)


@pytest.mark.parametrize("pole", [0.5, 0.9, 0.9 * np.exp(0.6j)])
def test_an_initial_decay_is_no_outlier(pole):
    y = Y + 400 * np.real(pole**K)
    assert_samples(from_frame({"time": STAMPS, "heater": U, "temp": y}), y=y)


@pytest.mark.parametrize(
    ("step", "data", "level"),
    [
        (500, {"time": "time"}, "warning"),
        (10, {}, "warning"),
        (10, {"time": "time"}, None),
        (500, {"period": 0.5}, None),
    ],
)
def test_ticks_without_a_unit_are_not_silently_taken_for_seconds(step, data, level):
    log = from_frame({"time": K * step, "heater": U, "temp": Y}, data)
    assert {found.code: found.level for found in log.findings}.get("time_unit") == level


def test_a_time_that_the_file_contradicts_draws_a_warning(tmp_path):
    assert warnings(
        from_frame({"Time_ms": K * 115.74, "date": STAMPS, "heater": U, "temp": Y}, {"time": "Time_ms"})
    ) == ["time_unit"]
    content = FORMS["a rate in a comment"](T, U, Y)
    assert warnings(read(tmp_path, content, {"period": 1}, u="heater", y="temp")) == ["period_mismatch"]
    assert warnings(read(tmp_path, content.replace(" Hz", ""), {}, u="heater", y="temp")) == ["time_setting"]


def test_several_logs_stay_separate_experiments(tmp_path):
    parts = [experiment(seed, 100) for seed in range(3)]
    for name, form, samples in zip(("a2", "a10", "b"), ("clean", "labels", "long, grouped"), parts, strict=True):
        written(tmp_path, FORMS[form](*samples), f"{name}.log")
    files = [str(tmp_path / name) for name in ("a*.log", "b.log", "a2.log")]
    frames = [pd.DataFrame({"t (s)": t, "heater": u, "temp": y}) for t, u, y in parts]
    expected = np.vstack([block for _, u, y in parts for block in (np.full((200, 2), np.nan), np.c_[u, y])][1:])
    for log in (
        load_log(problem({"file": files}, "heater", "temp")),
        log_from_table(problem({}, "heater", "temp"), frames),
    ):
        assert_samples(log, *expected.T)
    with pytest.raises(InputError, match="nothing matches"):
        load_log(problem({"file": str(tmp_path / "c*.log")}))


def test_logs_at_different_rates_get_the_slowest_period_and_rows_count_on():
    u = steps(400, hold=8)
    frames = [{"t": T, "heater": U, "temp": Y}, {"t": T / 2, "heater": u, "temp": response(u)}]
    log = log_from_table(problem({"time": "t", "rows": [100, 700]}, "heater", "temp"), frames)
    assert log.period == 2
    assert_samples(log, np.r_[U[100:], [np.nan] * 200, u[:300:2]], np.r_[Y[100:], [np.nan] * 200, response(u)[:300:2]])


def test_logs_in_different_units_are_refused():
    frames = [{"t": T, "heater": [f"{u} {unit}" for u in U], "temp": Y} for unit in ("W", "kW")]
    with pytest.raises(InputError, match='is in "W", but in "kW" in table 2'):
        log_from_table(problem({}, "heater", "temp"), frames)


def test_a_name_that_msmpc_escaped_for_spreadsheets(tmp_path):
    content = FORMS["clean"](T, U, Y).replace("heater", "'+cmd")
    for name in ("+cmd", "'+cmd"):
        assert_samples(read(tmp_path, content, {}, u=name, y="temp"))
