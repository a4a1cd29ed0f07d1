"""An experiment that is spread over files, blocks, arrays or matrices reads as the one table that it could be."""

import contextlib
import json
import os

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from controller.data.load import log_from_table
from protocol.errors import InputError
from tests.controller.data.forms import comma, experiment, saved, stamp
from tests.controller.data.reading import assert_read, both_ways, gain, table, warnings
from tests.controller.data.samples import problem
from tests.controller.data.test_forms import damaged

T, U, Y = experiment(0, 240)
K = np.arange(len(T))
UNIX, STAMPS, MS = T + 1736150400, [stamp(t) for t in T], (1000 * T).astype(int)
ROUNDS = int(os.environ.get("MSMPC_FUZZ_ROUNDS", "1"))
SIGNALS = {"heater": U, "temp": Y}


def blocks(heading, rows):
    return "".join(heading.format(n=n, name=name) + rows(values) for n, (name, values) in enumerate(SIGNALS.items()))


def trace(flags, times):
    heading = "{n}.Variable; {name}\n{n}.Class; 14\n{n}.Size; 4\n{n}.Data; \n"
    rows = blocks(heading, lambda v: table("", [""] * len(v), times, map(comma, v), separator="; "))
    return f"[key]; [value]\nVersion; 0x03050000\nName; Application.Trace\nFlags; {flags}\n{rows}"


def workbook(file):
    with pd.ExcelWriter(file) as book:
        for name, values in SIGNALS.items():
            pd.DataFrame({"Time (s)": T, "Value": values}).to_excel(book, sheet_name=name, index=False)


def modelica(transposed=True, dtype=float, events=(), version="1.1"):
    """A result with a parameter, a derivative and a negated alias. Each event is logged before and after it acts."""
    moves = np.flatnonzero(np.diff(U, prepend=U[0]))
    rows = [np.c_[T, Y, np.gradient(Y), -U][moves] * [1, 1, 1, 0] - np.c_[0 * U, 0 * U, 0 * U, U][moves - 1]]
    rows += [np.c_[T, Y, np.gradient(Y), -U], *[[[t, np.interp(t, T, Y), 0, -U[int(t / 2)]]] * 2 for t in events]]
    data = np.vstack(rows)
    data = data[np.argsort(data[:, 0], kind="stable")].astype(dtype)

    def text(*lines):
        return np.array([list(line.ljust(12)) for line in lines])

    if version == "1.0":
        matrices = {"names": text("Time", "temp", "heater"), "data": data[:, [0, 1, 3]] * [1, 1, -1]}
    else:
        info = np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, 3, 0, -1], [2, -4, 0, -1]], np.int32)
        names = text("Time", "C", "temp", "der(temp)", "heater")
        matrices = {"name": names, "dataInfo": info, "data_1": np.array([[0, 10.0], [T[-1], 10]]), "data_2": data}
    matrices = {key: np.ascontiguousarray(matrix.T if transposed else matrix) for key, matrix in matrices.items()}
    kind = text("Atrajectory", version, "", "binTrans" if transposed else "binNormal")
    return saved(lambda file: savemat(file, {"Aclass": kind} | matrices, format="4"))


FRAME = pd.DataFrame({"time_s": T, **SIGNALS})
DATED = pd.DataFrame(SIGNALS, pd.to_datetime(UNIX, unit="s"))
ROWS = np.c_[T, U, Y].tolist()
SERIES = {name: np.c_[UNIX, values].tolist() for name, values in SIGNALS.items()}
DOCUMENTS = {
    "columns": FRAME.to_dict("list"),
    "nested columns": {"rig": 3, "log": {"time": STAMPS, "signals": FRAME[["heater", "temp"]].to_dict("list")}},
    "columns and a step": {"dt": 2000, "sample_time_ms": 2000, "heater": list(U), "temp": list(Y)},
    "named channels": {"time_s": list(T), "channels": [{"name": n, "data": list(v)} for n, v in SIGNALS.items()]},
    "channels with times": [{"name": n, "unit": "x", "t": list(UNIX), "values": list(v)} for n, v in SIGNALS.items()],
    "channels by key": {n: {"timestamps": STAMPS, "v": list(v)} for n, v in SIGNALS.items()},
    "rows under a header": [list(FRAME), *ROWS],
    "records in an object": {"meta": {"rig": "A"}, "samples": FRAME.to_dict("records")},
    "records with long arrays": [row | {"covariance": [0] * 36} for row in FRAME.to_dict("records")],
    "units and names": {"units": ["ms", "%", "C"], "header": ["t", *SIGNALS], "data": np.c_[MS, U, Y].tolist()},
    "a chart": {"data": [{"name": n, "x": list(UNIX), "y": list(v)} for n, v in SIGNALS.items()]},
    "pairs by key": SERIES,
    "records by key": {n: [{"ts": 1000 * t, "value": str(v)} for t, v in rows[::-1]] for n, rows in SERIES.items()},
    "InfluxDB": {"results": [{"series": [{"name": "oven", "columns": list(FRAME), "values": ROWS}]}]},
    "Prometheus": {
        "data": {
            "result": [
                {"metric": {"__name__": n}, "values": [[t, str(v)] for t, v in rows]} for n, rows in SERIES.items()
            ]
        }
    },
    "Graphite": [{"target": name, "datapoints": [row[::-1] for row in rows]} for name, rows in SERIES.items()],
    "Home Assistant": [
        [{"entity_id": n, "state": str(v), "last_changed": t} for t, v in zip(STAMPS, own, strict=True)]
        for n, own in SIGNALS.items()
    ],
}
LAYOUTS = {
    "a file for each signal": {"a.csv": table("Time,heater", UNIX, U), "b.csv": table("stamp,temp", UNIX, Y)},
    "files that name their value": {f"{n}.csv": table("timestamp,value", STAMPS, v) for n, v in SIGNALS.items()},
    "files without a header": {f"{n}.txt": table("", UNIX, v, separator=" ") for n, v in SIGNALS.items()},
    "files with a tag": {
        f"{k}.csv": table("Tag,Time,Value,Quality", [f"a/{n}"] * len(v), STAMPS, v, ["Good"] * len(v))
        for k, (n, v) in enumerate(SIGNALS.items())
    },
    "files with different clocks": {
        "a.csv": table("t,heater", (UNIX * 1e3).astype(int), U),
        "b.csv": table("when;temp", DATED.index, map(comma, Y), separator=";"),
    },
    "files with one time between them": {"a.csv": table("t (s),heater", T, U), "b.csv": table("temp", Y)},
    "a sheet for each signal": saved(workbook),
    "a trace in ms": trace(17, MS + 2),
    "a trace in us": trace(33, 1000 * MS + 7),
    "blocks under a tag": blocks("Tag: {name}\nUnit: x{n}\nTime,Value\n", lambda v: table("", STAMPS, v) + "\n"),
    "blocks under a header": blocks("time (s)\t{name}\n", lambda v: table("", T, v, separator="\t")),
    "blocks in brackets": blocks("[{name}]\n", lambda v: table("", UNIX, v, separator=";")),
    "blocks under a comment": blocks("# {name}\n", lambda v: table("", UNIX, v, separator=" ") + "\n\n"),
    "blocks under a name and a header": blocks("{name}\nt [ms]\tvalue\n", lambda v: table("", MS, v, separator="\t")),
    "blocks from a spreadsheet": blocks('"{name}",\n', lambda v: table("", STAMPS, v)),
    "blocks with a step": blocks("Variable;{name}\nSample time;2000 ms\n", lambda v: table("", v)),
    "OpenModelica": modelica(),
    "Dymola": modelica(dtype=np.float32),
    "Modelica, not transposed": modelica(transposed=False),
    "Modelica 1.0": modelica(transposed=False, version="1.0"),
    "Modelica, with events between rows": modelica(events=T[5:-5:9] + 0.77),
    "JSON lines of arrays": "".join(json.dumps(row) + "\n" for row in [list(FRAME), *ROWS]),
    **{f"JSON, {name}": json.dumps(document, indent=1) for name, document in DOCUMENTS.items()},
    **{f"pandas, {o}": DATED.to_json(orient=o, date_format="iso") for o in ("columns", "index", "split", "table")},
    "a time after a word": "Starting\n"
    + table(
        "",
        (f"Stats {t + 900.3}: mcu: load=0.1" for t in T),
        (f"heater={u} temp={y}" for u, y in zip(U, Y, strict=True)),
        separator=" ",
    ),
    "a clock after a level": "".join(
        f"[INFO] {s} heater: {u}, temp: {y}\n" for s, u, y in zip(STAMPS, U, Y, strict=True)
    ),
    "milliseconds after words": "".join(
        f"oven up {t} ms: heater={u} temp={y}\n" for t, u, y in zip(MS, U, Y, strict=True)
    ),
    "a value after a word": "".join(
        f"load {y * 7:.2f} ms={t} heater={u} temp={y}\n" for t, u, y in zip(MS, U, Y, strict=True)
    ),
    "a number in a name": "".join(f"Zone 2: ms={t} heater={u} temp={y}\n" for t, u, y in zip(MS, U, Y, strict=True)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_any_layout_reads_as_one_table(tmp_path, name):
    assert_read(both_ways(tmp_path, LAYOUTS[name]), 2, U, Y, atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", list(LAYOUTS)[:: 4 if ROUNDS == 1 else 1])
def test_a_damaged_layout_is_read_or_refused_but_never_crashes(tmp_path, name):
    files = LAYOUTS[name] if isinstance(LAYOUTS[name], dict) else {"log.dat": LAYOUTS[name]}
    for seed in range(ROUNDS):
        rng = np.random.default_rng([seed, list(LAYOUTS).index(name)])
        with contextlib.suppress(InputError):
            logs = both_ways(tmp_path, {file: damaged(content, rng) for file, content in files.items()})
            assert not any(np.isinf(log.stacked()).any() for log in logs)


@pytest.mark.parametrize(
    ("u_step", "y_step", "lag"), [(0.5, 2, 0.01), (4, 2, 0), (12, 2, 0.05), (6, 4, 0), (2, 6, 0.1), (1.2, 2, 0)]
)
def test_files_at_different_rates_get_the_outputs_period(tmp_path, u_step, y_step, lag):
    tu, ty = np.arange(0, T[-1], u_step), np.arange(0, T[-1], y_step)
    files = {
        "cmd.csv": table("time,heater", (UNIX[0] + tu + lag).round(3), U[((tu + 1e-9) // 2).astype(int)]),
        "odom.csv": table("time,temp", UNIX[0] + ty, Y[(ty // 2).astype(int)]),
    }
    for log in both_ways(tmp_path, files):
        assert (log.period, warnings(log)) == (y_step, ["few_rows"] * (y_step == 6))
        assert gain(log) == (pytest.approx(0.4, rel=0.02), pytest.approx(len(ty), abs=9))


def test_rows_that_one_file_lost_do_not_lengthen_the_period(tmp_path):
    kept, fine = K % 17 != 5, np.arange(4 * len(T)) / 2
    files = {"a.csv": table("t (s),heater", fine, np.repeat(U, 4)), "b.csv": table("t (s),temp", T[kept], Y[kept])}
    assert_read(both_ways(tmp_path, files), 2, U, np.where(kept, Y, np.nan))


def test_files_of_several_experiments_are_paired_and_others_ignored(tmp_path):
    _, u, y = experiment(1, 240)
    files = {
        "1_cmd": table("t (s),heater", T, U),
        "1_odom": table("t (s),temp", T, Y),
        "1_idle": table("t (s),z", T, 0 * T),
    }
    files |= {"2_cmd": table("t (s),heater", T, u), "2_odom": table("t (s),temp", T, y)}
    gap = [np.nan] * 200
    assert_read(both_ways(tmp_path, files), 2, np.r_[U, gap, u], np.r_[Y, gap, y])


def test_a_frame_for_each_signal():
    log = log_from_table(problem({}, "heater", "temp"), [DATED[["heater"]], DATED[["temp"]]])
    assert_read([log], 2, U, Y)


def test_a_name_that_two_files_have_takes_the_files_name(tmp_path):
    files = {"cmd.csv": table("Time,linear.x", UNIX, U), "odom.csv": table("Time,linear.x,z", UNIX, Y, 0 * Y)}
    assert_read(both_ways(tmp_path, files, "cmd.linear.x", "odom.linear.x"), 2, U, Y)
    with pytest.raises(InputError, match=r'"linear\.x" may be "cmd\.linear\.x" and "odom\.linear\.x"'):
        both_ways(tmp_path, files, "linear.x", "cmd.Time")


def test_rows_are_those_of_the_longest_file(tmp_path):
    files = {"a.csv": table("t (s),heater", T[:-1], U[:-1]), "b.csv": table("t (s),temp", T, Y)}
    log, _ = both_ways(tmp_path, files, rows=[50, 200])
    np.testing.assert_array_equal(log.stacked()[np.isfinite(log.stacked()).any(axis=1)], np.c_[U, Y][50:200])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"a.csv": table("t,heater", UNIX, U), "b.csv": table("t,temp", UNIX + 900, Y)}, "no time in common"),
        ({"a.csv": table("t,heater", T, U), "b.csv": table("temp", Y[1:])}, r"b\.csv has no time column"),
        ({"a.csv": table("t,heater", T, U), "b.csv": table("t,temp", T, ["soon", *Y[1:]])}, r"b\.csv, line 2, "),
        (trace(16, MS).replace("temp", "temp2"), r'no column "temp"\. Did you mean "temp2"'),
        (trace(16, MS).replace(f"; {MS[-3]}; {comma(Y[-3])}", "; 1; 2; 3"), "line 490: it has 4 cells"),
        (trace(16, MS).replace(f"; {MS[-3]}; {comma(Y[-3])}", f"; {MS[-3]}; 1x2y3"), "line 490, .* not a number"),
        ('{"rig": "A"}', "holds no samples"),
        (modelica()[:-99], "damaged"),
    ],
)
def test_what_cannot_be_joined_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        both_ways(tmp_path, content)


def test_remarks_between_rows_make_no_blocks(tmp_path):
    rows = table("", UNIX, Y).splitlines(keepends=True)
    files = {"heater.csv": table("", UNIX, U), "temp.csv": "".join(["# cold\n", *rows[:99], "# warm\n", *rows[99:]])}
    assert_read(both_ways(tmp_path, files), 2, U, Y)


@pytest.mark.parametrize("shape", [np.ndarray.tolist, lambda rows: dict(zip(FRAME, rows.T.tolist(), strict=True))])
def test_tests_in_one_document_are_separate_experiments(tmp_path, shape):
    _, u, y = experiment(1, 200)
    document = {"fast": shape(np.c_[T, U, Y]), "slow": shape(np.c_[T[:200], u, y]), "sysid": True, "units": "Rotations"}
    gap = [np.nan] * 200
    assert_read(both_ways(tmp_path, json.dumps(document), 2, 3, time=1), 2, np.r_[U, gap, u], np.r_[Y, gap, y])


def test_a_label_that_comes_twice_in_a_line_takes_its_sections_name(tmp_path):
    lines = (
        f"Stats {t + 0.1}: bed: temp={y} pwm={u} extruder: temp=21.0 pwm=0.0\n" for t, u, y in zip(T, U, Y, strict=True)
    )
    content = "".join(lines)
    assert_read(both_ways(tmp_path, content, "bed.pwm", "bed.temp"), 2, U, Y)
    with pytest.raises(InputError, match='are all called "pwm"'):
        both_ways(tmp_path, content, "pwm", "temp")


MARKS = ["+++++++", "<<<<<", "-OVER", "BURNOUT", "+Burnout", "O.L", "OPEN", "T/C Open", "HHHH", ">1370", "< -200.0"]
MARKS += ["Err.3", "E-01", "Sensor break", "Fühlerbruch", "####", "ILLEGAL", "OverRng", "^^^^", "*OVF*", "----.-"]


def test_a_recorders_mark_is_a_lost_reading_even_if_it_comes_once(tmp_path):
    cells, rows = Y.astype(object), np.linspace(1, len(Y) - 2, len(MARKS)).astype(int)
    cells[rows] = MARKS
    assert_read(
        both_ways(tmp_path, table("t (s),heater,temp", T, U, cells)), 2, U, np.where(np.isin(K, rows), np.nan, Y)
    )


@pytest.mark.parametrize("names", ["Out,Rate", "linear.x,twist.speed", "PID output,flow", "heater.pwm,heater.temp"])
def test_init_takes_the_stepped_column_for_the_input_where_names_mislead(tmp_path, names):
    assert_read(both_ways(tmp_path, table(f"t (s),{names}", T, U, Y), 2, 3), 2, U, Y)
