"""A time that is split, has no unit, is in another language or meets summer time is read right, or asked about."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.data.formats.table import Header
from controller.data.load import load_log
from controller.data.time.stamps import read_times, stated_unit
from msmpc.formats.problemfile import load_problem
from msmpc.formats.starter import start_problem
from protocol.errors import InputError
from tests.controller.data.forms import experiment, stamp, written
from tests.controller.data.reading import assert_read, both_ways, table, warnings
from tests.controller.data.samples import codes, from_columns

_, U, Y = experiment(0, 400)
K = np.arange(len(U))
KEPT = (np.random.default_rng(0).random(len(K)) > 0.06) | (K < 5) | (K > 390)
LOSSY = np.where(KEPT, U, np.nan), np.where(KEPT, Y, np.nan)


def timed(times, **data):
    return from_columns({"u": U}, {"y": Y}, time=times, **data)


@pytest.mark.parametrize(
    ("header", "per_second", "period"),
    [
        ("stamp.sec,stamp.nanosec,heater,temp", 10**9, 0.05),
        ("secs,nsecs,heater,temp", 10**9, 0.002),
        ("tv_sec,tv_usec,heater,temp", 10**6, 0.3),
        ("time,ms,heater,temp", 10**3, 1.5),
        ("time,x,heater,temp", 100, 0.25),
        ("", 10**6, 0.1),
    ],
)
def test_a_column_of_fractions_of_a_second_is_heeded(tmp_path, header, per_second, period):
    seconds, fractions = np.divmod(round(per_second * 0.01) + round(per_second * period) * K[KEPT], per_second)
    content = table(header, (1736150400 if header else 12) + seconds, fractions, U[KEPT], Y[KEPT])
    assert_read(both_ways(tmp_path, content, 3, 4), period, *LOSSY)


def test_a_unit_that_would_make_thousands_of_years_yields_to_the_size_of_unix_times(tmp_path):
    content = table("sec,nanosec,heater,temp", 1000 * (1736150400 + K // 20), K % 20 * 50_000_000, U, Y)
    assert_read(both_ways(tmp_path, content), 0.05, U, Y)


def test_fractions_beside_dates_and_in_a_long_table(tmp_path):
    t = 0.2 * K[KEPT] + 1e-6
    dates, clocks, ms = [stamp(s, "%m/%d/%Y") for s in t], [stamp(s, "%X") for s in t], (t % 1 * 1000).astype(int)
    assert_read(
        both_ways(tmp_path, table("Date,Time,heater,temp,Millitm", dates, clocks, U[KEPT], Y[KEPT], ms)), 0.2, *LOSSY
    )
    tags = [table("", dates, clocks, ms, [tag] * len(t), v[KEPT]) for tag, v in (("heater", U), ("temp", Y))]
    assert_read(both_ways(tmp_path, "Date,Time,Millitm,Tagname,Wieviel\n" + "".join(tags)), 0.2, *LOSSY)


@pytest.mark.parametrize("other", [K, np.random.default_rng(0).integers(1000, size=len(K)), K % 7])
def test_another_column_of_small_numbers_is_no_fraction(other):
    log = from_columns({"u": U[KEPT]}, {"y": Y[KEPT]}, {"loop_ms": other[KEPT]}, time=1736150400 + K[KEPT])
    assert log.period == 1 and "resampled" not in codes(log)


def test_whole_seconds_with_lost_rows_and_no_fractions_draw_a_warning():
    kept = KEPT & np.roll(KEPT, 7)
    assert warnings(from_columns({"u": U[kept]}, {"y": Y[kept]}, time=K[kept] // 20)) == ["coarse_time"]


@pytest.mark.parametrize(
    ("first", "step"),
    [
        (13_550_000, 2),
        (13_550_000, 3000),
        (0, 1000),
        (0, 2500.5),
        (0, 60_000),
        (1_200_000_000, 4000),
        (2 * 10**12, 250_000),
        (739_000, 1),
    ],
)
def test_a_count_that_is_hardly_seconds_is_refused_until_its_unit_is_given(tmp_path, first, step):
    path = written(tmp_path, table("timestamp,heater,temp", first + step * K, U, Y))
    with pytest.raises(InputError, match=r'data\.time_unit: .* what unit column "timestamp" is in'):
        both_ways(tmp_path, path.read_text())
    starter = start_problem(path, tmp_path)
    assert len(starter.warnings) == 1 and "data.time_unit" in starter.warnings[0]
    with pytest.raises(InputError, match=r"data\.time_unit"):
        load_log(load_problem(written(tmp_path, starter.text, "p.toml")))
    answered = starter.text.replace("# time_unit", "time_unit")
    assert_read([load_log(load_problem(written(tmp_path, answered, "p.toml")))], step / 1000, U, Y)


@pytest.mark.parametrize(
    ("first", "step", "warns"),
    [
        (0, 1, False),
        (0, 900, False),
        (13_550_400, 3600, False),
        (1736150400, 150, False),
        (5231, 2, True),
        (512, 20, True),
        (13_550_000.25, 2.5, True),
        (133_806_240_000_000_000, 10**7, False),
        (1234, 300, True),
    ],
)
def test_a_count_that_may_be_seconds_is_taken_for_them(first, step, warns):
    assert_read([timed(first + step * K)], step / 1e7 if first > 1e17 else step, U, Y, ["time_unit"] * warns)


@pytest.mark.parametrize(
    ("period", "jitter", "digits"), [(0.1, 0, 10), (0.5, 0.02, 10), (1, 0, 6), (7, 0.1, 8), (60, 2, 8), (300, 2, 6)]
)
@pytest.mark.parametrize("first", [739_623.4583, 728_000.1, 45_663.4583])
def test_day_numbers_at_any_rate(period, jitter, digits, first):
    seconds = period * K + np.random.default_rng(0).uniform(-jitter, jitter, len(K))
    assert_read([timed((first + seconds / 86_400).round(digits))], period, U, Y)


UNITS = {
    "us": [
        "TimeUS",
        "timeus",
        "t_usec",
        "Time(µs)",
        "timestamp_us",
        "us_since_boot",
        "TIME.US",
        "Zeit [Mikrosekunden]",
    ],
    "ms": [
        "tMs",
        "TIMEMS",
        "time_boot_ms",
        "t/ms",
        "Time in ms",
        "uptimeMillis",
        "Время, мс",
        "时间(毫秒)",
        "ms_of_day",
    ],
    "s": ["Tiempo (seg)", "seconds_of_day", "Zeit/Sek", "time (s since start)", "ElapsedSec"],
    "min": ["Temps (minutes)", "elapsed-min"],
    "h": ["sim_time_h", "hours since 2025-01-06", "Zeit in Stunden"],
    None: ["time", "times", "ts", "s", "time_of_day", "h_tank", "Time (10 ms)", "time_100ms", "Time [0.1 s]"],
}


@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_in_the_name_of_the_time(unit):
    assert {name: stated_unit(Header(name), K) for name in UNITS[unit]} == dict.fromkeys(UNITS[unit], unit)


@pytest.mark.parametrize("name", ["TimeUS", "us_since_boot", "Время (мкс)"])
def test_such_a_column_is_found(tmp_path, name):
    assert_read(both_ways(tmp_path, table(f"{name},heater,temp", 13_550_000 + 2500 * K, U, Y)), 0.0025, U, Y)


# The form of a stamp, with the words for January and February, Friday and Saturday, or the two halves of the day.
LANGUAGES = {
    "Spanish": ("{day}, %-d de {month} de %Y %I:%M:%S {half}", "enero febrero", "viernes sábado", "a.\xa0m. p.\xa0m."),
    "French": ("{day} %-d {month} %Y à %X", "janv. févr.", "ven. sam.", ""),
    "German": ("%-d. {month} %Y um %X Uhr", "Januar Februar", "", ""),
    "Italian": ("%d-{month}-%y %X", "gen feb", "", ""),
    "Portuguese": ("%d/{month}/%Y %X", "jan fev", "", ""),
    "Dutch": ("{day} %d-%m-%Y %X", "", "vr za", ""),
    "Polish": ("%-d {month} %Y, %X CET", "sty lut", "", ""),
    "Finnish": ("%-d. {month} %Y klo %-H.%M.%S", "tammikuuta helmikuuta", "", ""),
    "Hungarian": ("%Y. {month} %-d. %X", "jan. febr.", "", ""),
    "Russian": ("%-d {month} %Y г., %X", "января февраля", "", ""),
    "Turkish": ("%-d {month} %Y {half} %I:%M:%S", "Oca Şub", "", "ÖÖ ÖS"),
    "Swedish": ("%m/%d/%y %I:%M:%S {half}", "", "", "fm em"),
    "Greek": ("%-d/%-m/%Y %-I:%M:%S {half}", "", "", "π.μ. μ.μ."),
    "Chinese": ("%Y/%-m/%-d {half}%-I:%M:%S", "", "", "上午 下午"),
    "Japanese": ("%Y年%-m月%-d日 %H時%M分%S秒", "", "", ""),
    "Korean": ("%Y. %-m. %-d. {half} %-I:%M:%S", "", "", "오전 오후"),
}


def spelled(time, form, *words):
    month, day, half = (pair.split(" ") if pair else ["", ""] for pair in words)
    form = form.format(month=month[time.month - 1], day=day[time.month - 1], half=half[time.hour >= 12])
    for field, number in {"d": time.day, "m": time.month, "H": time.hour, "I": time.hour % 12 or 12}.items():
        form = form.replace(f"%-{field}", str(number))
    return time.strftime(form)


@pytest.mark.parametrize("language", LANGUAGES)
def test_dates_in_other_languages(tmp_path, language):
    times = [datetime(2025, 1, 31, 11) + timedelta(minutes=2 * int(k)) for k in K[KEPT]]
    stamps = [spelled(time, *LANGUAGES[language]) for time in times]
    assert_read(both_ways(tmp_path, table("when;heater;temp", stamps, U[KEPT], Y[KEPT], separator=";")), 120, *LOSSY)
    if language != "Swedish":  # whose order of day and month only the log shows
        found = read_times(np.array(stamps, dtype=object), None, None)
        assert found.origin + found.seconds[0] == 1738321200 - 3600 * (language == "Polish")


@pytest.mark.parametrize("form", ["%Y-%m-%d;%I:%M:%S {half}", "%Y-%m-%d;{half} %I:%M:%S"])
@pytest.mark.parametrize("halves", ["fm em", "오전 오후"])
def test_an_afternoon_in_a_column_of_its_own(tmp_path, form, halves):
    stamps = [spelled(datetime(2025, 1, 6, 12, 30) + timedelta(seconds=10 * int(k)), form, "", "", halves) for k in K]
    assert_read(both_ways(tmp_path, table("Date;Time;heater;temp", stamps, U, Y, separator=";")), 10, U, Y)


def local_times(zone, change, period):
    """Return stamps without a zone, with a change of the clock, given in UTC, half way through."""
    first = datetime.fromisoformat(change + "Z") - timedelta(seconds=200 * period)
    return np.array(
        [f"{(first + timedelta(seconds=period * int(k))).astimezone(ZoneInfo(zone)):%Y-%m-%d %X}" for k in K]
    )


SPRING = [
    ("Europe/Paris", "2025-03-30T01:00"),
    ("Europe/Lisbon", "2021-03-28T01:00"),
    ("America/Chicago", "2025-03-09T08:00"),
    ("Australia/Lord_Howe", "2024-10-05T15:30"),
    ("America/Santiago", "2024-09-08T04:00"),
]
AUTUMN = [
    ("Europe/Helsinki", "2024-10-27T01:00"),
    ("Europe/Dublin", "2024-10-27T01:00"),
    ("America/Denver", "2025-11-02T08:00"),
    ("Australia/Lord_Howe", "2025-04-05T15:00"),
    ("America/Santiago", "2025-04-06T03:00"),
]


@pytest.mark.parametrize(
    ("zone", "change", "period"),
    [(*change, 60) for change in SPRING + AUTUMN]
    + [(*SPRING[0], 3600), (*SPRING[2], 7200), (*AUTUMN[0], 5), (*AUTUMN[2], 900)],
)
def test_a_change_of_the_clock_is_undone(zone, change, period):
    log = timed(local_times(zone, change, period))
    assert_read([log], period, U, Y)
    assert codes(log) == {"clock_change"}


@pytest.mark.parametrize(("zone", "change"), SPRING + AUTUMN)
def test_a_log_in_utc_is_left_alone_on_such_a_night(zone, change):
    stamps = local_times("UTC", change, 60)
    log = from_columns({"u": U[KEPT]}, {"y": Y[KEPT]}, time=stamps[KEPT])
    assert_read([log], 60, *LOSSY)
    assert codes(log) == {"gaps"}


def test_an_hour_lost_on_another_night_stays_a_gap_and_is_not_held_in_silence():
    times = local_times(*SPRING[0], 60).astype("M8[s]") + np.timedelta64(14, "D")
    assert np.isnan(timed(times).outputs).sum() == 60
    assert warnings(timed(times, on_change=True)) == ["clock_change"]


@pytest.mark.parametrize(("zone", "change"), [SPRING[2], AUTUMN[2]])
def test_a_log_of_changes_over_a_change_of_the_clock(tmp_path, zone, change):
    stamps, moved = local_times(zone, change, 60), np.diff(U, prepend=0) != 0
    files = {"u.csv": table("time,heater", stamps[moved], U[moved]), "y.csv": table("time,temp", stamps, Y)}
    assert_read(both_ways(tmp_path, files, on_change=True)[:1], 60, U, Y)


@pytest.mark.parametrize(("zone", "change"), AUTUMN)
@pytest.mark.parametrize("on_change", [False, True])
def test_sorted_rows_whose_times_come_twice_are_left_out(zone, change, on_change):
    stamps = local_times(zone, change, 60)
    order, twice = np.argsort(stamps), np.abs(K - 199.5) < (30 if "Howe" in zone else 60)
    log = from_columns({"u": U[order]}, {"y": Y[order]}, time=stamps[order], on_change=on_change)
    assert_read([log], 60, np.where(twice, np.nan, U), np.where(twice, np.nan, Y), ["clock_change"])


def test_sorted_rows_after_a_clock_was_set_back_on_any_day_draw_a_warning():
    times = np.where(K < 200, K, K - 30) * 60
    order = np.argsort(times, kind="stable")
    assert warnings(from_columns({"u": U[order]}, {"y": Y[order]}, time=times[order])) == ["repeated_time"]
